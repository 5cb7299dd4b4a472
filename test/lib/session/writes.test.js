import t from 'tap'
import { cookieOf, latch, sessionApp, setCookies, tick } from '../../support/app.js'

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)))

for (const slow of [false, true]) {
  t.test(slow ? 'on a slow store' : 'on the memory store', async t => {
    t.test('50 parallel requests each keep their field', async t => {
      const { start, hold, read } = await sessionApp(t, { slow })
      const cookie = await start({ username: 'member' })
      const held = await times(50, n => hold(cookie, request => void (request.auth[`field${n}`] = n)))
      await Promise.all(held.map(finish => finish()))
      t.strictSame(await read(cookie), {
        username: 'member',
        ...Object.fromEntries(held.map((_, n) => [`field${n}`, n])),
      })
    })

    t.test('100 parallel updates give 100, with few retries', async t => {
      const { start, hold, read, store } = await sessionApp(t, { slow })
      const cookie = await start({ count: 0 })
      const held = await times(100, () => hold(cookie, request => request.session.update(data => ++data.count)))
      const responses = await Promise.all(held.map(finish => finish()))
      t.strictSame(await read(cookie), { count: 100 })
      t.equal(new Set(responses.map(response => response.body)).size, 100, 'each got its own result')
      t.ok(store.writes() <= 201)
    })

    t.test('a slow request cannot undo logout', async t => {
      const { start, hold, run, read } = await sessionApp(t, { slow })
      const cookie = await start({ username: 'member' })
      const writer = await hold(cookie, request => void (request.auth.late = true))
      const calls = [
        s => s.regenerate(),
        s => s.update(data => (data.late = true)),
        s => s.login({ username: 'member' }),
        s => ((s.data.late = true), s.save()),
      ]
      const callers = await Promise.all(calls.map(call => hold(cookie, request => call(request.session))))
      const logout = await run(cookie, request => request.session.destroy())
      t.match(setCookies(logout), [/^sid=; Max-Age=0; Path=\/; HttpOnly; Secure/])

      const written = await writer()
      t.strictSame([written.statusCode, setCookies(written)], [200, []])
      for (const finish of callers) {
        const response = await finish()
        t.strictSame([response.statusCode, response.json().code, setCookies(response)], [409, 'AUTH_SESSION_ENDED', []])
      }
      t.strictSame(await read(cookie), {})
    })

    t.test('a slow request cannot undo login', async t => {
      const { start, hold, run, read } = await sessionApp(t, { slow })
      const before = await start({ cart: ['tea'] })
      const writer = await hold(before, request => void (request.auth.cart = []))
      const destroyer = await hold(before, request => request.session.destroy())
      const after = cookieOf(await run(before, request => request.session.login({ username: 'member' })))
      t.strictSame(setCookies(await writer()), [])
      const destroyed = await destroyer()
      t.strictSame([destroyed.statusCode, setCookies(destroyed)], [409, []])
      t.strictSame(await read(after), { cart: ['tea'], username: 'member' })
    })

    t.test('logout wins over a regenerate that came first', async t => {
      const { start, hold, run, read } = await sessionApp(t, { slow })
      const cookie = await start({ username: 'member' })
      const logout = await hold(cookie, request => request.session.destroy())
      const rotated = cookieOf(await run(cookie, request => request.session.regenerate()))
      t.equal((await logout()).statusCode, 200)
      t.strictSame(await read(rotated), {})
    })
  })
}

t.test('within one field the last writer wins, and a deletion merges too', async t => {
  const { start, hold, run, read } = await sessionApp(t)
  const cookie = await start({ cart: [], gone: 1, kept: 1 })
  const last = await hold(cookie, ({ auth }) => void (auth.cart.push('tea'), delete auth.gone))
  await run(cookie, ({ auth }) => void (auth.cart.push('milk'), (auth.kept = 2)))
  await last()
  t.strictSame(await read(cookie), { cart: ['tea'], kept: 2 })
})

t.test("the final save does not rewrite update's result", async t => {
  const { start, run, read } = await sessionApp(t)
  const cookie = await start({ count: 0 })
  await run(cookie, async request => {
    await request.session.update(data => data.count++)
    t.equal(request.auth.count, 1)
    await run(cookie, other => other.session.update(data => data.count++))
    request.auth.other = true
  })
  t.strictSame(await read(cookie), { count: 2, other: true })
})

t.test('references stay live across a save, and a change made during one is kept', async t => {
  const { start, run, read } = await sessionApp(t, { slow: true })
  const cookie = await start({ cart: [], count: 0 })
  await run(cookie, async ({ auth, session }) => {
    const { cart } = auth
    const updating = session.update(data => data.count++)
    auth.during = true
    await updating
    cart.push('tea')
  })
  t.strictSame(await read(cookie), { cart: ['tea'], count: 1, during: true })
})

