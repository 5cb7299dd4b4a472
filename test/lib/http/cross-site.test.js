import { once } from 'node:events'
import { connect } from 'node:http2'
import { basicAuth, bearerToken, cookieToken, customAuth, session, webToken } from 'fastify-auth-suite'
import t from 'tap'
import { createApp, listen, refusesToBoot, sessionApp, setCookies } from '../../support/app.js'
import { secret, sign } from '../../support/tokens.js'

const PLUGINS = {
  session: [session, { identify: false }],
  cookieToken: [cookieToken, { secret, cookieName: 'token' }],
  basicAuth: [basicAuth, { authenticate: () => true }],
}
const foreign = { origin: 'https://evil.example', 'sec-fetch-site': 'cross-site' }

async function checkedApp(t, name, csrf, fastify) {
  const app = createApp(t, fastify)
  const [plugin, options] = PLUGINS[name]
  await app.register(plugin, { ...options, csrf })
  app.all('/', () => 'ok')
  app.post('/webhook', { config: { csrf: false } }, () => 'ok')
  const ask = (headers, more) =>
    app.inject({ method: 'POST', url: '/', headers: { host: 'site.example', ...headers }, ...more })
  return { app, ask, status: async (...args) => (await ask(...args)).statusCode }
}

for (const name of Object.keys(PLUGINS)) {
  t.test(`${name} refuses unsafe requests from another site`, async t => {
    const { ask, status } = await checkedApp(t, name)
    for (const [headers, expected] of [
      [{}, 200],
      [{ 'sec-fetch-site': 'same-origin', origin: 'null' }, 200],
      [{ 'sec-fetch-site': 'none' }, 200],
      [{ origin: 'https://site.example' }, 200],
      [{ origin: 'https://site.example', host: 'Site.Example:443' }, 200],
      [{ origin: 'http://[::1]:3000', host: '[::1]:3000' }, 200],
      [foreign, 403],
      [{ 'sec-fetch-site': 'same-site', origin: 'https://site.example' }, 403],
      [{ 'sec-fetch-site': 'cross-site' }, 403],
      ...[
        'null',
        '',
        'https://site.example:8443',
        'https://site.example.evil.example',
        'https://www.site.example',
        'ftp://site.example',
      ].map(origin => [{ origin }, 403]),
    ]) {
      t.equal(await status(headers), expected, JSON.stringify(headers))
    }
    for (const method of ['PUT', 'PATCH', 'DELETE']) t.equal(await status(foreign, { method }), 403)
    for (const method of ['GET', 'HEAD', 'OPTIONS']) t.equal(await status(foreign, { method }), 200)
    t.equal(await status({ ...foreign, upgrade: 'websocket' }, { method: 'GET' }), 403)
    t.match((await ask(foreign)).json(), { code: 'AUTH_CROSS_SITE', message: /csrf\.trustedOrigins/ })
  })

  t.test(`${name} admits a trusted origin, and the check can be turned off`, async t => {
    const { status } = await checkedApp(t, name, { trustedOrigins: ['https://app.example', 'capacitor://localhost'] })
    for (const origin of ['https://app.example', 'capacitor://localhost'])
      t.equal(await status({ ...foreign, origin }), 200)
    t.equal(await status({ ...foreign, origin: 'http://app.example' }), 403)
    t.equal(await status(foreign, { url: '/webhook' }), 200)
    t.equal(await (await checkedApp(t, name, false)).status(foreign), 200)
  })

  t.test(`${name} takes only full origins`, async t => {
    const [plugin, options] = PLUGINS[name]
    for (const origin of [
      'app.example',
      'localhost:3000',
      'https://app.example/',
      'https://app.example/a',
      'https://*.example',
      'https://App.example',
      'https://app.example:443',
      '*',
      'null',
      /app/,
      undefined,
    ]) {
      await refusesToBoot(
        t,
        plugin,
        { ...options, csrf: { trustedOrigins: [origin] } },
        /"csrf.trustedOrigins" must list full origins/,
      )
    }
    await refusesToBoot(t, plugin, { ...options, csrf: 'off' }, /"csrf" must be an object/)
  })
}

t.test('behind a proxy, the forwarded host counts only under trustProxy', async t => {
  const headers = {
    host: 'internal:3000',
    'x-forwarded-host': 'site.example',
    'x-forwarded-proto': 'https',
    origin: 'https://site.example',
  }
  const { status } = await checkedApp(t, 'session', true, { trustProxy: true })
  t.equal(await status(headers), 200)
  t.equal(await status({ ...headers, origin: 'http://site.example' }), 403)
  t.equal(await (await checkedApp(t, 'session')).status(headers), 403)
})

