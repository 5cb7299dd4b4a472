import t from 'tap'
import { cookieOf, sessionApp, setCookies } from '../../support/app.js'

const LOGINS = {
  assignment: username => request => void (request.auth.username = username),
  'login()': username => request => request.session.login({ username }),
  'update()': username => request => request.session.update(data => void (data.username = username)),
}

for (const [way, login] of Object.entries(LOGINS)) {
  t.test(`after login by ${way} the old cookie is dead and the cart is kept`, async t => {
    const { start, run, read, now } = await sessionApp(t)
    const before = await start({ cart: ['tea'] })
    const after = cookieOf(await run(before, login('member')))
    t.not(after, before)
    t.strictSame(await read(before), {})
    t.strictSame(await read(after), { cart: ['tea'], username: 'member' })
    now.advance(31_000)
    t.strictSame(await read(before), {})
  })

  t.test(`no right outlives its owner, by ${way}`, async t => {
    const { start, run, read } = await sessionApp(t, { create: () => ({ cart: [] }) })
    const before = await start({ username: 'admin', admin: true, cart: ['tea'] })
    const after = cookieOf(await run(before, login('member')))
    t.strictSame(await read(after), { cart: [], username: 'member' })
    t.strictSame(await read(before), { cart: [] })
  })

  t.test(`a double-clicked login by ${way} logs in both times`, async t => {
    const { start, run, hold, read } = await sessionApp(t)
    const before = await start({ cart: ['tea'] })
    const overlapping = await hold(before, login('member'))
    const first = await run(before, login('member'))
    for (const response of [first, await overlapping()])
      t.strictSame(await read(cookieOf(response)), { cart: ['tea'], username: 'member' })
    t.strictSame(
      await read(cookieOf(await run(before, login('member')))),
      { username: 'member' },
      'a retired cookie too',
    )
  })
}

t.test('login() as someone else keeps nothing but its fields', async t => {
  const { start, run, read } = await sessionApp(t)
  const before = await start({ username: 'admin', admin: true, cart: ['tea'] })
  const response = await run(before, async ({ auth, session }) => {
    auth.cart.push('milk')
    await session.login({ username: 'second-admin', admin: true })
    return auth
  })
  t.strictSame(response.json(), { username: 'second-admin', admin: true })
  t.strictSame(await read(cookieOf(response)), response.json())
})

t.test('regenerate() and a second login rotate the secret, and keep the data', async t => {
  const { start, run, read } = await sessionApp(t)
  for (const rotate of [request => request.session.regenerate(), LOGINS['login()']('member')]) {
    const before = await start({ username: 'member', cart: ['tea'] })
    const after = cookieOf(await run(before, rotate))
    t.strictSame([await read(before), await read(after)], [{}, { username: 'member', cart: ['tea'] }])
  }
})

t.test('for 30 s a request with a retired cookie writes nothing and gets no cookie', async t => {
  const { start, run, read, now, store } = await sessionApp(t)
  const oldest = await start({ cart: ['tea'] })
  const older = cookieOf(await run(oldest, LOGINS.assignment('member')))
  const current = cookieOf(await run(older, request => request.session.regenerate()))
  const write = request => void (request.auth.seen = true)
  store.calls.length = 0
  now.advance(29_999)
  for (const cookie of [oldest, older]) {
    t.strictSame(setCookies(await run(cookie, write)), [])
    const logout = await run(cookie, request => request.session.destroy())
    t.strictSame([logout.statusCode, setCookies(logout)], [409, []], 'its logout is not acknowledged')
  }
  t.equal(store.writes(), 0)
  now.advance(1)
  t.strictSame(await read(cookieOf(await run(older, write))), { seen: true }, 'then it is just unknown')
  t.strictSame(await read(current), { cart: ['tea'], username: 'member' })
})

