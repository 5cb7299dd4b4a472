import { AsyncLocalStorage } from 'node:async_hooks'
import { connect } from 'node:net'
import { PassThrough } from 'node:stream'
import { setTimeout } from 'node:timers/promises'
import { restartable } from '@fastify/restartable'
import { basicAuth, bearerToken, cookieToken, customAuth, guard, rawAuth } from 'fastify-auth-suite'
import t from 'tap'
import {
  admin,
  basic,
  byHeader,
  createApp,
  latch,
  listen,
  loggedIn,
  MINUTE,
  sessionApp,
  tick,
  until,
} from '../../support/app.js'
import { audit } from '../../support/events.js'
import { plainEnv, ROOT, runProcess } from '../../support/processes.js'
import { secret, sign } from '../../support/tokens.js'

const every = { every: '20ms' }

/** `open` starts a stream, whose handler runs `before` and then watches. `ends` gets each error's code and reason. */
async function site(t, options) {
  let next
  const handler = async (request, reply) => {
    const { g = admin, before, ends, onEnd = error => ends.push(`${error.code} ${error.reason ?? ''}`.trim()) } = next
    const opened = next
    await before?.(request)
    opened.stop = g.watch(request, onEnd, every)
    const events = new PassThrough()
    events.write('open')
    return reply.send(events)
  }
  const suite = await sessionApp(t, {
    ...options,
    setUp: async app => (await options?.setUp?.(app), app.get('/feed/:id', handler)),
  })
  const url = await listen(suite.app)
  async function open(headers, more, signal) {
    const opened = (next = { ends: [], ...more })
    opened.response = await fetch(`${url}/feed/7`, { headers, signal })
    return opened
  }
  const loads = () => suite.store.calls.filter(call => call === 'load').length
  const isQuiet = async () => {
    const before = await setTimeout(80).then(loads)
    return (await setTimeout(80).then(loads)) === before
  }
  return { ...suite, url, open, loads, isQuiet, cookie: await suite.start({ username: 'boss', admin: true }) }
}

for (const [cause, expected, happen] of [
  ['a logout', 'AUTH_UNAUTHORIZED expired', ({ run, cookie }) => run(cookie, ({ session }) => session.destroy())],
  [
    'a new secret',
    'AUTH_UNAUTHORIZED invalid',
    ({ run, cookie }) => run(cookie, ({ session }) => session.regenerate()),
  ],
  ['expiry', 'AUTH_UNAUTHORIZED expired', ({ now }) => now.advance(31 * MINUTE)],
  ['a lost right', 'AUTH_FORBIDDEN', ({ run, cookie }) => run(cookie, ({ auth }) => void delete auth.admin)],
  ["toAuth's refusal", 'AUTH_UNAUTHORIZED revoked', (_site, db) => (db.isBanned = true)],
  ['an outage', 'AUTH_UNAVAILABLE', ({ store }) => (store.before.load = () => Promise.reject(new Error('down')))],
]) {
  t.test(`watch calls back once after ${cause}, and writes nothing`, async t => {
    const db = {}
    const found = await site(t, { toAuth: data => !db.isBanned && data })
    const { ends } = await found.open({ cookie: found.cookie })
    found.now.advance(2 * MINUTE)
    await until(() => found.loads() > 3)
    t.strictSame([ends, found.store.writes()], [[], 1], 'the session is not extended')
    await happen(found, db)
    const writes = found.store.writes()
    await until(() => ends.length > 0)
    t.strictSame([await found.isQuiet(), ends, found.store.writes()], [true, [expected], writes])
  })
}

