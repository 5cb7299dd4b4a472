import { PassThrough, Readable } from 'node:stream'
import formBody from '@fastify/formbody'
import rateLimit from '@fastify/rate-limit'
import { basicAuth } from 'fastify-auth-suite'
import t from 'tap'
import { basic, cookieOf, createApp, listen, loggedIn, sessionApp, setCookies, tick, until } from '../support/app.js'
import { needsHandlerTimeout } from '../support/needs.js'

async function serve(t, handler) {
  const suite = await sessionApp(t, { slow: true, setUp: app => app.get('/it', handler) })
  const url = `${await listen(suite.app)}/it`
  async function get(cookie, signal) {
    const response = await fetch(url, { headers: cookie && { cookie }, signal })
    return { response, cookies: response.headers.getSetCookie().map(line => line.split(';')[0]) }
  }
  return { ...suite, get }
}

const REPLIES = {
  'a stream': () => Readable.from(['body']),
  'a Response': () => new Response('body', { headers: { 'cache-control': 'public', 'set-cookie': 'theme=dark' } }),
  'a hijacked reply': reply => void (reply.hijack(), reply.raw.writeHead(200).end('body')),
}

for (const [name, respond] of Object.entries(REPLIES)) {
  for (const saves of name.includes('hijacked') ? [true] : [true, false]) {
    t.test(`${name} gets the cookie out, ${saves ? 'after' : 'without'} save()`, async t => {
      const { app, get, read } = await serve(t, async (request, reply) => {
        request.auth.username = 'member'
        if (saves) await request.session.save()
        return respond(reply)
      })
      const { response, cookies } = await get()
      t.strictSame([await response.text(), response.headers.get('cache-control')], ['body', 'private'])
      t.equal(cookies.length, name === 'a Response' ? 2 : 1)
      t.strictSame(await read(cookies[0]), { username: 'member' })
      t.strictSame(app.logs, [])
    })
  }
}

const TOO_LATE = {
  'before a hijack': (request, reply) => void ((request.auth.late = true), reply.hijack(), reply.raw.end()),
  'after send': (request, reply) => void (reply.send('body'), (request.auth.late = () => {})),
  'within a stream': request =>
    Readable.from(
      (async function* () {
        yield 'a'
        await tick()
        request.auth.late = true
      })(),
    ),
  'within a stream that the client drops': request => {
    const stream = new PassThrough()
    stream.write('a')
    setImmediate(() => (request.auth.late = true))
    return stream
  },
}

for (const [name, handler] of Object.entries(TOO_LATE)) {
  t.test(`an unsaved change ${name} logs a warning`, async t => {
    const { app, get } = await serve(t, handler)
    const client = new AbortController()
    await get(undefined, client.signal)
    await tick()
    client.abort()
    await until(() => app.logs.length > 0)
    t.match(app.logs, [/too late to be saved.*save\(\)/])
  })
}

t.test('once headers have left, save() still writes a session that exists, and refuses to start one', async t => {
  const { get, start, read } = await serve(t, async (request, reply) => {
    reply.hijack().raw.flushHeaders()
    request.auth.late = true
    reply.raw.end(
      await request.session.save().then(
        () => 'saved',
        error => error.code,
      ),
    )
  })
  const cookie = await start({ username: 'member' })
  t.equal(await (await get(cookie)).response.text(), 'saved')
  t.equal((await read(cookie)).late, true)
  t.equal(await (await get()).response.text(), 'AUTH_SESSION_TOO_LATE')
})

t.test("sessions work with @fastify/formbody, @fastify/rate-limit and an app's error handler", async t => {
  const { app } = await sessionApp(t, {
    async setUp(app) {
      await app.register(formBody)
      await app.register(rateLimit, { max: 2, keyGenerator: request => request.auth?.username ?? request.ip })
      app.setErrorHandler((error, _request, reply) =>
        reply.code(error.statusCode).send(`sorry: ${error.code ?? 'limit'}`),
      )
      app.post('/login', request => request.session.login({ username: request.body.username, form: request.body }))
      app.get('/page', { preHandler: loggedIn }, request => request.auth.form)
    },
  })
  const login = () =>
    app.inject({
      method: 'POST',
      url: '/login',
      headers: { 'content-type': 'application/x-www-form-urlencoded' },
      body: 'username=a+b',
    })
  t.equal((await app.inject('/page')).body, 'sorry: AUTH_UNAUTHORIZED')
  const cookie = cookieOf(await login())
  const limited = await login()
  t.strictSame([limited.statusCode, limited.body, setCookies(limited)], [429, 'sorry: limit', []])
  t.strictSame(
    (await app.inject({ url: '/page', headers: { cookie } })).json(),
    { username: 'a b' },
    'limited by user, apart from the address',
  )
})

t.test("a handlerTimeout's answer gets out while a slow store saves", needsHandlerTimeout, async t => {
  const { app } = await sessionApp(t, {
    slow: true,
    setUp: app =>
      app.get('/slow', { handlerTimeout: 20 }, request => ((request.auth.seen = true), new Promise(() => {}))),
  })
  const response = await fetch(`${await listen(app)}/slow`)
  t.equal((await response.json()).code, 'FST_ERR_HANDLER_TIMEOUT')
})

t.test('a rate limit ahead of basicAuth stops guesses before they are checked', async t => {
  const app = createApp(t)
  let checked = 0
  await app.register(rateLimit, { global: false })
  app.addHook('onRequest', app.rateLimit({ max: 2, timeWindow: '1 minute' }))
  await app.register(basicAuth, { authenticate: () => ++checked < 0 })
  app.get('/', { preHandler: loggedIn }, () => 'ok')
  const guess = async () => (await app.inject({ url: '/', headers: { authorization: basic('a', 'b') } })).statusCode
  t.strictSame([await guess(), await guess(), await guess(), checked], [401, 401, 429, 2])
})
