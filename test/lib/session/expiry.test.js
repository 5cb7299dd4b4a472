import { session } from 'fastify-auth-suite'
import t from 'tap'
import {
  cookieOf,
  createApp,
  DAY,
  MINUTE,
  sessionApp,
  setCookies,
  tick,
  until,
  watchedStore,
} from '../../support/app.js'

t.test('an idle session ends at the limit, whatever the store has swept', async t => {
  const { start, read, now } = await sessionApp(t)
  const [used, idle] = [await start({ username: 'member' }), await start({ username: 'member' })]
  now.advance(30 * MINUTE - 1)
  t.equal((await read(used)).username, 'member')
  now.advance(1)
  t.strictSame([await read(used), await read(idle)], [{ username: 'member' }, {}])
})

t.test('an unchanged session is extended at most once per thirtieth of its expiration', async t => {
  const { start, run, now, store } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  store.calls.length = 0
  const lines = []
  for (let second = 0; second < 300; second++) {
    now.advance(1000)
    lines.push(...setCookies(await run(cookie)))
  }
  t.equal(store.writes(), 5)
  t.strictSame(
    lines.map(line => line.split('; Path')[0]),
    Array(5).fill(`${cookie}; Max-Age=1800`),
  )
})

t.test('a busy session ends at maxLifetime, counted from the last login', async t => {
  const { start, run, read, now } = await sessionApp(t, { maxLifetime: '1h' })
  const anonymous = await start({ cart: [] })
  now.advance(20 * MINUTE)
  const cookie = cookieOf(await run(anonymous, request => request.session.login({ username: 'member' })))
  now.advance(25 * MINUTE)
  const rotated = cookieOf(await run(cookie, request => request.session.regenerate()))
  now.advance(25 * MINUTE)
  t.match(setCookies(await run(rotated)), [/Max-Age=600;/])
  now.advance(10 * MINUTE - 1)
  t.equal((await read(rotated)).username, 'member')
  now.advance(1)
  t.strictSame(await read(rotated), {})
})

t.test('maxLifetime is 30 days by default', async t => {
  const { start, read, now } = await sessionApp(t, { expiration: '20d' })
  const cookie = await start({ username: 'member' })
  now.advance(15 * DAY)
  t.equal((await read(cookie)).username, 'member')
  now.advance(15 * DAY)
  t.strictSame(await read(cookie), {})
})

t.test('"remember me" lasts for that login only', async t => {
  const { run, read, now } = await sessionApp(t)
  const login = await run(undefined, request => request.session.login({ username: 'member' }, { expiration: '90d' }))
  t.match(setCookies(login), [/Max-Age=7776000;/])
  now.advance(89 * DAY)
  t.equal((await read(cookieOf(login))).username, 'member')
  t.match(setCookies(await run(cookieOf(login), request => void (request.auth.username = 'other'))), [/Max-Age=1800;/])
})

t.test('a shorter limit takes effect on sessions that exist', async t => {
  const before = await sessionApp(t, { expiration: '7d' })
  const cookie = await before.start({ username: 'member' })
  const after = await sessionApp(t, { store: before.store })
  after.now.advance(30 * MINUTE)
  t.strictSame(await after.read(cookie), {})
})

t.test('a passive route does not extend the session, and still saves a write', async t => {
  const { start, run, read, now } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  const passive = { url: '/passive' }
  now.advance(20 * MINUTE)
  t.strictSame(setCookies(await run(cookie, request => void (request.auth.polled = true), passive)), [])
  t.strictSame(await read(cookie, passive), { username: 'member', polled: true })
  now.advance(10 * MINUTE)
  t.strictSame(await read(cookie), {})
})

t.test('a slow request does not revive a session that expired under it', async t => {
  const { start, hold, read, now } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  const held = [await hold(cookie, () => {}), await hold(cookie, request => void (request.auth.late = true))]
  now.advance(30 * MINUTE)
  for (const finish of held) t.strictSame(setCookies(await finish()), [])
  t.strictSame(await read(cookie), {})
})

t.test('a slow request writes to a session that other requests kept alive', async t => {
  const { start, hold, read, now } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  const finish = await hold(cookie, request => void (request.auth.late = true))
  for (const step of [20, 20]) (now.advance(step * MINUTE), await read(cookie))
  await finish()
  t.equal((await read(cookie)).late, true)
})

t.test('100 idle sessions are all refused and all swept', async t => {
  const { app, start, now, store } = await sessionApp(t)
  const cookies = await Promise.all(Array.from({ length: 100 }, () => start({ username: 'member' })))
  now.advance(30 * MINUTE)
  await start({ username: 'member' })
  const responses = await Promise.all(cookies.map(cookie => app.inject({ url: '/me', headers: { cookie } })))
  t.strictSame(new Set(responses.map(response => response.statusCode)), new Set([401]))
  t.equal(store.inner.listByUser('member').length, 101)
  await app.sessions.clearExpired()
  t.equal(store.inner.listByUser('member').length, 1)
})

