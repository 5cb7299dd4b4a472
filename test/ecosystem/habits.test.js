import csrfProtection from '@fastify/csrf-protection'
import formBody from '@fastify/formbody'
import { Authenticator } from '@fastify/passport'
import { basicAuth, bearerToken, cookieToken, session, tokenSigner, tokenVerifier, webToken } from 'fastify-auth-suite'
import OAuth2Strategy from 'passport-oauth2'
import t from 'tap'
import { cookieOf, createApp, listen, refusesToBoot, sessionApp, visitor } from '../support/app.js'
import { runBlock } from '../support/markdown.js'
import { secret, sign } from '../support/tokens.js'

t.test("@fastify/passport keeps an OAuth strategy's state, logs in, flashes and logs out", async t => {
  const provider = createApp(t)
    .register(formBody)
    .post('/token', request => ({ access_token: request.body.code }))
  const base = await listen(provider)
  const settings = {
    authorizationURL: `${base}/authorize`,
    tokenURL: `${base}/token`,
    clientID: 'app',
    state: true,
    pkce: true,
  }
  const strategy = new OAuth2Strategy(settings, (token, _refresh, _profile, done) => done(null, { id: token }))
  const app = createApp(t)
  const { passport } = await runBlock('docs/migration.md', 'secureSession', { app })
  t.type(passport, Authenticator)
  passport.use('oauth', strategy)
  passport.registerUserSerializer(async user => user.id)
  passport.registerUserDeserializer(async id => ({ id }))
  app.get('/cart', request => (request.session.set('cart', 'tea'), 'ok'))
  app.get('/login', { preValidation: passport.authenticate('oauth') }, request => request.flash('info', 'hello'))
  app.get('/keep', { preValidation: passport.authenticate('oauth', { keepSessionInfo: true }) }, () => 'in')
  app.get('/me', (request, reply) => ({
    user: request.user?.id,
    flash: reply.flash('info'),
    data: { ...request.session, flash: undefined },
  }))
  app.get('/logout', request => request.logOut().then(() => 'out'))

  const visit = visitor(app)
  const begin = async () => new URL((await visit('/login')).headers.location).searchParams.get('state')
  await visit('/cart')
  await begin()
  t.equal((await visit('/login?code=member&state=forged')).statusCode, 403)
  const [state, planted] = [await begin(), visit.cookie()]
  t.equal((await visit(`/login?code=member&state=${state}`)).statusCode, 200)
  t.strictSame((await visit('/me')).json(), { user: 'member', flash: ['hello'], data: { passport: 'member' } })
  t.same([(await visit('/me')).json().flash, (await app.sessions.list('member')).length], [[], 1])
  t.equal((await app.inject({ url: '/me', headers: { cookie: planted } })).json().user, undefined)
  t.equal((await visit(`/login?code=other&state=${state}`)).statusCode, 403, 'a state works once')
  await visit('/logout')
  t.strictSame([(await visit('/me')).json(), await app.sessions.list('member')], [{ flash: [], data: {} }, []])
  await visit('/cart')
  await visit(`/keep?code=member&state=${await begin()}`)
  t.strictSame((await visit('/me')).json().data, { cart: 'tea', passport: 'member' })
  t.same(app.logs, [])
})

t.test('@fastify/csrf-protection keeps its secret in the session', async t => {
  const { app } = await sessionApp(t, { setUp: app => runBlock('docs/migration.md', 'csrfProtection', { app }) })
  t.ok(app.hasPlugin(csrfProtection[Symbol.for('plugin-meta')].name))
  app.get('/form', (_request, reply) => reply.generateCsrf())
  app.post('/form', { onRequest: app.csrfProtection }, () => 'ok')
  const [one, other] = [visitor(app), visitor(app)]
  const [token] = [(await one('/form')).body, await other('/form')]
  const post = async visit => (await visit('/form', { method: 'POST', headers: { 'csrf-token': token } })).statusCode
  t.same([await post(one), await post(other)], [200, 403])
})

