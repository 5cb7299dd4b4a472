import crypto from 'node:crypto'
import { syncBuiltinESMExports } from 'node:module'
import { hashPassword, verifyPassword } from 'fastify-auth-suite'
import t from 'tap'

t.test('a flood leaves half the thread pool free, and is turned away once the queue is full', async t => {
  let [running, most] = [0, 0]
  t.capture(crypto, 'scrypt', (_password, _salt, length, _options, done) => {
    most = Math.max(most, ++running)
    setImmediate(() => (running--, done(null, Buffer.alloc(length))))
  })
  syncBuiltinESMExports()
  const outcomes = await Promise.all(
    Array.from({ length: 101 }, () => verifyPassword('guess', undefined).catch(error => error.statusCode)),
  )
  t.strictSame([most, outcomes, await verifyPassword('guess', undefined)], [2, [...Array(100).fill(false), 503], false])
})

t.test('hashPassword turns no call away, even when the queue is full', async t => {
  t.capture(crypto, 'scrypt', (_password, _salt, length, _options, done) =>
    setImmediate(done, null, Buffer.alloc(length)),
  )
  syncBuiltinESMExports()
  const outcomes = await Promise.allSettled(Array.from({ length: 150 }, () => hashPassword('new')))
  t.strictSame(new Set(outcomes.map(({ status }) => status)), new Set(['fulfilled']))
})
