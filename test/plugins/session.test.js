import fastifyCookie from '@fastify/cookie'
import { memoryStore, session } from 'fastify-auth-suite'
import t from 'tap'
import { cookieOf, createApp, loggedIn, refusesToBoot, sessionApp, setCookies, watchedStore } from '../support/app.js'

async function firstCookie(t, options, inject) {
  const app = createApp(t)
  await app.register(session, { identify: false, ...options })
  app.get('/', request => (request.auth.seen = 'yes'))
  const ask = async () => setCookies(await app.inject({ url: '/', ...inject }))[0]
  return { app, ask, line: await ask() }
}

t.test('the default cookie is __Host-, Secure, HttpOnly and SameSite=Lax, with 384 random bits', async t => {
  const [one, other] = [await firstCookie(t), await firstCookie(t)]
  t.match(one.line, /^__Host-\w{16}=[\w-]{22}\.[\w-]{43}; Max-Age=1800; Path=\/; HttpOnly; Secure; SameSite=Lax$/)
  t.not(one.line.split('=')[0], other.line.split('=')[0])
  t.equal(new Set(`${one.line};${await one.ask()}`.match(/[\w-]{22,43}(?=[.;])/g)).size, 4)
})

t.test('the attributes can be chosen', async t => {
  const cookie = { path: '/app', domain: 'example.com', sameSite: 'none', partitioned: true }
  t.match(
    (await firstCookie(t, { cookie, expiration: '1.5h' })).line,
    /^__Secure-.*Max-Age=5400; Domain=example.com; Path=\/app; HttpOnly; Secure; Partitioned; SameSite=None$/,
  )
  t.match((await firstCookie(t, { cookie: { secure: false } })).line, /^\w{16}=.*HttpOnly; SameSite=Lax$/)
})

t.test('one warning says so if a Secure cookie goes over plain HTTP to another machine', async t => {
  // Only a field of the injected request: nothing is sent anywhere.
  const remote = { remoteAddress: '203.0.113.7' }
  const { app, ask } = await firstCookie(t, {}, remote)
  t.match(await ask(), /Secure/)
  t.match(app.logs, [/plain HTTP/])
  t.equal(app.logs.length, 1)
  t.strictSame((await firstCookie(t)).app.logs, [])
  t.strictSame((await firstCookie(t, {}, { ...remote, headers: { 'x-forwarded-proto': 'https' } })).app.logs, [])
})

for (const order of ['before', 'after', 'in the parent', 'without hook', 'never']) {
  t.test(`@fastify/cookie may be registered ${order}`, async t => {
    const app = createApp(t)
    const options = {
      secret: 'x'.repeat(32),
      parseOptions: { domain: 'leak.example', signed: true },
      hook: order !== 'without hook' && 'onRequest',
    }
    if (order === 'in the parent') app.register(fastifyCookie, options)
    app.register(async scope => {
      if (order === 'before' || order === 'without hook') scope.register(fastifyCookie, options)
      scope.register(session, { identify: false, cookie: { name: 'sid' }, create: () => ({ count: 0 }) })
      if (order === 'after') scope.register(fastifyCookie, options)
      scope.get('/', (request, reply) => {
        reply.setCookie?.('theme', 'dark')
        return ++request.auth.count
      })
    })
    const lines = setCookies(await app.inject('/'))
    const ours = lines.find(line => line.startsWith('sid='))
    // Without its hook, an older @fastify/cookie loses the app's own cookie.
    if (order !== 'without hook') t.equal(lines.length, order === 'never' ? 1 : 2)
    t.notMatch(ours, /leak/)
    t.equal((await app.inject({ url: '/', headers: { cookie: ours.split(';')[0] } })).body, '2')
  })
}

t.test('a route can skip the store', async t => {
  const { run, start, store, read } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  store.calls.length = 0
  t.equal(await read(cookie, { url: '/skip' }), null)
  t.match((await run(cookie, request => request.session.data, { url: '/skip' })).json().message, /session: false/)
  t.strictSame(store.calls, [])
})

t.test("an earlier hook's answer passes through, though no session was loaded", async t => {
  const app = createApp(t)
  app.addHook('onRequest', async (_request, reply) => reply.code(429).send('slow down'))
  await app.register(session, { identify: false })
  const response = await app.inject('/')
  t.equal(response.statusCode, 429)
  t.equal(cookieOf(response), undefined)
})