t.test("what @fastify/session's users write works", async t => {
  const { start, run, read, store } = await sessionApp(t, { create: () => ({ theme: 'light' }) })
  const member = { theme: 'dark', username: 'member', cart: [] }
  const withCallback =
    (method, ...args) =>
    ({ session }, reply) => (session[method](...args, error => reply.send(error ?? 'called')), reply)
  for (const [habit, expected] of [
    [withCallback('destroy'), { theme: 'light' }],
    [withCallback('save'), member],
    [withCallback('reload'), member],
    [withCallback('regenerate'), member],
    [withCallback('regenerate', ['username']), { theme: 'light', username: 'member' }],
    [withCallback('regenerate', ['theme']), { theme: 'dark' }],
    [({ session }) => void session.cart.push(session.get('theme')), { ...member, cart: ['dark'] }],
    [
      ({ session }) => session.set('seen', ['username' in session, 'other' in session, session.other]),
      { ...member, seen: [true, false, undefined] },
    ],
    [
      ({ session }) => session.set('seen', [session.get('constructor'), JSON.stringify(session)]),
      { ...member, seen: [undefined, JSON.stringify(member)] },
    ],
    [({ session }) => void delete session.username, { theme: 'light' }],
  ]) {
    const cookie = await start(member)
    const response = await run(cookie, habit)
    t.strictSame([response.statusCode, await read(cookieOf(response) ?? cookie)], [200, expected])
  }
  t.strictSame(
    (
      await run(undefined, ({ session }) => (session.set('__proto__', { admin: true }), [session.data.admin ?? null]))
    ).json(),
    [null],
  )
  t.match((await run(undefined, ({ session }, reply) => (session.save(() => JSON.parse('{')), reply))).json(), {
    statusCode: 500,
  })
  t.equal((await run(undefined, ({ session }) => JSON.stringify(session), { url: '/skip' })).body, '{}')
  t.equal((await run(undefined, ({ session }) => String(session.user), { url: '/skip' })).body, 'undefined')
  const clicked = await start({ cart: [] })
  for (const click of ['first', 'second']) {
    const response = await run(clicked, ({ session }) =>
      session.regenerate([]).then(() => session.set('username', 'member')),
    )
    t.strictSame(
      await read(cookieOf(response)),
      { theme: 'light', username: 'member' },
      `the ${click} click of Passport's login`,
    )
  }
  store.before.destroy = () => Promise.reject(new Error('down'))
  t.equal((await run(await start(member), withCallback('destroy'))).statusCode, 503)
})

t.test('or it fails, naming the new form', async t => {
  const { start, run } = await sessionApp(t, { setUp: app => app.register(bearerToken, { secret }) })
  const cookie = await start({ username: 'member' })
  for (const [habit, message] of [
    [request => (request.session = null), /session.destroy\(\)/],
    [({ session }) => Object.assign(session, { user: 1 }), /request.session.data/],
    [({ session }) => Object.defineProperty(session, 'user', { value: 1 }), /request.session.data/],
    [({ session }) => session.sessionId, /request.session.id/],
    [({ session }) => session.encryptedSessionId, /request.session.id/],
    [({ session }) => (session.cookie.maxAge = 1), /expiration/],
    [({ session }) => session.options({ maxAge: 1 }), /expiration/],
    [({ session }) => session.touch(), /each request extends/],
    [({ session }) => session.isModified(), /changes are found/],
    [({ session }) => session.isSaved(), /save\(\)/],
    [request => request.sessionStore.destroy('id'), /app.sessions/],
    [request => request.server.decryptSession(), /request.session/],
    [request => request.jwtVerify(), /guard\(isWebToken\)/],
    [request => request.jwtDecode(), /request.auth.token/],
    [(_request, reply) => reply.jwtSign({}), /tokenSigner/],
    [request => request.server.jwt.sign({}), /tokenSigner/],
    [request => request.server.jwt.verify(''), /tokenVerifier/],
  ]) {
    t.match((await run(cookie, habit)).json(), { code: 'AUTH_INVALID_USE', message })
  }
  for (const [plugin, options, message] of [
    [session, { cookieName: 'sid' }, /cookie.name/],
    [session, { identify: false, cookie: { maxAge: 1 } }, /expiration and maxLifetime/],
    [bearerToken, { secret, sign: {} }, /tokenSigner/],
    [bearerToken, { secret, trusted() {} }, /isRevoked/],
    [bearerToken, { secret() {} }, /jwks/],
    [session, { identify: false, cookie: { name: '__Http-a', secure: false } }, /"cookie.secure" must stay on/],
  ]) {
    await refusesToBoot(t, plugin, options, message)
  }
})