t.test('an unknown id is never adopted, and the right id with a wrong secret opens nothing', async t => {
  const { start, run, read } = await sessionApp(t)
  const real = await start({ username: 'member' })
  for (const cookie of [`sid=${'a'.repeat(22)}.${'b'.repeat(43)}`, `${real.split('.')[0]}.${'b'.repeat(43)}`]) {
    t.strictSame(await read(cookie), {})
    t.strictSame(setCookies(await run(cookie)), [], 'an unknown cookie is left alone')
    t.not(cookieOf(await run(cookie, LOGINS.assignment('other'))).split('.')[0], cookie.split('.')[0])
  }
  t.strictSame(await read(real), { username: 'member' })
})

t.test('a write after destroy() starts a new session, with nothing of the old', async t => {
  const { start, run, read } = await sessionApp(t, { create: () => ({ cart: [] }) })
  const before = await start({ username: 'member' })
  const response = await run(before, async request => {
    const old = request.auth
    await request.session.destroy()
    old.stale = true
    request.auth.flash = 'Bye'
  })
  t.equal(setCookies(response).length, 1)
  t.not(cookieOf(response).split('.')[0], before.split('.')[0])
  t.strictSame([await read(before), await read(cookieOf(response))], [{ cart: [] }, { cart: [], flash: 'Bye' }])
})

t.test('ids compare as strings, 0 is a user, and null and the empty string are nobody', async t => {
  const { app, start, run } = await sessionApp(t)
  const cookie = await start({ username: 0 })
  t.strictSame(setCookies(await run(cookie, LOGINS.assignment('0'))), [])
  t.equal((await app.sessions.list(0n)).length, 1)
  const anonymous = await start({ username: null })
  t.strictSame(setCookies(await run(anonymous, LOGINS.assignment(''))), [])
  t.match((await run(anonymous, LOGINS.assignment({ id: 1 }))).json().message, /must be a string or a number/)
})

t.test('login() explains its misuse, and logs nobody in', async t => {
  const { run } = await sessionApp(t)
  const noLogin = await sessionApp(t, { identify: false })
  for (const [response, message] of [
    [await noLogin.run(undefined, LOGINS['login()']('member')), /needs the option identify/],
    [await run(undefined, request => request.session.login({ user: 'member' })), /got no user/],
    [await run(undefined, request => request.session.login('member')), /takes an object/],
    [await run(undefined, request => (request.session.username = 'member')), /Cannot add property username/],
    [
      await run(undefined, request => request.session.login({ username: 'a' }, { expiration: 30 })),
      /"expiration" must be/,
    ],
  ]) {
    t.match(response.json(), { statusCode: 500, message })
    t.strictSame(setCookies(response), [])
  }
})

t.test('a new session is stored under the id that the request saw', async t => {
  const { run } = await sessionApp(t)
  const response = await run(undefined, request => ((request.auth.seen = true), request.session.id))
  t.match(cookieOf(response), `sid=${response.body}.`)
})

t.test('logout by assignment wins over a regenerate that came first', async t => {
  const { start, hold, run, read } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  const logout = await hold(cookie, request => void delete request.auth.username)
  const rotated = cookieOf(await run(cookie, request => request.session.regenerate()))
  await logout()
  t.strictSame(await read(rotated), {})
})

t.test('a slow request that updated early does not send the old cookie after a login', async t => {
  const { start, run, now } = await sessionApp(t)
  const cookie = await start({ count: 0 })
  now.advance(120_000)
  const response = await run(cookie, async request => {
    await request.session.update(data => data.count++)
    await run(cookie, LOGINS.assignment('member'))
  })
  t.strictSame(setCookies(response), [])
})

t.test("a logout of the first click's session does not end the second click's", async t => {
  const { start, run, read } = await sessionApp(t)
  const before = await start({ cart: ['tea'] })
  const logIn = async () => cookieOf(await run(before, ({ session }) => session.login({ username: 'member' })))
  const [first, second] = [await logIn(), await logIn()]
  await run(first, ({ session }) => session.destroy())
  t.strictSame([await read(first), await read(second)], [{}, { username: 'member' }])
})
