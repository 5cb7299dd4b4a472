import crypto from 'node:crypto'
import { readFileSync } from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { hashPassword, verifyPassword } from 'fastify-auth-suite'
import t from 'tap'

t.test("a hash is salted scrypt at OWASP's cost, as a PHC string, made off the event loop", async t => {
  let turned = false
  setImmediate(() => (turned = true))
  const [hash, again] = await Promise.all([hashPassword('caf\u00e9 🍪'), hashPassword('caf\u00e9 🍪')])
  t.ok(turned)
  t.not(hash, again)
  const [, salt, key] = /^\$scrypt\$ln=17,r=8,p=1\$([A-Za-z\d+/]{22})\$([A-Za-z\d+/]{43})$/.exec(hash)
  t.strictSame(
    crypto.scryptSync('caf\u00e9 🍪', Buffer.from(salt, 'base64'), 32, { N: 2 ** 17, maxmem: 2 ** 28 }),
    Buffer.from(key, 'base64'),
  )
  t.equal(await verifyPassword('cafe\u0301 🍪', hash), true, 'however the keyboard composes it')
  t.equal(await verifyPassword('cafe 🍪', hash), false)
  t.equal(await verifyPassword({ length: 1 }, hash), false)
})

t.test('a stored hash still opens', async t => {
  const { password, hash } = JSON.parse(readFileSync(new URL('../../fixtures/password-hash.json', import.meta.url)))
  t.equal(await verifyPassword(password, hash), true)
})

t.test('no such user costs the same work, and gives false', async t => {
  const calls = t.capture(crypto, 'scrypt', (_password, _salt, length, _options, done) =>
    done(null, Buffer.alloc(length)),
  )
  syncBuiltinESMExports()
  t.equal(await verifyPassword('guess', await hashPassword('guess')), true, 'this stand-in matches anything')
  t.equal(await verifyPassword('guess', undefined), false)
  t.equal(await verifyPassword('guess', null), false)
  const work = calls().map(({ args: [, salt, length, options] }) => [salt.length, length, options])
  t.strictSame(work, Array(4).fill(work[0]))
})

t.test('a hash that cannot be used is an error, not a wrong password', async t => {
  const tail = `$${'A'.repeat(22)}$${'A'.repeat(43)}`
  for (const hash of [
    'plain',
    '$2b$10$abcdefghijklmnopqrstuv',
    `$scrypt$ln=40,r=8,p=1${tail}`,
    `$scrypt$ln=4,r=8,p=1$${'A'.repeat(22)}$`,
  ]) {
    await t.rejects(verifyPassword('guess', hash), { code: 'AUTH_INVALID_PASSWORD_HASH' })
  }
  await t.rejects(hashPassword(undefined), /as a string/)
})

t.test('long passwords keep their NFC hashes, and only a flood of marks is left as typed', async t => {
  const base64 = bytes => bytes.toString('base64').replaceAll('=', '')
  const salt = Buffer.alloc(16)
  const hashOf = text => `$scrypt$ln=4,r=8,p=1$${base64(salt)}$${base64(crypto.scryptSync(text, salt, 32, { N: 16 }))}`
  const marks = count => `a${'\u0301'.repeat(count)}${'\u0316'.repeat(count)}`
  for (const password of ['cafe\u0301 '.repeat(100_000), marks(1500), `q${'\u0301'.repeat(50_000)}`]) {
    t.equal(await verifyPassword(password, hashOf(password.normalize('NFC'))), true)
  }
  t.equal(await verifyPassword(marks(1501), hashOf(marks(1501).normalize('NFC'))), false)
  t.equal(await verifyPassword(marks(1501), hashOf(marks(1501))), true)
})

t.test('an empty hash is no password, a padded one opens, and a damaged one of ours never reaches legacy', async t => {
  const { password, hash } = JSON.parse(
    readFileSync(new URL('../../fixtures/password-hash.json', import.meta.url), 'utf8'),
  )
  const seen = []
  const options = { legacy: (_password, hash) => seen.push(hash) > 0 }
  t.strictSame(await Promise.all(['', '  ', hash.padEnd(100)].map(each => verifyPassword(password, each, options))), [
    false,
    false,
    true,
  ])
  const cuts = Array.from({ length: 59 }, (_, n) => hash.slice(0, 8 + n))
  for (const damaged of [...cuts, `${hash.slice(0, 50)} ${hash.slice(51)}`])
    await t.rejects(verifyPassword(password, damaged, options), { code: 'AUTH_INVALID_PASSWORD_HASH', message: /88/ })
  const foreign = [hash.replace('ln=17', 'n=16384'), `${hash}=`, `${hash.slice(0, 50)}.${hash.slice(51)}`]
  await Promise.all(foreign.map(each => verifyPassword(password, each, options)))
  t.strictSame([seen, hash.length], [foreign, 88])
})