t.test('watch ends when a token is revoked, or an async permit that reads the request says no', async t => {
  const db = { revoked: false, owns: '7' }
  const options = { secret, isRevoked: () => db.revoked, toAuth: ({ sub }) => ({ username: sub }) }
  const { open } = await site(t, { setUp: app => app.register(bearerToken, options) })
  const headers = { authorization: `Bearer ${await sign({ sub: 'member' })}` }
  const owner = loggedIn.permit(async (_auth, request) => request.params.id === db.owns)
  const [byToken, byRight] = [await open(headers, { g: loggedIn }), await open(headers, { g: owner })]
  await setTimeout(60)
  db.owns = '8'
  await until(() => byRight.ends.length > 0)
  t.strictSame([byToken.ends, byRight.ends], [[], ['AUTH_FORBIDDEN']])
  db.revoked = true
  await until(() => byToken.ends.length > 0)
  t.strictSame(byToken.ends, ['AUTH_UNAUTHORIZED revoked'])
})

t.test("watch follows its own request's login, and ends at once for a request that the guard refuses", async t => {
  const { open, loads } = await site(t)
  const own = await open({}, { g: loggedIn, before: ({ session }) => session.login({ username: 'new' }) })
  await until(() => loads() > 3)
  t.strictSame([own.ends, (await open({})).ends], [[], ['AUTH_UNAUTHORIZED missing']])
})

t.test(
  'watch stops when it is told to, and when its client leaves or has left, and it checks nothing once the app has closed',
  async t => {
    const { app, open, cookie, isQuiet } = await site(t)
    const stopped = await open({ cookie })
    t.equal(await isQuiet(), false)
    stopped.stop()
    t.ok(await isQuiet(), 'told to')
    await (await open({ cookie })).response.body.cancel()
    t.ok(await isQuiet(), 'the client has left')
    const [gate, leaving] = [latch(), new AbortController()]
    const gone = open({ cookie }, { before: gate.wait }, leaving.signal).catch(() => {})
    await gate.reached.then(() => leaving.abort())
    await Promise.all([gone, setTimeout(50).then(gate.open)])
    t.ok(await isQuiet(), 'the client left while the session loaded')
    const ends = []
    admin.watch(await rawAuth(app)({ method: 'GET', headers: { cookie } }), error => ends.push(error.code), every)
    const closing = await open({ cookie })
    await app.close()
    t.strictSame([await isQuiet(), ends, closing.ends], [true, ['AUTH_UNAVAILABLE'], []], 'the app has closed')
  },
)

t.test('a callback or a predicate that fails under watch does not end the process', async t => {
  const { app, open, cookie } = await site(t)
  for (const onEnd of [() => JSON.parse('{'), () => Promise.reject(new Error('late'))]) await open({}, { onEnd })
  let calls = 0
  const { ends } = await open({ cookie }, { g: loggedIn.permit(() => ++calls < 2 || JSON.parse('{')) })
  await until(() => ends.length > 0)
  t.strictSame(
    app.logs.map(line => JSON.parse(line).msg),
    Array(2).fill('the callback of watch() failed'),
  )
})

t.test('many watches share turns of the event loop, and each keeps its own async context', async t => {
  const tenant = new AsyncLocalStorage()
  const [turns, mixedUp] = [new Map(), []]
  let turn
  function toAuth(data, request) {
    turn ??= setImmediate(() => (turn = undefined))
    if (request.isWatched) turns.set(turn, (turns.get(turn) ?? 0) + 1)
    if (tenant.getStore() !== request.headers.host) mixedUp.push(request.headers.host)
    return data
  }
  const { app, cookie } = await site(t, { toAuth })
  const authenticate = rawAuth(app)
  const watch = async host => {
    const request = Object.assign(await authenticate({ method: 'GET', headers: { cookie, host } }), { isWatched: true })
    t.teardown(admin.watch(request, t.fail, { every: '1s' }))
  }
  await Promise.all(Array.from({ length: 1000 }, (_, n) => tenant.run(`host${n}`, watch, `host${n}`)))
  await until(() => [...turns.values()].reduce((sum, count) => sum + count, 0) >= 1000)
  t.ok(turns.size < 100, `${turns.size} turns`)
  t.strictSame(mixedUp, [])
})

