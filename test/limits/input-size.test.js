import { execFile } from 'node:child_process'
import crypto from 'node:crypto'
import { once } from 'node:events'
import { syncBuiltinESMExports } from 'node:module'
import { connect } from 'node:net'
import { promisify } from 'node:util'
import { basicAuth, customAuth, hashPassword, verifyPassword } from 'fastify-auth-suite'
import t from 'tap'
import { basic, createApp, latch, listen, loggedIn, sessionApp, tick, until } from '../support/app.js'
import { plainEnv, ROOT } from '../support/processes.js'

for (const factor of [10, 1000]) {
  t.test(`inputs of ${factor} times the usual size are answered, under a cap on memory and time`, async t => {
    const args = ['--max-old-space-size=400', 'test/limits/large-input.js', factor]
    const { stdout } = await promisify(execFile)(process.execPath, args, {
      cwd: ROOT,
      env: plainEnv(),
      timeout: 90_000,
    })
    t.strictSame(JSON.parse(stdout), ['AUTH_SESSION_TOO_LARGE', 'AUTH_UNAUTHORIZED', 'AUTH_CROSS_SITE', 303, true])
  })
}

t.test('maxSize stops the encoding, and a session that is already larger still opens', async t => {
  const roomy = await sessionApp(t)
  const cookie = await roomy.start({ text: 'x'.repeat(5000) })
  const { run, read } = await sessionApp(t, { maxSize: 1000, store: roomy.store })
  let reads = 0
  const item = Object.defineProperty({}, 'text', { enumerable: true, get: () => (reads++, 'x'.repeat(100)) })
  const response = await run(undefined, ({ auth }) => void (auth.list = Array(1000).fill(item)))
  t.match(response.json().message, /more than 2000 bytes, over the limit of 1000/)
  t.ok(reads < 100, `${reads} reads`)
  t.same([(await run(cookie)).statusCode, (await read(cookie)).text.length], [200, 5000])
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

t.test('with cache, a burst of one password shares one check, and a hung one is not shared for ever', async t => {
  const app = createApp(t)
  const calls = []
  let gate = latch()
  const authenticate = (_username, password) => (calls.push(password), gate.wait().then(() => password === 'right'))
  await app.register(basicAuth, { authenticate, cache: '30s', timeout: '1s' })
  app.get('/', { preHandler: loggedIn }, () => 'in')
  const ask = async password =>
    (await app.inject({ url: '/', headers: { authorization: basic('a', password) } })).statusCode
  t.same(await Promise.all([ask('right'), ask('right')]), [503, 503])
  gate = latch()
  const burst = Promise.all(Array.from({ length: 80 }, (_, n) => ask(n === 0 ? 'wrong' : 'right')))
  await gate.reached.then(tick)
  gate.open()
  t.same(await burst, [401, ...Array(79).fill(200)])
  t.same(calls, ['right', 'wrong', 'right'])
})

for (const plugin of [basicAuth, customAuth]) {
  t.test('a queued password is dropped once its request has timed out, or its client has gone', async t => {
    const [gate, started] = [latch(), []]
    t.capture(crypto, 'scrypt', (password, _salt, length, _options, done) => {
      started.push(password)
      gate.wait().then(() => done(null, Buffer.alloc(length)))
    })
    syncBuiltinESMExports()
    const busy = [hashPassword('first'), hashPassword('second')]
    const app = createApp(t)
    let queued = 0
    const authenticate = () =>
      tick().then(() => (queued++, busy.push(hashPassword('kept')), verifyPassword('abandoned', undefined)))
    for (const timeout of ['200ms', '1h']) {
      await app.register(async scope => {
        await scope.register(plugin, { authenticate, timeout })
        scope.get(`/${timeout}`, { preHandler: loggedIn }, () => 'in')
      })
    }
    await listen(app)
    const authorization = basic('a', 'b')
    t.equal((await app.inject({ url: '/200ms', headers: { authorization } })).statusCode, 503)
    const accepted = once(app.server, 'connection')
    const socket = connect(app.server.address().port, '127.0.0.1')
    socket.write(`GET /1h HTTP/1.1\r\nHost: localhost\r\nAuthorization: ${authorization}\r\n\r\n`)
    const [serverSide] = await accepted
    await until(() => queued === 2)
    socket.destroy()
    await once(serverSide, 'close')
    const wanted = verifyPassword('wanted', undefined)
    gate.open()
    await Promise.all([...busy, wanted])
    t.strictSame(started, ['first', 'second', 'kept', 'kept', 'wanted'])
  })
}
