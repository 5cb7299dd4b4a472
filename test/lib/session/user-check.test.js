import { basicAuth, bearerToken, hashPassword } from 'fastify-auth-suite'
import t from 'tap'
import {
  basic,
  cookieOf,
  createApp,
  latch,
  loggedIn,
  MINUTE,
  sessionApp,
  setCookies,
  visitor,
} from '../../support/app.js'
import { runBlock } from '../../support/markdown.js'
import { onEveryStore } from '../../support/stores.js'
import { secret, sign } from '../../support/tokens.js'

async function site(t, options) {
  const db = { user: new Row(), calls: 0 }
  async function toAuth(data) {
    db.calls++
    await db.before?.()
    return db.user?.stamp === data.stamp && db.user
  }
  const suite = await sessionApp(t, { toAuth, ...options })
  const me = (cookie, headers) => suite.app.inject({ url: '/me', headers: { cookie, ...headers } })
  return { ...suite, db, me, logIn: () => suite.start({ username: 'member', stamp: 1 }) }
}

class Row {
  username = 'member'
  stamp = 1
  passwordHash = 'hunter2'
}

onEveryStore(t, async (t, store) => {
  t.test('request.auth is the loaded user, and nothing of it is stored', async t => {
    const { db, logIn, run } = await site(t, { store })
    const cookie = await logIn()
    await run(cookie, async request => {
      request.auth.onRow = true
      await request.session.update(data => void (data.count = 1))
      await request.session.confirm()
      t.equal(request.auth, db.user)
    })
    t.equal((await store.load(cookie.slice(4, 26))).data, '{"username":"member","stamp":1,"count":1}')
  })

  t.test('a user who is deleted, or whose stamp has changed, is out on the next request and stays out', async t => {
    for (const change of [db => (db.user = undefined), db => db.user.stamp++]) {
      const { db, logIn, me, hold } = await site(t, {
        store,
        setUp: app => app.setErrorHandler(error => error.reason ?? error),
      })
      const cookie = await logIn()
      const slow = await hold(cookie, ({ session }) => session.update(data => void (data.late = true)))
      change(db)
      const refused = await me(cookie)
      t.strictSame([refused.statusCode, refused.body, cookieOf(refused)], [401, 'revoked', 'sid='])
      db.user = new Row()
      t.strictSame([(await slow()).statusCode, (await me(cookie)).statusCode], [409, 401])
    }
  })

  t.test('the session that changes the password survives its own parallel requests', async t => {
    for (const rotates of [false, true]) {
      const { db, logIn, me, hold } = await site(t, { store })
      const [cookie, elsewhere] = [await logIn(), await logIn()]
      const change = await hold(
        cookie,
        ({ session }) => ((session.data.stamp = ++db.user.stamp), rotates ? session.regenerate() : session.save()),
      )
      const gate = latch()
      db.before = gate.wait
      const parallel = me(cookie).then(response => response)
      await gate.reached
      const current = cookieOf(await change()) ?? cookie
      gate.open()
      t.strictSame([(await parallel).statusCode, setCookies(await parallel)], [rotates ? 401 : 200, []])
      t.strictSame([(await me(current)).statusCode, (await me(elsewhere)).statusCode], [200, 401])
    }
  })
})

t.test('with the database down, guards give 503 and nobody is logged out', async t => {
  const { db, logIn, me, run, store } = await site(t, { timeout: '50ms' })
  const cookie = await logIn()
  store.calls.length = 0
  for (db.before of [() => Promise.reject(new Error('down')), latch().wait]) {
    t.strictSame(
      [(await me(cookie)).statusCode, (await run(cookie, request => request.session.data)).statusCode],
      [503, 503],
    )
    t.equal((await run(cookie, request => String(request.auth))).body, 'null')
  }
  db.before = undefined
  t.strictSame([(await me(cookie)).statusCode, store.writes()], [200, 0])
  db.user = undefined
  store.before.save = () => Promise.reject(new Error('down'))
  t.equal((await me(cookie)).statusCode, 503, 'nor does a refusal that cannot be stored let the user in')
})

