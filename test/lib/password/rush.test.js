import crypto from 'node:crypto'
import { syncBuiltinESMExports } from 'node:module'
import { basicAuth, verifyPassword } from 'fastify-auth-suite'
import t from 'tap'
import { basic, createApp, latch, until } from '../../support/app.js'

/** The scrypt calls under way. Each is the function that finishes it. */
const running = []

t.capture(crypto, 'scrypt', (_password, _salt, length, _options, done) =>
  running.push(() => done(null, Buffer.alloc(length, 1))),
)

syncBuiltinESMExports()

t.test('the first rush after a start drops the checks that nobody waits for', async t => {
  const app = createApp(t)
  const [lookUp, outcomes] = [latch(), []]
  const requests = []
  await app.register(basicAuth, {
    async authenticate(_username, password, request) {
      requests.push(request)
      await lookUp.wait()
      const checking = verifyPassword(password, undefined)
      request.raw.socket.destroyed = true
      outcomes.push(
        await checking.then(
          () => 'ran',
          () => 'dropped',
        ),
      )
    },
  })
  const responses = Array.from({ length: 10 }, (_, n) =>
    app.inject({ url: '/', headers: { authorization: basic('a', n) } }).then(r => r),
  )
  await until(() => requests.length === 10)
  lookUp.open()
  await until(() => (running.shift()?.(), outcomes.length === 10))
  await Promise.all(responses)
  t.strictSame(outcomes.toSorted(), [...Array(8).fill('dropped'), 'ran', 'ran'])
})

t.test('a login does not wait long for its new hash, which is still stored', async t => {
  const stored = []
  const checking = verifyPassword('a', 'md5', { legacy: () => true, rehash: next => stored.push(next) })
  running.shift()()
  t.strictSame([await checking, stored], [true, []])
  running.shift()()
  await until(() => stored.length > 0)
  t.match(stored, [/^\$scrypt\$ln=17,/])
})
