import t from 'tap'
import { cookieOf, MINUTE, sessionApp, setCookies } from '../../support/app.js'

const SECOND_STEPS = {
  'update()': ({ session }) => session.update(data => void (data.username = data.pending)),
  'login()': ({ session }) => session.login({ username: session.data.pending }),
  assignment: ({ session }) => ((session.data.username = session.data.pending), session.save()),
}

for (const [way, logIn] of Object.entries(SECOND_STEPS)) {
  t.test(`a login by ${way} cannot outrun a lockout`, async t => {
    const { app, start, hold, run } = await sessionApp(t)
    const cookie = await start({ pending: 'member' })
    const late = await hold(cookie, logIn)
    await run(cookie, request => request.session.destroy())
    const response = await late()
    t.strictSame([response.statusCode, setCookies(response), await app.sessions.list('member')], [409, [], []])
  })

  t.test(`a double-clicked login by ${way} works over another user, and keeps nothing of theirs`, async t => {
    const { start, hold, run, read } = await sessionApp(t)
    const cookie = await start({ username: 'admin', admin: true, pending: 'member' })
    const second = await hold(cookie, logIn)
    for (const response of [await run(cookie, logIn), await second()]) {
      t.strictSame(await read(cookieOf(response)), { username: 'member' })
    }
  })
}

t.test('update() does not run on a session that is gone, nor log in past a lockout that rotates', async t => {
  const { start, hold, run, now } = await sessionApp(t)
  let runs = 0
  const expiring = await hold(await start({ pending: 'member' }), request => request.session.update(() => runs++))
  now.advance(30 * MINUTE)
  t.strictSame([(await expiring()).statusCode, runs], [409, 0])
  const cookie = await start({ pending: 'member' })
  const late = await hold(cookie, SECOND_STEPS['update()'])
  await run(cookie, ({ session }) => (delete session.data.pending, session.regenerate()))
  t.equal((await late()).statusCode, 409)
})

t.test('a visitor whose session expires during the password check still logs in', async t => {
  const { start, hold, read, now } = await sessionApp(t)
  const late = await hold(await start({ pending: 'member' }), SECOND_STEPS['login()'])
  now.advance(30 * MINUTE)
  t.equal((await read(cookieOf(await late()))).username, 'member')
})

t.test('a second login while logged in works, unless a logout or a regenerate() came between', async t => {
  const logIn = request => request.session.login({ username: 'member' })
  for (const [between, status] of [
    [[logIn], 200],
    [[logIn, request => request.session.destroy()], 409],
    [[logIn, request => void delete request.auth.username], 409],
    [[request => request.session.regenerate()], 409],
    [[request => request.session.login({ username: 'other' })], 409],
  ]) {
    const { start, hold, run } = await sessionApp(t)
    let cookie = await start({ username: 'member' })
    const second = await hold(cookie, logIn)
    for (const action of between) cookie = cookieOf(await run(cookie, action))
    t.equal((await second()).statusCode, status)
  }
})

t.test('login() after revokeAll() names the right order, and that order works', async t => {
  const { app, start, run, read } = await sessionApp(t)
  const wrong = await run(await start({ username: 'member' }), async ({ session }) => {
    await app.sessions.revokeAll('member')
    await session.login({ username: 'member' })
  })
  t.match(wrong.json(), { statusCode: 409, message: /login\(\) first, then revokeAll\(user, \{ except/ })
  const other = await start({ username: 'member' })
  const right = await run(await start({ username: 'member' }), async ({ session }) => {
    await session.login({ username: 'member' })
    await app.sessions.revokeAll('member', { except: session.id })
  })
  t.strictSame([await read(cookieOf(right)), await read(other)], [{ username: 'member' }, {}])
})

t.test("a visitor's slow login does not undo a login and a logout by assignment that came between", async t => {
  const { start, hold, run, now } = await sessionApp(t)
  const cookie = await start({ pending: 'member' })
  const late = await hold(cookie, SECOND_STEPS['login()'])
  now.advance(1000)
  await run(cookieOf(await run(cookie, SECOND_STEPS['login()'])), ({ auth }) => void delete auth.username)
  t.equal((await late()).statusCode, 409)
})

t.test('regenerate() and login() work on a second click, and again after the first answer was lost', async t => {
  const { start, run, read } = await sessionApp(t, { slow: true })
  const enter = async ({ session }) => {
    await session.regenerate()
    await session.login({ username: 'member' })
  }
  const cookie = await start({ returnTo: '/' })
  const clicks = [...(await Promise.all([run(cookie, enter), run(cookie, enter)])), await run(cookie, enter)]
  for (const click of clicks) t.equal((await read(cookieOf(click))).username, 'member')
})

t.test('the regenerate() of a logout by assignment resolves, and its failure becomes the response', async t => {
  const { start, run, store } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  store.before.save = () => Promise.reject(new Error('down'))
  let outcome
  const response = await run(cookie, async ({ auth, session }) => {
    delete auth.username
    outcome = await session.regenerate().then(() => 'resolved')
  })
  t.strictSame([outcome, response.statusCode], ['resolved', 503])
})