t.test(
  'toAuth runs for logged-in sessions only, even under a token, and extends nothing on a passive route',
  async t => {
    const { db, logIn, start, run, read, now, store } = await site(t, {
      setUp: app => app.register(bearerToken, { secret }),
    })
    const cookie = await logIn()
    await Promise.all([run(), run(await start({ visitor: true })), run(cookie, undefined, { url: '/skip' })])
    t.equal(db.calls, 0)
    now.advance(2 * MINUTE)
    store.calls.length = 0
    t.strictSame([await read(cookie, { url: '/passive' }), store.writes()], [db.user, 0])
    db.user = undefined
    const headers = { authorization: `Bearer ${await sign({ sub: 'service' })}` }
    t.strictSame((await run(cookie, ({ auth, session }) => [auth.token.sub, session.data], { headers })).json(), [
      'service',
      {},
    ])
  },
)

t.test('data that is given back is saved as usual, and what toAuth attaches to it is not', async t => {
  for (const [toAuth, isSessions] of [
    [data => data, true],
    [data => Object.assign(data, { row: new Row() }), false],
  ]) {
    const { logIn, run, store } = await site(t, { toAuth })
    const cookie = await logIn()
    await run(
      cookie,
      ({ auth, session }) => void (t.equal(auth === session.data, isSessions), (session.data.seen = true)),
    )
    t.equal(store.inner.load(cookie.slice(4, 26)).data, '{"username":"member","stamp":1,"seen":true}')
  }
  const { logIn, me } = await site(t, { toAuth: () => true })
  t.equal((await me(await logIn())).statusCode, 503)
  await t.rejects(site(t, { identify: false }), /"toAuth".*needs identify/)
})

t.test('the loaded user leaves request.auth with a logout or another login, and reload() asks again', async t => {
  const { db, logIn, run } = await site(t)
  for (const [action, expected] of [
    [session => session.destroy(), [null, {}]],
    [session => session.login({ username: 'other' }), [null, { username: 'other' }]],
    [session => session.reload(), [true, { ...new Row() }]],
    [
      session => (
        (db.before = () => JSON.parse('{')),
        session.reload().catch(error => ((db.before = undefined), error.code))
      ),
      ['AUTH_UNAVAILABLE', { ...new Row() }],
    ],
    [session => ((db.user = undefined), session.reload()), [false, {}]],
  ]) {
    t.strictSame(
      (await run(await logIn(), async request => [await action(request.session), request.auth])).json(),
      expected,
    )
  }
})

t.test('a session that keeps changing is not let in while toAuth refuses it', async t => {
  const { db, logIn, me, store } = await site(t)
  const cookie = await logIn()
  db.user = undefined
  store.inner.save = () => false
  t.strictSame([(await me(cookie)).statusCode, db.calls], [401, 3])
})

t.test('wrong Basic credentials hide a loaded user, and right ones of the same name keep them', async t => {
  const { db, logIn, read, me } = await site(t, {
    setUp: app => app.register(basicAuth, { authenticate: (_name, password) => password === 'right' }),
  })
  const cookie = await logIn()
  t.equal((await me(cookie, { authorization: basic('member', 'wrong') })).statusCode, 401)
  t.equal(await read(cookie, { headers: { authorization: basic('member', 'right') } }), db.user)
  t.strictSame(await read(cookie, { headers: { authorization: basic('other', 'right') } }), { username: 'other' })
})

t.test("the docs' password change ends other sessions and spares its own, at each step", async t => {
  const user = { id: 'member', hash: await hashPassword('old'), stamp: 1 }
  const during = []
  const db = {
    findUser: async () => ({ ...user }),
    async setPassword(_id, _hash, stamp) {
      during.push((await me(cookie)).statusCode)
      user.stamp = stamp
      during.push((await me(cookie)).statusCode)
    },
  }
  const app = createApp(t)
  const { member } = await runBlock('docs/accounts.md', 'user.stamp', { app, db })
  await runBlock('docs/accounts.md', 'db.setPassword', { app, db, member })
  app.get('/me', { preHandler: member }, () => 'in')
  const logIn = async () =>
    cookieOf(await app.inject({ method: 'POST', url: '/login', body: { username: 'member', password: 'old' } }))
  const me = cookie => app.inject({ url: '/me', headers: { cookie } })
  const [cookie, other] = [await logIn(), await logIn()]
  const changed = await app.inject({
    method: 'POST',
    url: '/password',
    headers: { cookie },
    body: { password: 'new password' },
  })
  t.strictSame([during, (await me(cookieOf(changed))).statusCode, (await me(other)).statusCode], [[200, 200], 200, 401])
})