t.test("@fastify/jwt's options and callbacks are refused, and a caught refusal is still logged", async t => {
  const [token, verify] = [await sign({ aud: 'api' }), tokenVerifier({ secret })]
  for (const extra of [{ allowedAud: 'reset' }, () => {}])
    await t.rejects(verify(token, extra), /Pass options to tokenVerifier/)
  t.match(await Promise.all([token].map(verify)), [{ aud: 'api' }])
  t.throws(() => tokenSigner({ secret })({}, {}, () => {}), /no callback/)
  const app = createApp(t)
  await app.register(bearerToken, { secret })
  app.get('/', async request =>
    Promise.resolve()
      .then(() => request.jwtVerify())
      .catch(() => 'caught'),
  )
  t.equal((await app.inject('/')).body, 'caught')
  t.match(app.logs, [/jwtVerify.*guard\(isWebToken\)/])
})

t.test('two registrations that cannot divide tokens by issuer get a warning at boot', async t => {
  for (const [plugin, options, issuers, count] of [
    [bearerToken, {}, [undefined, undefined], 1],
    [cookieToken, { cookieName: 't' }, ['a', ['b', 'a']], 1],
    [bearerToken, {}, ['a', undefined], 0],
    [webToken, { getToken() {} }, ['a', 'a'], 0],
  ]) {
    const app = createApp(t)
    for (const issuer of issuers) await app.register(plugin, { ...options, secret, issuer })
    t.equal(app.logs.filter(line => line.includes('for the same issuer')).length, count)
  }
})

t.test('request.session reaches a scope that was made before the plugin was registered', async t => {
  const app = createApp(t)
  await app.register(async scope => scope.decorateRequest('own', 1).get('/', request => request.session.data))
  await app.register(session, { identify: false })
  t.equal((await app.inject('/')).body, '{}')
})

t.test("Fastify's own options of register are taken, and a prefix gets a warning", async t => {
  const app = createApp(t)
  await app.register(session, {
    identify: false,
    prefix: undefined,
    skipOverride: true,
    logLevel: 'warn',
    logSerializers: {},
  })
  await app.register(bearerToken, { secret, prefix: '/' })
  t.same(app.logs, [])
  const warnings = t.capture(process, 'emitWarning')
  await createApp(t, { logger: false }).register(basicAuth, { authenticate: () => true, prefix: '/api' })
  t.match(warnings(), [{ args: [/prefix does not limit basicAuth/] }], 'with the logger off, as a process warning')
})

t.test('a wish that is overruled gets one warning', async t => {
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

for (const [plugin, options] of [
  [session, { identify: false }],
  [cookieToken, { secret, cookieName: 't' }],
]) {
  t.test('trustedOrigins may be a function, which never sees null and whose failure is a 503', async t => {
    const app = createApp(t)
    const answers = {
      'https://yes.example': () => true,
      'https://later.example': async () => true,
      'https://truthy.example': () => 1,
      'https://down.example': () => JSON.parse('{'),
      null: () => true,
    }
    await app.register(plugin, { ...options, csrf: { trustedOrigins: origin => answers[origin]() } })
    app.post('/', () => 'ok')
    const responses = await Promise.all(
      Object.keys(answers).map(origin => app.inject({ method: 'POST', url: '/', headers: { origin } })),
    )
    t.same(
      responses.map(response => response.statusCode),
      [200, 200, 403, 503, 403],
    )
    t.match(responses.at(-1).json(), { code: 'AUTH_CROSS_SITE', message: /Referrer-Policy/ })
  })
}
