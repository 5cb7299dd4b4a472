import crypto from 'node:crypto'
import { once } from 'node:events'
import { syncBuiltinESMExports } from 'node:module'
import argon2 from 'argon2'
import bcrypt from 'bcrypt'
import { verifyPassword } from 'fastify-auth-suite'
import t from 'tap'
import { runBlock } from '../../support/markdown.js'
import { until } from '../../support/until.js'

const TYPED = 'cafe\u0301'

const base64 = bytes => bytes.toString('base64').replaceAll('=', '')

/** As passlib makes it: over the bytes that were typed. */
const scryptHash = (password, ln, salt = crypto.randomBytes(16)) =>
  `$scrypt$ln=${ln},r=8,p=1$${base64(salt)}$${base64(crypto.scryptSync(password, salt, 32, { N: 2 ** ln }))}`

for (const [kind, make, legacy] of [
  ['bcrypt', () => bcrypt.hash(TYPED, 4), bcrypt.compare],
  ['argon2', () => argon2.hash(TYPED), (password, hash) => argon2.verify(hash, password)],
  ['cheaper scrypt', () => scryptHash(TYPED, 10)],
]) {
  t.test(`a ${kind} hash verifies as the password was typed, and is replaced once`, async t => {
    const hashes = [await make()]
    const options = { legacy, rehash: next => hashes.unshift(next) }
    t.strictSame([await verifyPassword('wrong', hashes[0], options), hashes.length], [false, 1])
    t.equal(await verifyPassword(TYPED, hashes[0], options), true)
    // On a slow machine, the login may not have waited for it.
    await until(() => hashes.length === 2)
    t.match(hashes[0], /^\$scrypt\$ln=17,/)
    t.strictSame([await verifyPassword('caf\u00e9', hashes[0], options), hashes.length], [true, 2])
  })
}

t.test('with a stand-in for scrypt', async t => {
  const costs = []
  t.capture(crypto, 'scrypt', (_password, _salt, length, { N }, done) => {
    costs.push(Math.log2(N))
    setImmediate(() => (costs.finished++, done(null, Buffer.alloc(length, 1))))
  })
  syncBuiltinESMExports()

  t.test('an old hash is refused only after the work of an unknown user', async t => {
    for (const [password, checks] of [
      ['wrong', 1],
      [TYPED, 2],
    ]) {
      for (const hash of [undefined, 'md5', scryptHash('right', 4)]) {
        Object.assign(costs, { length: 0, finished: 0 })
        t.equal(await verifyPassword(password, hash, { legacy: () => false }), false)
        t.strictSame([costs.filter(ln => ln === 17).length, costs.finished], [checks, costs.length])
      }
    }
  })

  t.test('a legacy hash that its library cannot read fails only after the work of an unknown user', async t => {
    Object.assign(costs, { length: 0, finished: 0 })
    await t.rejects(verifyPassword('a', '!unusable', { legacy: () => JSON.parse('{') }), { code: 'AUTH_UNAVAILABLE' })
    t.strictSame([[...costs], costs.finished], [[17], 1])
  })

  t.test('only true from legacy passes, a throw is a 503, and legacy never sees an unknown user', async t => {
    for (const answer of [1, 'true', new Error('no')])
      t.equal(await verifyPassword('a', 'md5', { legacy: () => answer }), false)
    await t.rejects(verifyPassword('a', 'md5', { legacy: () => JSON.parse('{') }), { code: 'AUTH_UNAVAILABLE' })
    for (const hash of [undefined, null]) t.equal(await verifyPassword('a', hash, { legacy: () => true }), false)
    t.equal(await verifyPassword({}, 'md5', { legacy: () => true }), false)
    t.equal(await verifyPassword('a', '$scrypt$of-its-own', { legacy: () => true }), true)
    await t.rejects(verifyPassword('a', '$2b$04$abc'), { code: 'AUTH_INVALID_PASSWORD_HASH', message: /legacy/ })
    await t.rejects(verifyPassword('a', 'md5', { legasy() {} }), /"legasy" is unknown/)
  })

  t.test('legacy may itself call verifyPassword', async t => {
    const inner = `$scrypt$ln=17,r=8,p=1$${base64(Buffer.alloc(16))}$${base64(Buffer.alloc(32, 1))}`
    const check = () => verifyPassword('a', 'wrapped', { legacy: password => verifyPassword(password, inner) })
    t.strictSame(await Promise.all(Array.from({ length: 6 }, check)), Array(6).fill(true))
  })

  t.test('a login waits for a quick rehash', async t => {
    let stored
    await verifyPassword('a', 'md5', { legacy: () => true, rehash: next => (stored = next) })
    t.match(stored, /^\$scrypt\$ln=17,/)
  })

  t.test('a rehash that fails or hangs fails no login, and is reported', async t => {
    const warnings = t.capture(process, 'emitWarning')
    for (const rehash of [
      () => JSON.parse('{'),
      () => Promise.reject(new Error('down')),
      () => once(process, 'never'),
    ]) {
      t.equal(await verifyPassword('a', 'md5', { legacy: () => true, rehash }), true)
    }
    t.equal(warnings().length, 3)
  })
})

t.test("the docs' bcrypt recipe takes PHP's hashes, and keeps one that bcrypt checked only in part", async t => {
  const replaced = []
  const attempts = {
    short: ['a'.repeat(71)],
    whole: ['é'.repeat(40), 'é'.repeat(36)],
    typo: ['é'.repeat(40), `${'é'.repeat(40)}x`],
  }
  const db = {
    findUser: async id => ({ id, hash: (await bcrypt.hash(attempts[id][0], 4)).replace('$2b$', () => '$2y$') }),
    replaceHash: id => replaced.push(id),
  }
  const { isRight } = await runBlock('docs/passwords.md', 'function isRight', { db })
  for (const id of ['typo', 'whole', 'short']) t.equal(await isRight(id, attempts[id].at(-1)), true, id)
  await until(() => replaced.length > 0)
  t.strictSame(replaced, ['short'])
})

t.test('a legacy hash that a CHAR column has padded still fits its password', async t => {
  t.equal(await verifyPassword('right', bcrypt.hashSync('right', 4).padEnd(88), { legacy: bcrypt.compare }), true)
})

t.test('rehash does not run for a password with a NUL that bcrypt has checked', async t => {
  const replaced = []
  for (const password of ['right\0more', 'right']) {
    const options = { legacy: bcrypt.compare, rehash: () => replaced.push(password) }
    t.equal(await verifyPassword(password, bcrypt.hashSync(password, 4), options), true)
  }
  await until(() => replaced.length > 0)
  t.strictSame(replaced, ['right'])
})