t.test('a write made while reload() asks toAuth is kept, and its outage does not take back a new cookie', async t => {
  const { db, logIn, run, me, store } = await site(t)
  const cookie = await logIn()
  await run(cookie, async ({ session }) => {
    db.before = () => void (session.data.during = true)
    await session.reload()
  })
  t.match(store.inner.load(cookie.slice(4, 26)).data, '"during":true')
  db.before = undefined
  const response = await run(
    cookie,
    ({ session }) => ((db.before = () => JSON.parse('{')), session.confirm().then(() => session.reload())),
  )
  db.before = undefined
  t.strictSame([response.statusCode, (await me(cookieOf(response))).statusCode], [503, 200])
})

t.test('a double-clicked login works when toAuth refuses the old cookie', async t => {
  const { db, logIn, run } = await site(t)
  const [cookie, gate] = [await logIn(), latch()]
  db.user.stamp++
  const click = () =>
    run(cookie, ({ session }) => session.login({ username: 'member', stamp: 2 })).then(response => response.statusCode)
  db.before = gate.wait
  const second = click()
  await gate.reached
  db.before = undefined
  t.equal(await click(), 200)
  gate.open()
  t.equal(await second, 200)
})

t.test('a user can log out while the database is down, and the handler sees none of their data', async t => {
  const { db, logIn, me, run } = await site(t)
  const cookie = await logIn()
  db.before = () => Promise.reject(new Error('down'))
  const response = await run(cookie, async ({ session }) => {
    const [ending, seen] = [session.destroy(), { ...session.data }]
    return ending.then(() => seen)
  })
  db.before = undefined
  t.strictSame([response.json(), cookieOf(response), (await me(cookie)).statusCode], [{}, 'sid=', 401])
})

t.test('request.session inside toAuth is an error that says so', async t => {
  const { app, logIn, me } = await site(t, { toAuth: (_data, request) => request.session.data })
  t.equal((await me(await logIn())).statusCode, 503)
  t.match(app.logs[0], /not ready inside toAuth/)
})

t.test('request.auth is still the loaded user after the second click on confirm()', async t => {
  const { logIn, hold, db } = await site(t)
  const cookie = await logIn()
  const confirm = request => request.session.confirm().then(() => String(request.auth === db.user))
  const clicks = [await hold(cookie, confirm), await hold(cookie, confirm)]
  t.strictSame([(await clicks[0]()).body, (await clicks[1]()).body], ['true', 'true'])
})

t.test("in the docs' login, a password that is changed during its check opens nothing", async t => {
  const user = { id: 1, hash: await hashPassword('old'), stamp: 1 }
  let onRead
  const db = { findUser: async () => (queueMicrotask(() => onRead?.()), { ...user }) }
  const app = createApp(t)
  const { member } = await runBlock('docs/accounts.md', 'user.stamp', { app, db })
  app.get('/me', { preHandler: member }, () => 'in')
  const visit = visitor(app)
  onRead = () => Object.assign(user, { hash: 'changed', stamp: 2 })
  t.equal((await visit.post('/login', { username: 'member', password: 'old' })).statusCode, 200)
  t.equal((await visit('/me')).statusCode, 401)
})

t.test("after a logout by assignment, request.auth is no longer toAuth's user", async t => {
  const { start, run } = await sessionApp(t, { toAuth: data => ({ username: data.username, admin: true }) })
  const response = await run(await start({ username: 'boss' }), async request => {
    delete request.session.data.username
    await request.session.save()
    return { allowed: loggedIn.allows(request) }
  })
  t.strictSame(response.json(), { allowed: false })
})