t.test('a timer sweeps, survives a failure, and stops with the app', async t => {
  const timer = { unref: () => ((timer.unreferenced = true), timer) }
  const started = t.capture(globalThis, 'setInterval', () => timer)
  const cleared = t.capture(globalThis, 'clearInterval')
  const app = createApp(t)
  const store = watchedStore()
  await app.register(session, { identify: false, store, cookie: { name: 'sid' } })
  const [sweep, period] = started()[0].args
  t.strictSame([period, timer.unreferenced], [MINUTE, true])
  store.before.clear = () => Promise.reject(new Error('disk full'))
  sweep()
  sweep()
  await until(() => app.logs.join().includes('disk full'))
  await tick()
  sweep()
  t.strictSame(store.calls, ['clear', 'clear'], 'one at a time')
  await app.close()
  t.ok(cleared().some(call => call.args[0] === timer))
})

t.test('a hijacked reply extends the session through save(), and otherwise warns once', async t => {
  const { app, start, run, now } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  const hijack = (_request, reply) => void reply.hijack().raw.end()
  await run(cookie, hijack)
  now.advance(2 * MINUTE)
  await run(cookie, hijack, { url: '/passive' })
  t.equal(
    cookieOf(await run(cookie, (request, reply) => request.session.save().then(() => hijack(request, reply)))),
    cookie,
  )
  await tick()
  t.strictSame(app.logs, [])
  now.advance(2 * MINUTE)
  for (let turn = 0; turn < 2; turn++) await run(cookie, hijack).then(tick)
  t.match(app.logs, [/hijacked reply does not extend.*save\(\)/])
  t.equal(app.logs.length, 1)
})

t.test('with the logger off, a hijacked reply that does not extend the session raises a process warning', async t => {
  const warnings = t.capture(process, 'emitWarning')
  const { start, run, now } = await sessionApp(t, { fastify: { logger: false } })
  const cookie = await start({ username: 'member' })
  now.advance(2 * MINUTE)
  await run(cookie, (_request, reply) => void reply.hijack().raw.end()).then(tick)
  t.match(warnings(), [{ args: [/hijacked reply does not extend/] }])
})

t.test("a session that is longer than the browser's 400 days gets its cookie again in time", async t => {
  const write = ({ session }) => session.update(data => void (data.count = (data.count ?? 0) + 1))
  for (const [action, url] of [
    [undefined, '/'],
    [write, '/'],
    [write, '/passive'],
  ]) {
    const { start, run, now } = await sessionApp(t, { expiration: '730d' })
    const cookie = await start({ username: 'member' })
    const sentOn = [0]
    for (let day = 5; day < 730; day += 5) {
      now.advance(5 * DAY)
      if (cookieOf(await run(cookie, action, { url })) === cookie) sentOn.push(day)
    }
    t.equal(Math.max(...[...sentOn, 730].map((day, index) => day - (sentOn[index - 1] ?? 0))), 15)
  }
})

t.test('expiresAt is the stored end once the request is over, with a write or without', async t => {
  for (const change of [() => {}, data => (data.visits = Math.random())]) {
    const { app, start, run, now } = await sessionApp(t, { maxLifetime: '1h' })
    const [began, cookie] = [now(), await start({ username: 'member' })]
    const inMinutes = date => (date - began) / MINUTE
    // Half a minute gains too little for an extension.
    for (const [at, url, wanted] of [
      [10, '/passive', 30],
      [10, '/', 40],
      [10.5, '/', 40],
      [35, '/', 60],
      [50, '/passive', 60],
    ]) {
      now.advance(began + at * MINUTE - now())
      const shown = await run(cookie, ({ session }) => (change(session.data), [inMinutes(session.expiresAt)]), { url })
      const [stored] = await app.sessions.list('member')
      t.strictSame([...shown.json(), inMinutes(stored.expiresAt)], [wanted, wanted], `${url} at ${at}`)
    }
  }
})

t.test('expiresAt follows a login and a logout, and is undefined wherever no stored session was loaded', async t => {
  const { start, run, now, store } = await sessionApp(t)
  const left = ({ session }) => String(session.expiresAt && (session.expiresAt - now()) / DAY)
  const cookie = await start({ username: 'member' })
  const after = action => async request => (await action(request.session), left(request))
  t.equal(
    (
      await run(
        undefined,
        after(session => session.login({ username: 'a' }, { expiration: '7d' })),
      )
    ).body,
    '7',
  )
  const absent = [await run(undefined, left), await run(cookie, left, { url: '/skip' })]
  store.before.load = () => Promise.reject(new Error('down'))
  absent.push(await run(cookie, left))
  delete store.before.load
  absent.push(
    await run(
      cookie,
      after(session => session.destroy()),
    ),
  )
  t.strictSame(
    absent.map(each => each.body),
    Array(4).fill('undefined'),
  )
})

t.test('expiresAt counts no extension once the headers have left', async t => {
  const { start, run, now } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  now.advance(10 * MINUTE)
  const stream = ({ session }, reply) =>
    void reply
      .hijack()
      .raw.writeHead(200)
      .end(String((session.expiresAt - now()) / MINUTE))
  t.equal((await run(cookie, stream)).body, '20')
})