t.test('a watch does not keep the process alive', async t => {
  const code = `import Fastify from 'fastify'; import { customAuth, guard, rawAuth } from 'fastify-auth-suite'
    const app = Fastify(); await app.register(customAuth, { authenticate: () => ({}) })
    guard(() => true).watch(await rawAuth(app)({ headers: {} }), () => console.log('ended'), { every: '1h' })`
  const options = { cwd: ROOT, env: plainEnv(), timeout: 20_000 }
  t.equal((await runProcess(process.execPath, ['--input-type=module', '-e', code], options)).stdout, '')
})

t.test('a predicate that never answers ends the watch as an outage', async t => {
  const { open, cookie } = await site(t)
  const { ends } = await open({ cookie }, { g: loggedIn.permit(() => new Promise(() => {})) })
  const { types } = audit(t)
  await setTimeout(5200)
  t.strictSame([ends, types()], [['AUTH_UNAVAILABLE'], ['unavailable', 'refused']])
})

t.test(
  "a watch ends with its token, though the guard would accept someone's session that was sent beside it",
  async t => {
    const state = { isRevoked: false }
    const setUp = app => app.register(cookieToken, { secret, cookieName: 'jwt', isRevoked: () => state.isRevoked })
    const { open, cookie } = await site(t, { setUp })
    const { ends } = await open({ cookie: `${cookie}; jwt=${await sign({ sub: 'other' })}` }, { g: guard(() => true) })
    t.strictSame(await setTimeout(80, ends), [])
    state.isRevoked = true
    await until(() => ends.length > 0)
    t.strictSame(ends, ['AUTH_UNAUTHORIZED revoked'])
  },
)

t.test('the watches of pipelined requests stop when their client leaves', async t => {
  const { url, open, cookie, loads, isQuiet } = await site(t)
  await open({ cookie }).then(({ stop }) => stop())
  const socket = connect(new URL(url).port, '127.0.0.1').resume()
  socket.write(`GET /feed/7 HTTP/1.1\r\nhost: x\r\ncookie: ${cookie}\r\n\r\n`.repeat(3))
  await until(() => loads() > 10)
  socket.destroy()
  t.ok(await isQuiet())
})

t.test('watching a Basic password that is not cached is warned of once', async t => {
  for (const [cache, count] of [
    [undefined, 1],
    ['1m', 0],
  ]) {
    const { app, open } = await site(t, { setUp: app => app.register(basicAuth, { authenticate: () => true, cache }) })
    await open({ authorization: basic('one', 'pw') }, { g: loggedIn })
    await setTimeout(100)
    t.equal(app.logs.filter(line => line.includes("Set basicAuth's cache")).length, count)
  }
})

t.test('a watch goes on while the app waits to close, and so notices a logout', async t => {
  const { app, open, cookie, store, loads } = await site(t, { fastify: { forceCloseConnections: false } })
  const leave = new AbortController()
  const { ends } = await open({ cookie }, {}, leave.signal)
  const closed = app.close()
  const before = loads()
  await until(() => loads() > before + 2)
  t.strictSame(ends, [])
  store.inner.destroy(cookie.slice(4, 26))
  await until(() => ends.length > 0)
  leave.abort()
  app.server.closeAllConnections()
  await closed
  t.strictSame(ends, ['AUTH_UNAUTHORIZED expired'])
})

t.test(
  'a watch whose connection outlives the app calls back as the app closes, or at once if it starts later',
  async t => {
    const app = createApp(t)
    await app.register(customAuth, byHeader)
    const request = await rawAuth(app)({ headers: { as: 'admin' } })
    const ends = []
    const watch = () => admin.watch(request, error => ends.push(error.code), { every: '1h' })
    watch()
    watch()()
    await app.close()
    t.strictSame(ends, ['AUTH_UNAVAILABLE'])
    watch()
    await setTimeout(1)
    t.strictSame(ends, ['AUTH_UNAVAILABLE', 'AUTH_UNAVAILABLE'])
  },
)

