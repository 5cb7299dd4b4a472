import { Readable } from 'node:stream'
import fastifyCookie from '@fastify/cookie'
import t from 'tap'
import { cookieOf, latch, MINUTE, sessionApp, setCookies, tick, watchedStore } from '../../support/app.js'

const never = () => new Promise(() => {})
const broken = () => Promise.reject(new Error('connect to db:5432 with hunter2'))
const storeTimeout = '200ms'

for (const [fault, cause] of [
  [never, /no answer within 200 ms/],
  [broken, /hunter2/],
]) {
  t.test(`a load that is ${fault === never ? 'hung' : 'failing'} gives 503, and logs nobody out`, async t => {
    const { app, start, run, store } = await sessionApp(t, { storeTimeout })
    const cookie = await start({ username: 'member' })
    store.before.load = fault
    const guarded = await app.inject({ url: '/me', headers: { cookie } })
    t.strictSame([guarded.statusCode, guarded.json().code, setCookies(guarded)], [503, 'AUTH_UNAVAILABLE', []])
    t.notMatch(guarded.body, cause)
    t.match(app.logs.join(), cause)
    t.equal((await run(cookie, request => String(request.auth))).body, 'null', 'an open route still serves')
    for (const use of [s => s.data, s => s.id, s => s.destroy(), s => s.login({ username: 'other' })]) {
      const response = await run(cookie, request => use(request.session))
      t.strictSame([response.statusCode, setCookies(response)], [503, []])
    }
    delete store.before.load
    t.equal((await app.inject({ url: '/me', headers: { cookie } })).body, 'member')
  })

  t.test(
    `a save that is ${fault === never ? 'hung' : 'failing'} gives 503, with no cookie, Location or detail`,
    async t => {
      const { app, start, run, read, store } = await sessionApp(t, {
        storeTimeout,
        setUp: app => app.register(fastifyCookie),
      })
      const existing = await start({ cart: ['tea'] })
      store.before.save = store.before.create = store.before.destroy = fault
      const assign = request => void (request.auth.username = 'member')
      const login = request => request.session.login({ username: 'member' })
      for (const [cookie, write] of [
        [existing, assign],
        [undefined, assign],
        [existing, login],
        [existing, request => void login(request)],
        [existing, request => request.session.destroy()],
      ]) {
        store.calls.length = 0
        const response = await run(cookie, async (request, reply) => {
          reply.code(303).header('location', '/home').setCookie('welcome', '1')
          await write(request)
        })
        t.strictSame([response.statusCode, response.headers.location, setCookies(response)], [503, undefined, []])
        t.notMatch(response.body, cause)
        t.equal(store.writes(), 1, 'tried once')
      }
      t.match(app.logs.join(), cause)
      t.strictSame(await read(existing), { cart: ['tea'] })
    },
  )

  t.test('a failed extension fails no request', async t => {
    const { app, start, now, store } = await sessionApp(t, { storeTimeout })
    const cookie = await start({ username: 'member' })
    now.advance(5 * MINUTE)
    store.before.save = fault
    const response = await app.inject({ url: '/me', headers: { cookie } })
    t.strictSame([response.body, setCookies(response)], ['member', []])
    t.match(app.logs, [/could not be extended/])
  })
}

t.test('a store that throws at once is a 503, as one that rejects is', async t => {
  const { app, start, run, now, store } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  store.inner.save = () => JSON.parse('{')
  t.equal((await run(cookie, request => void (request.auth.seen = true))).statusCode, 503)
  now.advance(5 * MINUTE)
  t.equal((await run(cookie)).statusCode, 200)
  store.inner.load = () => JSON.parse('{')
  t.equal((await app.inject({ url: '/me', headers: { cookie } })).statusCode, 503)
})

t.test('a save that gives no boolean, or always false, is a 503 and no silent loss', async t => {
  const { app, start, run, store } = await sessionApp(t)
  const cookie = await start({ count: 0 })
  for (const [answer, cause] of [
    [undefined, /must give true or false/],
    [false, /100 saves in a row/],
  ]) {
    store.inner.save = () => answer
    t.equal((await run(cookie, request => void request.auth.count++)).statusCode, 503)
    t.match(app.logs.join(), cause)
  }
})

t.test('an update whose answer timed out is not applied again', async t => {
  const { start, run, read, store } = await sessionApp(t, { storeTimeout })
  const cookie = await start({ count: 0 })
  store.after.save = never
  const increment = request => request.session.update(data => void data.count++)
  t.equal((await run(cookie, increment)).statusCode, 503)
  t.equal((await run(cookie, request => increment(request).catch(() => 'caught'))).body, 'caught')
  const withMore = request => increment(request).catch(() => void (request.auth.more = true))
  t.equal((await run(cookie, withMore)).statusCode, 503, 'a change that is left unsaved is never a success')
  t.strictSame(await read(cookie), { count: 3 })
})

t.test('writers queued behind a hung one fail with it', async t => {
  const { start, run, hold, store } = await sessionApp(t, { storeTimeout })
  const cookie = await start({ count: 0 })
  const increment = request => request.session.update(data => data.count++)
  const held = await Promise.all(Array.from({ length: 20 }, () => hold(cookie, increment)))
  await run(cookie, increment)
  store.before.load = never
  store.calls.length = 0
  const responses = await Promise.all(held.map(finish => finish()))
  t.strictSame(new Set(responses.map(response => response.statusCode)), new Set([503]))
  t.equal(store.calls.filter(call => call === 'load').length, 1)
})