t.test('the check and the session work on HTTP/2', async t => {
  const { app, start } = await sessionApp(t, {
    slow: true,
    fastify: { http2: true },
    setUp: app => app.post('/who', ({ auth }) => ((auth.seen = true), auth.username)),
  })
  const cookie = await start({ username: 'member' })
  const origin = await listen(app)
  const client = connect(origin)
  t.teardown(() => client.destroy())
  const ask = async headers => {
    const stream = client.request({ ':method': 'POST', ':path': '/who', cookie: ['a=1', cookie], ...headers }).end()
    return [(await once(stream, 'response'))[0][':status'], String(Buffer.concat(await stream.toArray()))]
  }
  t.strictSame(await ask({ origin }), [200, 'member'])
  t.match(await ask({ origin: 'https://evil.example' }), [403, /AUTH_CROSS_SITE/])
})

t.test('a cross-site request with a Bearer header passes, but cookies count for nothing and none is set', async t => {
  const { run, start, read, store } = await sessionApp(t, {
    async setUp(app) {
      await app.register(cookieToken, { secret, cookieName: 'token' })
      await app.register(bearerToken, { secret, header: 'x-token' })
    },
  })
  const sid = await start({ username: 'member' })
  const token = await sign({ sub: 'service' })
  const send = (cookie, handler, more) =>
    run(cookie, handler, { method: 'POST', headers: { ...foreign, authorization: 'Bearer any', ...more } })
  store.calls.length = 0
  for (const cookie of [sid, `token=${token}`, 'token=stale']) {
    const response = await send(cookie, (request, reply) => {
      const seen = { ...request.auth }
      request.auth.username = 'forged'
      reply.setTokenCookie(token)
      return seen
    })
    t.strictSame([response.statusCode, response.json(), setCookies(response)], [200, {}, []])
  }
  t.equal((await send(sid, request => request.auth.token.sub, { 'x-token': token })).body, 'service')
  for (const call of [s => s.login({ username: 'forged' }), s => s.destroy()])
    t.equal((await send(sid, request => call(request.session))).statusCode, 409)
  t.strictSame(store.calls, [])
  t.strictSame(await read(sid), { username: 'member' })
})

for (const first of ['session', 'basicAuth']) {
  t.test(`the error page of a cross-site request reads a blank session, when ${first} refuses it`, async t => {
    const { app, start, run, store } = await sessionApp(t, {
      create: () => ({ theme: 'light' }),
      before: app => first === 'basicAuth' && app.register(basicAuth, { authenticate: () => false }),
      setUp: app =>
        app.setErrorHandler((error, { session }) => [error.code, { ...session.data }, (session.data.seen = true)]),
    })
    const cookie = await start({ username: 'member' })
    store.calls.length = 0
    const response = await run(cookie, undefined, { method: 'POST', headers: { 'sec-fetch-site': 'cross-site' } })
    t.strictSame([response.statusCode, response.json()], [403, ['AUTH_CROSS_SITE', { theme: 'light' }, true]])
    t.strictSame([store.calls, setCookies(response), app.logs], [[], [], []])
  })
}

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
    t.strictSame(
      responses.map(response => response.statusCode),
      [200, 200, 403, 503, 403],
    )
    t.match(responses.at(-1).json(), { code: 'AUTH_CROSS_SITE', message: /Referrer-Policy/ })
  })
}

t.test('Origin: file:// is told that it cannot be trusted, in a request and in the option', async t => {
  const { run } = await sessionApp(t)
  t.match(
    (await run('', undefined, { method: 'POST', headers: { origin: 'file://' } })).json().message,
    /every local file/,
  )
  await refusesToBoot(t, session, { identify: false, csrf: { trustedOrigins: ['file://'] } }, /every local file/)
})

t.test('the first refusal that was judged by the Host is explained in the log', async t => {
  const { app, run } = await sessionApp(t)
  const post = headers => run('', undefined, { method: 'POST', headers: { host: 'localhost:3000', ...headers } })
  await post({ origin: 'https://evil.example', 'sec-fetch-site': 'cross-site' })
  t.strictSame(app.logs, [])
  for (const origin of ['http://localhost:5173', 'https://other.example'])
    t.equal((await post({ origin })).statusCode, 403)
  t.equal(app.logs.length, 1)
  t.match(JSON.parse(app.logs[0]), { level: 40, msg: /Origin "http:\/\/localhost:5173".*Host "localhost:3000"/ })
})

t.test('the origin file:// can never be trusted, even by a function that trusts every origin', async t => {
  const { status } = await checkedApp(t, 'session', { trustedOrigins: () => true })
  t.strictSame([await status({ origin: 'file://' }), await status(foreign)], [403, 200])
})

t.test('customAuth and webToken have no cross-site check', async t => {
  const token = await sign({})
  for (const [plugin, options] of [
    [customAuth, { authenticate: () => ({}) }],
    [webToken, { secret, getToken: () => token }],
  ]) {
    const app = createApp(t)
    await app.register(plugin, options)
    app.post('/', request => request.auth !== null)
    t.strictSame((await app.inject({ method: 'POST', url: '/', headers: foreign })).json(), true)
  }
})
