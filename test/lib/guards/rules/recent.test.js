import { anyOf, basicAuth, bearerToken, customAuth, guard, isWebToken, loginRedirect } from 'fastify-auth-suite'
import t from 'tap'
import {
  basic,
  challenges,
  cookieOf,
  createApp,
  DAY,
  loggedIn,
  MINUTE,
  sessionApp,
  setCookies,
} from '../../../support/app.js'
import { onEveryStore } from '../../../support/stores.js'
import { secret, sign } from '../../../support/tokens.js'

const recent = anyOf(guard(isWebToken).recent('10m'), loggedIn.recent('10m'))

const remember = request => request.session.login({ username: 'member', cart: [] }, { expiration: '30d' })

const confirm = request => request.session.confirm()

const maxAge = response => /Max-Age=(\d+)/.exec(setCookies(response)[0])?.[1] ?? setCookies(response).length

async function site(t, options) {
  const suite = await sessionApp(t, options)
  await suite.app.register(basicAuth, { authenticate: (_name, password) => password === 'right' })
  await suite.app.register(bearerToken, { secret, now: suite.now })
  await suite.app.register(customAuth, { authenticate: ({ headers }) => (headers.key ? { username: 'robot' } : null) })
  await suite.app.register(loginRedirect, { to: '/login' })
  suite.app.all('/recent', { preHandler: recent }, () => 'in')
  const ask = (headers, method) => suite.app.inject({ url: '/recent', method, headers })
  return { ...suite, ask, outcome: async headers => (await ask(headers)).body.match(/^in$|AUTH_\w+/)[0] }
}

onEveryStore(t, async (t, store) => {
  const { run, read, now, outcome } = await site(t, { store })
  const first = cookieOf(await run(undefined, remember))
  now.advance(10 * MINUTE)
  t.equal(await outcome({ cookie: first }), 'in')
  now.advance(DAY)
  const busy = cookieOf(await run(first, ({ auth, session }) => ((auth.seen = true), session.regenerate())))
  t.equal(await outcome({ cookie: busy }), 'AUTH_LOGIN_TOO_OLD', 'activity is no login')
  const confirmed = await run(busy, confirm)
  t.strictSame(
    [await outcome({ cookie: cookieOf(confirmed) }), maxAge(confirmed)],
    ['in', '2592000'],
    'confirm() keeps "remember me"',
  )
  t.strictSame([await read(busy), await read(cookieOf(confirmed))], [{}, { username: 'member', cart: [], seen: true }])
  t.equal(
    maxAge(await run(cookieOf(confirmed), ({ session }) => session.login({ username: 'member' }))),
    '1800',
    'a second login() drops it',
  )
})

t.test('confirm() needs a user, survives a double click, and cannot undo a logout', async t => {
  const { run, hold, start } = await site(t)
  t.match((await run(await start({ visitor: true }), confirm)).json().message, /needs a logged-in session/)
  for (const [first, expected] of [
    [confirm, [200, '2592000']],
    [({ session }) => session.destroy(), [409, 0]],
  ]) {
    const cookie = cookieOf(await run(undefined, remember))
    const second = await hold(cookie, confirm)
    await run(cookie, first)
    const response = await second()
    t.strictSame([response.statusCode, maxAge(response)], expected)
  }
})