t.test('calls do not pile up in a hung store, and flow again once it answers', async t => {
  for (const answersLate of [true, false]) {
    const { app, start, store } = await sessionApp(t, { storeTimeout: '2s' })
    const cookie = await start({ username: 'member' })
    const burst = () =>
      Promise.all(
        Array.from({ length: 100 }, async () => (await app.inject({ url: '/me', headers: { cookie } })).statusCode),
      )
    const gate = latch()
    store.before.load = gate.wait
    await burst()
    store.calls.length = 0
    t.strictSame(new Set(await burst()), new Set([503]))
    t.ok(store.calls.length < 10, 'only probes')
    store.before.load = tick
    if (answersLate) gate.open()
    t.equal((await app.inject({ url: '/me', headers: { cookie } })).statusCode, 200)
    t.strictSame(new Set(await burst()), new Set([200]))
  }
})

t.test("a failed save goes through the app's error handler, without its cause, and closes the stream", async t => {
  const store = watchedStore()
  store.before.create = broken
  const { run } = await sessionApp(t, { store, setUp: app => app.setErrorHandler(async error => ({ ...error })) })
  const stream = Readable.from(['file'])
  const response = await run(undefined, request => ((request.auth.seen = true), stream))
  t.strictSame(
    [response.statusCode, response.json().code, 'cause' in response.json(), stream.destroyed],
    [503, 'AUTH_UNAVAILABLE', false, true],
  )
  const returned = await run(
    undefined,
    request => ((request.auth.seen = true), Response.redirect('https://example.com/', 303)),
  )
  t.strictSame([returned.statusCode, returned.headers.location, cookieOf(returned)], [503, undefined, undefined])
})

t.test('a payload that Fastify cannot send is a 500 after a slow save too', async t => {
  const { run } = await sessionApp(t, { slow: true })
  const response = await run(
    undefined,
    (request, reply) => ((request.auth.seen = true), reply.type('image/png'), { not: 'bytes' }),
  )
  t.equal(response.json().code, 'FST_ERR_REP_INVALID_PAYLOAD_TYPE')
})

t.test('a call that fails while nobody awaits it fails the response, however long ago', async t => {
  const { start, run, store } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  store.inner.destroy = broken
  const forget =
    call =>
    async ({ session }) => (call(session), await tick(), session.save())
  t.equal(
    (
      await run(
        cookie,
        forget(session => session.destroy()),
      )
    ).statusCode,
    503,
  )
  t.equal(
    (
      await run(
        cookie,
        forget(session => session.login('member')),
      )
    ).statusCode,
    500,
  )
  t.equal(
    (
      await run(
        cookie,
        forget(session => session.login('member').catch(() => {})),
      )
    ).statusCode,
    200,
  )
})

t.test('what a driver attaches to its error stays out of the log', async t => {
  const { app, run, store } = await sessionApp(t)
  store.before.create = record => Promise.reject(Object.assign(new Error('OOM'), { command: { args: [record] } }))
  await run(undefined, request => void (request.auth.accessToken = 'hunter2'))
  t.match(app.logs.join(), 'OOM')
  t.notMatch(app.logs.join(), 'hunter2')
})

t.test('calls that succeed do not let others pile up in a store that hangs', async t => {
  const { start, run, store } = await sessionApp(t, { storeTimeout: '50ms' })
  const cookie = await start({ username: 'member' })
  store.before.create = latch().wait
  store.calls.length = 0
  for (let round = 0; round < 6; round++) {
    await Promise.all(Array.from({ length: 50 }, () => start({ seen: true })))
    await run(cookie)
  }
  t.ok(store.writes() >= 100 && store.writes() < 160, `${store.writes()} of 300 calls were sent`)
})

t.test('a call that nobody awaits fails the response when there is no session to call', async t => {
  const { start, run, store } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  t.equal((await run(cookie, ({ session }) => void session.destroy(), { url: '/skip' })).statusCode, 500)
  store.before.load = broken
  for (const call of [
    s => s.destroy(),
    s => s.login({ username: 'other' }),
    s => s.update(() => {}),
    s => s.regenerate(),
  ]) {
    t.equal((await run(cookie, ({ session }) => void call(session))).statusCode, 503)
    t.equal((await run(cookie, ({ session }) => call(session).catch(() => 'handled'))).body, 'handled')
  }
})

t.test('a call that fails at once is logged only if nobody awaits it', async t => {
  const lines = []
  const logger = { level: 'error', stream: { write: line => lines.push(JSON.parse(line).msg) } }
  const { run } = await sessionApp(t, { fastify: { logger } })
  async function caught({ session }) {
    try {
      await session.login({ username: 'member' })
    } catch (error) {
      return error.code
    }
  }
  t.strictSame([(await run('', caught, { url: '/skip' })).body, lines], ['AUTH_INVALID_USE', []])
  await run('', ({ session }) => void session.login({ username: 'member' }), { url: '/skip' })
  t.equal(lines[0], 'a session call failed')
})