t.test('calls that the handler does not await still finish, in order, before the reply', async t => {
  const { run, read } = await sessionApp(t, { slow: true, create: () => ({ count: 0 }) })
  const response = await run(undefined, ({ session }) => {
    session.update(data => data.count++)
    session.login({ username: 'member' })
    session.update(data => (data.count *= 10))
  })
  t.equal(setCookies(response).length, 1)
  t.strictSame(await read(cookieOf(response)), { count: 10, username: 'member' })
})

t.test("update's callback must be synchronous, and one that throws changes nothing", async t => {
  const { start, run, read } = await sessionApp(t)
  const cookie = await start({ count: 0 })
  const later = async data => (data.count++, Promise.reject(new Error('unheard')))
  t.match((await run(cookie, request => request.session.update(later))).json().message, /must be synchronous/)
  t.equal((await run(cookie, request => request.session.update(data => (data.count++, data.no.such)))).statusCode, 500)
  t.strictSame(await read(cookie), { count: 0 })
})

t.test('an async handler that sends without returning the reply saves once', async t => {
  const { app, store } = await sessionApp(t, {
    slow: true,
    setUp: app => app.get('/sloppy', async (request, reply) => void ((request.auth.seen = true), reply.send('body'))),
  })
  const response = await app.inject('/sloppy')
  t.strictSame([response.body, setCookies(response).length, store.calls], ['body', 1, ['create']])
})

t.test('a request that only reads its session writes nothing', async t => {
  const { app, start, run, store } = await sessionApp(t, { create: () => ({ cart: [], nonce: Math.random() }) })
  for (const response of [
    await run(),
    await app.inject('/missing'),
    await run(undefined, r => r.session.save()),
    await run(undefined, r => r.session.regenerate()),
  ]) {
    t.strictSame(setCookies(response), [])
  }
  t.strictSame(store.calls, [], 'no cookie: no store call')

  const cookie = await start({ username: 'member', since: new Date(0) })
  store.calls.length = 0
  const responses = await times(100, () => run(cookie, ({ auth }) => void (auth.username = 'member')))
  t.strictSame([store.writes(), responses.flatMap(setCookies)], [0, []], '100 reads write nothing')
})

t.test('no header leaves until the write is confirmed', async t => {
  const { run, store } = await sessionApp(t)
  const gate = latch()
  store.after.create = gate.wait
  let raw
  const response = run(undefined, (request, reply) => void ((raw = reply.raw), (request.auth.seen = true))).then(r => r)
  await gate.reached
  await tick()
  t.equal(raw.headersSent, false)
  gate.open()
  t.ok(cookieOf(await response))
})

t.test('reload catches up, keeps unsaved changes, and says when the session has ended', async t => {
  const { start, run, read } = await sessionApp(t)
  const cookie = await start({ username: 'member', gone: true })
  await run(cookie, async ({ auth, session }) => {
    auth.mine = true
    await run(cookie, other => void ((other.auth.theirs = true), delete other.auth.gone))
    t.equal(await session.reload(), true)
    t.strictSame(auth, { username: 'member', mine: true, theirs: true })
  })
  t.strictSame(await read(cookie), { username: 'member', mine: true, theirs: true })
  const response = await run(cookie, async request => {
    await run(cookie, other => other.session.destroy())
    t.equal(await request.session.reload(), false)
    t.strictSame(request.auth, {})
    request.auth.username = 'member'
  })
  t.strictSame(setCookies(response), [])
  await run(undefined, async request => void t.equal(await request.session.reload(), false))
})

t.test('reload() does not follow a session to a secret that this request never had', async t => {
  const { start, run } = await sessionApp(t)
  const planted = await start({ cart: [] })
  const response = await run(planted, async request => {
    await run(planted, victim => victim.session.login({ username: 'member' }))
    return [await request.session.reload(), request.auth]
  })
  t.strictSame(response.json(), [false, {}])
})

t.test('a cookie that was due is taken back if the session ends before the response', async t => {
  const { app, run } = await sessionApp(t)
  const response = await run(undefined, async request => {
    await request.session.login({ username: 'member' })
    await app.sessions.revokeAll('member')
    request.auth.late = true
  })
  t.strictSame(setCookies(response), [])
})

t.test('awaiting the reply still waits for the response, while a slow store saves', async t => {
  const { run } = await sessionApp(t, { slow: true })
  let ended
  await run(undefined, async (request, reply) => {
    request.auth.seen = true
    await reply.send('body')
    ended = reply.raw.writableEnded
    return reply
  })
  await tick()
  t.equal(ended, true)
})