t.test("after a restart, the old app's watches have called back, and the new app's work", async t => {
  const [ends, db] = [[], { user: { username: 'member' } }]
  const app = await restartable(async (create, options) => {
    const next = create({ ...options, forceCloseConnections: false })
    await next.register(customAuth, { authenticate: () => db.user })
    return next.get('/', (request, reply) => {
      reply.hijack().raw.writeHead(200, { connection: 'close' }).write('open')
      loggedIn.watch(request, error => (ends.push(error.code), reply.raw.end()), every)
    })
  }, {})
  t.teardown(() => app.close())
  const url = await listen(app)
  const first = await fetch(url)
  await app.restart()
  await first.text()
  const second = await fetch(url)
  db.user = null
  await second.text()
  t.strictSame(ends, ['AUTH_UNAVAILABLE', 'AUTH_UNAUTHORIZED'])
})

t.test("a watch's checks leave nothing behind on the request that it watches", async t => {
  let answer = true
  const slow = loggedIn.permit(async () => answer)
  const { open, cookie } = await site(t)
  let watched
  const { ends } = await open({ cookie }, { g: slow, before: request => slow.run((watched = request), () => {}) })
  answer = false
  await until(() => ends.length > 0)
  t.strictSame([ends, slow.allows(watched)], [['AUTH_FORBIDDEN'], true])
})

t.test('a watch ends at once if the handler has taken away the right that an async permit saw', async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  const request = await rawAuth(app)({ headers: { as: 'admin' } })
  const slow = loggedIn.permit(async auth => auth.admin)
  await slow.run(request, auth => (auth.admin = false))
  const ends = []
  slow.watch(request, error => ends.push(error.code), { every: '1h' })
  await tick()
  t.strictSame(ends, ['AUTH_FORBIDDEN'])
})

t.test("the watch of a handshake ends once the app no longer trusts its page's origin", async t => {
  let isTrusted = true
  const { app, cookie, loads } = await site(t, { csrf: { trustedOrigins: () => isTrusted } })
  const headers = { cookie, origin: 'https://partner.example', 'sec-fetch-site': 'cross-site' }
  const ends = []
  admin.watch(await rawAuth(app)({ method: 'GET', headers }), error => ends.push(error.statusCode), every)
  await until(() => loads() > 2)
  t.strictSame(ends, [])
  isTrusted = false
  await until(() => ends.length > 0)
  t.strictSame(ends, [403])
})

t.test(
  'a watch ends with the token that it was opened for, though an earlier mechanism still finds a user',
  async t => {
    const app = createApp(t)
    let isRevoked = false
    await app.register(customAuth, byHeader)
    await app.register(cookieToken, { secret, cookieName: 'jwt', isRevoked: () => isRevoked })
    const request = await rawAuth(app)({ method: 'GET', headers: { as: 'member', cookie: `jwt=${await sign({})}` } })
    const ends = []
    guard(() => true).watch(request, error => ends.push(error.reason), every)
    isRevoked = true
    await until(() => ends.length > 0)
    t.strictSame(ends, ['revoked'])
  },
)

t.test("under a guard that admits visitors too, a logout ends a user's watch, and a visitor's goes on", async t => {
  const { app, start, open } = await site(t)
  const g = guard(() => true)
  const [user, visitor] = [await open({ cookie: await start({ username: 'ann' }) }, { g }), await open({}, { g })]
  await app.sessions.revokeAll('ann')
  await until(() => user.ends.length > 0)
  await setTimeout(100)
  t.strictSame([user.ends, visitor.ends], [['AUTH_UNAUTHORIZED expired'], []])
})

t.test('a watch does not update request.auth', async t => {
  const { open, run, cookie, loads } = await site(t)
  let watched
  const { ends } = await open({ cookie }, { before: request => (watched = request) })
  await run(cookie, ({ auth }) => void (auth.note = 'new'))
  const before = loads()
  await until(() => loads() > before + 1)
  t.strictSame([watched.auth, ends], [{ username: 'boss', admin: true }, []])
})