t.test('bad options fail at boot, naming the option and the fix', async t => {
  const shared = { cart: [] }
  for (const [options, message] of [
    [{ identify: undefined }, /"identify" is required/],
    [{ secret: 'x' }, /"secret" is unknown/],
    ...[1800, '1800', '30 minutes', '0s', '-1m', null, '99999999d'].map(expiration => [
      { expiration },
      /"expiration" must be a positive duration with a unit/,
    ]),
    [{ expiration: '30 min\n' }, /It is "30 min\\n"$/],
    [{ expiration: 1800 }, /It is 1800$/],
    [{ expiration: 's'.repeat(32) }, /It is a text of 32 characters$/],
    [{ expiration: { secret: 'x' } }, /It is of type object$/],
    [{ timeout: '30d', toAuth: data => data }, /'24d' or less. It is "30d"$/],
    [{ maxSize: '64kb' }, /"maxSize" must be a whole number/],
    [{ store: memoryStore() }, /"cookie.name" is required with a store/],
    [{ store: { get() {}, set() {} } }, /"store" must be a SessionStore.*expressStore/],
    [{ store: memoryStore(), cookie: { secure: false } }, /Use 'session'/],
    [{ store: null }, /"store" must be/],
    [{ cookie: 'sid' }, /"cookie" must be an object/],
    [{ cookie: { maxAge: 1 } }, /"cookie.maxAge" is unknown/],
    [{ cookie: { name: 'a b' } }, /"cookie.name" must be a cookie name/],
    [{ cookie: { name: 'a'.repeat(4096) } }, /"cookie.name" must be a cookie name/],
    [{ cookie: { path: '/a;b' } }, /"cookie.path"/],
    [{ cookie: { domain: 'https://example.com' } }, /"cookie.domain"/],
    [{ cookie: { secure: 'auto' } }, /"cookie.secure" must be true or false/],
    [{ cookie: { sameSite: 'none', secure: false } }, /"cookie.secure" must stay on/],
    [{ cookie: { name: '__Host-a', secure: false } }, /"cookie.secure" must stay on/],
    [{ cookie: { name: '__Host-a', path: '/app' } }, /"cookie.path" cannot be set/],
    [{ create: async () => ({}) }, /"create" must return an object/],
    [{ create: () => shared }, /"create" must build a new object/],
    [{ create: () => ({ ...shared }) }, /"create" must build a new object/],
    [{ create: () => ({ greet() {} }) }, /"greet" cannot be stored/],
    [{ create: () => ({ username: 'guest' }) }, /"identify" names a user for a new visitor/],
    [{ identify: async data => data.username }, /must be a string or a number/],
    [{ now: () => new Date() }, /"now" must return milliseconds/],
  ]) {
    await refusesToBoot(t, session, { identify: data => data.username, ...options }, message)
  }
  const misspelt = async app => {
    await app.register(session, { identify: false })
    app.get('/', { config: { session: 'pasive' } }, () => '')
  }
  await refusesToBoot(t, misspelt, {}, /"config.session" must be false or 'passive'/)
})

t.test('request.session reaches a scope that was made before the plugin was registered', async t => {
  const app = createApp(t)
  await app.register(async scope => scope.decorateRequest('own', 1).get('/', request => request.session.data))
  await app.register(session, { identify: false })
  t.equal((await app.inject('/')).body, '{}')
})

t.test('an option that a limit or the browser defeats gets one warning', async t => {
  const origin = 'https://app.example'
  const fetched = { method: 'POST', headers: { origin, 'sec-fetch-site': 'cross-site', 'sec-fetch-mode': 'cors' } }
  const remember = expiration => request => request.session.login({ username: 'member' }, { expiration })
  for (const [options, action, inject, expected] of [
    [{ maxLifetime: '7d' }, remember('30d'), {}, [/remember me.* short/]],
    [{ maxLifetime: '30d' }, remember('30d'), {}, []],
    [{}, remember(), fetched, [/SameSite=Lax.*sameSite to 'none'/]],
    [{ cookie: { name: 'sid', sameSite: 'none' } }, remember(), fetched, []],
  ]) {
    const { app, run } = await sessionApp(t, { csrf: { trustedOrigins: [origin] }, ...options })
    for (let turn = 0; turn < 2; turn++) await run(undefined, action, inject)
    t.match(app.logs, expected)
    t.equal(app.logs.length, expected.length)
  }
})

t.test("sibling sessions on one store do not accept each other's cookies", async t => {
  const app = createApp(t)
  const store = watchedStore()
  const scopes = {}
  for (const name of ['shop', 'staff']) {
    await app.register(async scope => {
      scopes[name] = scope
      await scope.register(session, { identify: data => data.username, store, cookie: { name } })
      scope.get(`/${name}/login`, request =>
        request.session.login({ username: 'member' }).then(() => request.session.id),
      )
      scope.get(`/${name}`, { preHandler: loggedIn }, () => 'ok')
    })
  }
  const login = await app.inject('/shop/login')
  const cookie = cookieOf(login)
  t.equal((await app.inject({ url: '/staff', headers: { cookie: cookie.replace('shop', 'staff') } })).statusCode, 401)
  t.strictSame(await scopes.staff.sessions.list('member'), [])
  t.equal(await scopes.staff.sessions.revoke('member', login.body), false)
  t.equal(await scopes.staff.sessions.revokeAll('member'), 0)
  t.equal((await app.inject({ url: '/shop', headers: { cookie } })).statusCode, 200)
  t.equal(app.sessions, undefined)
})

t.test('a session nested in another fails at boot, in either order', async t => {
  const add = async app => app.register(session, { identify: false })
  const skipOverride = app => app.register(session, { identify: false })
  await refusesToBoot(t, async app => skipOverride(app).register(add), {}, /registered twice.*sibling scopes/)
  await refusesToBoot(t, async app => skipOverride(app.register(add)), {}, /registered twice/)
  await refusesToBoot(t, async app => skipOverride(skipOverride(app)), {}, /registered twice/)
})
