import cors from '@fastify/cors'
import { session } from 'fastify-auth-suite'
import t from 'tap'
import { cookieOf, createApp, loggedIn } from '../../../support/app.js'

const origin = 'https://app.example'

const preflight = (app, url) =>
  app.inject({ method: 'OPTIONS', url, headers: { origin, 'access-control-request-method': 'PUT' } })

for (const hook of ['onRequest', 'preHandler']) {
  for (const corsComes of ['first', 'last', 'last, declining', 'last, continuing', 'never']) {
    t.test(`a preflight under a scope-wide ${hook} guard, when @fastify/cors comes ${corsComes}`, async t => {
      const app = createApp(t)
      let runs = 0
      const options = {
        origin: corsComes.endsWith('declining') ? false : origin,
        preflightContinue: corsComes.endsWith('continuing'),
      }
      if (corsComes === 'first') await app.register(cors, options)
      await app.register(session, { identify: false })
      app.addHook(hook, loggedIn)
      if (corsComes.startsWith('last')) await app.register(cors, options)
      app.put('/put', () => ++runs)
      app.all('/all', () => ++runs)
      app.options('/files/*', () => ++runs)
      app.setNotFoundHandler(() => ++runs)

      const answered = corsComes !== 'never' && options.origin !== false
      for (const url of ['/put', '/all', '/files/a'])
        t.equal((await preflight(app, url)).statusCode, answered ? 204 : 401)
      t.equal(
        (await app.inject({ method: 'PUT', url: '/put', headers: { 'access-control-request-method': 'PUT' } }))
          .statusCode,
        401,
      )
      t.equal(runs, 0, 'no guarded handler ran')
    })
  }
}

t.test('once CORS has declined, a preflight gets no further than the guard', async t => {
  const app = createApp(t)
  let runs = 0
  await app.register(cors, { origin: (_origin, done) => done(null, false) })
  await app.register(session, { identify: false })
  const hooks = [loggedIn, async () => void ++runs]
  app.all('/early', { onRequest: hooks }, () => ++runs)
  app.all('/off', { onRequest: hooks, config: { cors: false } }, () => ++runs)
  app.all('/late', { preHandler: hooks }, () => ++runs)
  for (const url of ['/early', '/off', '/late']) t.equal((await preflight(app, url)).statusCode, 401)
  t.equal(runs, 0)
})

t.test('a trusted front end on another origin logs in and keeps its session', async t => {
  const app = createApp(t)
  await app.register(cors, { origin, credentials: true })
  await app.register(session, {
    identify: data => data.username,
    cookie: { sameSite: 'none' },
    csrf: { trustedOrigins: [origin] },
  })
  app.post('/login', request => request.session.login({ username: 'member' }))
  app.post('/me', { preHandler: loggedIn }, request => request.auth.username)
  const headers = { origin, 'sec-fetch-site': 'cross-site' }
  const cookie = cookieOf(await app.inject({ method: 'POST', url: '/login', headers }))
  const allowed = { 'access-control-allow-origin': origin, 'access-control-allow-credentials': 'true' }
  t.hasStrict(await app.inject({ method: 'POST', url: '/me', headers: { ...headers, cookie } }), {
    body: 'member',
    headers: allowed,
  })
  t.hasStrict(await app.inject({ method: 'POST', url: '/me', headers }), { statusCode: 401, headers: allowed })
})

t.test('a preflight that waits for CORS gets no answer from another hook, nor from a guarded catch-all', async t => {
  const app = createApp(t)
  await app.register(session, { identify: false })
  app.addHook('onRequest', loggedIn)
  app.addHook('onRequest', async (request, reply) => (request.url === '/metrics' ? reply.send('secret') : undefined))
  await app.register(cors, { origin: false })
  app.options('*', { constraints: { host: 'localhost:80' } }, () => 'secret')
  for (const url of ['/metrics', '/other']) t.equal((await preflight(app, url)).json().code, 'AUTH_UNAUTHORIZED')
})

t.test('an approved preflight stays approved when an earlier onSend hook replaces its empty payload', async t => {
  const app = createApp(t)
  app.addHook('onSend', async (_request, _reply, payload) => payload ?? '')
  await app.register(session, { identify: false })
  app.addHook('onRequest', loggedIn)
  await app.register(cors, { origin })
  t.hasStrict(await preflight(app, '/notes'), { statusCode: 204, headers: { 'access-control-allow-origin': origin } })
})

t.test('a preflight that CORS has approved still gets no content from another hook', async t => {
  const app = createApp(t)
  await app.register(session, { identify: false })
  app.addHook('onRequest', loggedIn)
  await app.register(cors, { origin: true, preflightContinue: true })
  app.addHook('onRequest', async (_request, reply) => reply.send('private'))
  const headers = { origin: 'https://app.example', 'access-control-request-method': 'PUT' }
  t.equal((await app.inject({ method: 'OPTIONS', url: '/x', headers })).statusCode, 401)
})

t.test('only an OPTIONS request with both of the headers of a preflight gets past a guard to CORS', async t => {
  const app = createApp(t)
  let runs = 0
  await app.register(session, { identify: false, csrf: false })
  app.addHook('onRequest', loggedIn).addHook('onRequest', async () => void ++runs)
  await app.register(cors, { origin, strictPreflight: false })
  app.all('/notes', () => ++runs)
  const asked = { 'access-control-request-method': 'PUT' }
  for (const [method, headers] of [
    ['PUT', { origin, ...asked }],
    ['OPTIONS', { origin }],
    ['OPTIONS', asked],
  ])
    t.strictSame([(await app.inject({ method, url: '/notes', headers })).statusCode, runs], [401, 0])
  t.strictSame([(await preflight(app, '/notes')).statusCode, runs], [204, 1])
})

t.test('with protect, later hooks run for a preflight only if CORS has origin: false or a later hook', async t => {
  for (const [options, expected] of [
    [{ origin }, 0],
    [{ origin: (_origin, done) => done(null, false) }, 0],
    [{ origin: false }, 1],
    [{ origin, hook: 'preHandler' }, 1],
  ]) {
    const app = createApp(t)
    let runs = 0
    await app.register(session, { identify: false })
    loggedIn.protect(app).addHook('preValidation', async () => void ++runs)
    await app.register(cors, options)
    await preflight(app, '/notes')
    t.strictSame(runs, expected)
  }
})