t.test("a token counts by auth_time alone, Basic by this request, and neither borrows a session's login", async t => {
  const { start, now, ask, outcome } = await site(t)
  const stale = await start({ username: 'member' })
  now.advance(11 * MINUTE)
  const [cookie, seconds] = [await start({ username: 'member' }), now() / 1000]
  const bearer = async claims => ({ cookie, authorization: `Bearer ${await sign(claims)}` })
  for (const headers of [
    await bearer({ auth_time: seconds - 600 }),
    ...['', stale, cookie].flatMap(cookie =>
      ['member', 'other'].map(name => ({ cookie, authorization: basic(name, 'right') })),
    ),
  ]) {
    t.equal(await outcome(headers), 'in')
  }
  for (const claims of [
    { auth_time: seconds - 601 },
    { iat: seconds },
    { auth_time: String(seconds) },
    { auth_time: now() },
  ]) {
    t.equal(await outcome(await bearer(claims)), 'AUTH_LOGIN_TOO_OLD')
  }
  t.equal(await outcome({ cookie, key: '1' }), 'AUTH_LOGIN_TOO_OLD')
  t.equal(await outcome({ cookie, authorization: basic('member', 'wrong') }), 'AUTH_UNAUTHORIZED')
  t.equal(challenges(await ask(await bearer({})))[0], 'Bearer error="insufficient_user_authentication", max_age="600"')
  t.notMatch(challenges(await ask({ cookie: stale })).join(), 'insufficient')

  const location = async (cookie, method) => (await ask({ cookie, accept: 'text/html' }, method)).headers.location
  t.strictSame(
    [await location(stale), await location(stale, 'POST'), await location('')],
    ['/login?next=%2Frecent&confirm=1', '/login?confirm=1', '/login?next=%2Frecent'],
  )
  for (const within of [undefined, 600]) t.throws(() => loggedIn.recent(within), { code: 'AUTH_INVALID_OPTION' })
})

t.test(
  'a cookie that is not persistent has a Max-Age only with "remember me", and extensions keep the choice',
  async t => {
    const { run, read, now } = await site(t, { cookie: { name: 'sid', persistent: false }, maxLifetime: '90d' })
    const logins = [
      await run(undefined, ({ session }) => session.login({ username: 'member' })),
      await run(undefined, remember),
    ]
    t.strictSame(logins.map(maxAge), [1, '2592000'])
    now.advance(2 * MINUTE)
    t.strictSame(maxAge(await run(cookieOf(logins[0]))), 1)
    now.advance(2 * DAY)
    t.strictSame(await read(cookieOf(logins[0])), {}, "the server's limit stays")
    const confirmed = await run(cookieOf(logins[1]), confirm)
    now.advance(2 * DAY)
    t.strictSame(maxAge(await run(cookieOf(confirmed))), '2592000')
    t.equal(maxAge(await run(cookieOf(confirmed), ({ session }) => session.destroy())), '0')
    await t.rejects(site(t, { cookie: { name: 'sid', persistent: 'no' } }), /"cookie.persistent" must be true or false/)
  },
)

t.test("another user's password cannot confirm a session", async t => {
  const { start, run, now, outcome } = await site(t)
  const cookie = await start({ username: 'member' })
  now.advance(11 * MINUTE)
  for (const authorization of [basic('other', 'right'), `Bearer ${await sign({ sub: 'other' })}`]) {
    const response = await run(cookie, confirm, { headers: { authorization } })
    t.strictSame([response.statusCode, await outcome({ cookie })], [403, 'AUTH_LOGIN_TOO_OLD'])
  }
})

t.test('of the refusals of anyOf, a login that is too old ranks first, then a 403, then a 401', async t => {
  const [tooOld, forbidden, unknown] = [loggedIn.recent('10m'), loggedIn.permit(() => false), guard(() => false)]
  const { start, run, now } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  now.advance(11 * MINUTE)
  for (const [guards, code] of [
    [[forbidden, tooOld, unknown], 'AUTH_LOGIN_TOO_OLD'],
    [[tooOld, forbidden], 'AUTH_LOGIN_TOO_OLD'],
    [[unknown, tooOld], 'AUTH_LOGIN_TOO_OLD'],
    [[unknown, forbidden, unknown], 'AUTH_FORBIDDEN'],
  ])
    t.equal((await run(cookie, request => anyOf(...guards).require(request))).json().code, code)
})

t.test('a wrong Basic password is no recent login, even for a guard that takes anonymous sessions', async t => {
  const { run } = await site(t)
  const anyone = guard(() => true).recent('10m')
  const status = async password =>
    (await run('', anyone.require, { headers: { authorization: basic('member', password) } })).statusCode
  t.strictSame([await status('right'), await status('wrong')], [200, 401])
})

t.test('an auth object that no mechanism has vouched for is no recent login', async t => {
  const app = createApp(t)
  await app.register(customAuth, { authenticate: () => null })
  app.addHook('onRequest', async request => void (request.auth = { username: 'member' }))
  app.get('/', { preHandler: recent }, () => 'in')
  t.equal((await app.inject('/')).json().code, 'AUTH_LOGIN_TOO_OLD')
})
