import cors from '@fastify/cors'
import { basicAuth, customAuth, denyByDefault, dispatch, loginRedirect, session } from 'fastify-auth-suite'
import t from 'tap'
import { admin, basic, byHeader, cookieOf, createApp, loggedIn, messagesOf, sessionApp } from '../../../support/app.js'
import { audit } from '../../../support/events.js'

const handler = () => 'private'
const boss = admin.named('boss')

const ANSWERS = {
  send: reply => reply.send('cached'),
  304: reply => reply.code(304).send(),
  hijack: reply => reply.hijack().raw.end('cached'),
}
const cache = answer => (_request, reply) => void ANSWERS[answer](reply)

const GUARDED = {
  preHandler: scope => scope.get('/x', { preHandler: boss }, handler),
  handle: scope => scope.get('/x', boss.handle(handler)),
  addHook: scope => scope.addHook('preHandler', boss).get('/x', handler),
  protect: scope => boss.protect(scope).get('/x', handler),
  'a not-found handler': scope => scope.setNotFoundHandler({ preHandler: boss }, handler),
  'a not-found handler from handle': scope => scope.setNotFoundHandler(boss.handle(handler)),
  async fallback(scope) {
    await scope.register(denyByDefault, { fallback: boss })
    scope.get('/x', handler)
  },
}

for (const [form, declare] of Object.entries(GUARDED)) {
  t.test(`an answer ahead of a guard in ${form} is reported once, and only if the guard would refuse`, async t => {
    for (const answer of Object.keys(ANSWERS)) {
      for (const place of ['before the mechanism', 'after it', 'preValidation']) {
        const app = createApp(t)
        if (place === 'before the mechanism') app.addHook('onRequest', cache(answer))
        app.register(customAuth, byHeader)
        app.after(() => void app.addHook(place === 'after it' ? 'onRequest' : 'preValidation', cache(answer)))
        await declare(app)
        await app.inject({ url: '/x', headers: { as: 'admin' } })
        t.strictSame(await messagesOf(app), [], `${answer}, ${place}`)
        for (const as of ['member', '', 'member']) await app.inject({ url: '/x?secret=1', headers: { as } })
        const messages = await messagesOf(app)
        t.match([messages.length, messages[0], app.logs[0]], [1, /^GET "?\/x"? .* guard boss.*cache/, /"level":50/])
      }
    }
  })
}

t.test('a guard that passed, an error handler, a redirect, a preflight and sharedCache are not reported', async t => {
  const { app, start } = await sessionApp(t, {
    before: app => app.register(cors, { strictPreflight: false }),
    async setUp(app) {
      const logOut = request => request.session.destroy().then(() => 'out')
      app.get('/hook', { preHandler: loggedIn }, logOut).get('/handle', loggedIn.handle(logOut))
      app.get('/softened', { preHandler: loggedIn, errorHandler: (_e, _r, reply) => reply.code(200).send() }, handler)
      app.get('/moved', { preHandler: loggedIn, onRequest: (_request, reply) => void reply.redirect('/') }, handler)
      app.get('/shared', { preHandler: loggedIn, onRequest: cache('send'), config: { sharedCache: true } }, handler)
      await app.register(async scope => void loggedIn.protect(scope).all('/any', handler))
    },
  })
  const preflight = { origin: 'https://app.example', 'access-control-request-method': 'PUT' }
  for (const [status, url, options] of [
    [200, '/hook', { headers: { cookie: await start({ username: 'one' }) } }],
    [200, '/handle', { headers: { cookie: await start({ username: 'two' }) } }],
    [200, '/softened'],
    [302, '/moved'],
    [200, '/shared'],
    [204, '/any', { method: 'OPTIONS', headers: preflight }],
    [204, '/any', { method: 'OPTIONS' }],
  ])
    t.equal((await app.inject({ url, ...options })).statusCode, status, url)
  t.strictSame(await messagesOf(app), [])
})

t.test('the check asks no predicate once a guard has passed, and survives one that throws', async t => {
  let asked = 0
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  app.get('/', { preHandler: loggedIn.permit(() => ++asked > 0) }, handler)
  app.get('/body', { onRequest: cache('send'), preHandler: loggedIn.permit((_, { body }) => body.ok) }, handler)
  for (const url of ['/', '/body']) await app.inject({ url, headers: { as: 'member' } })
  t.strictSame([await messagesOf(app), asked], [[], 1])
})

t.test("the check reads a member's session without extending it, and accuses nobody in an outage", async t => {
  const { app, start, now, store } = await sessionApp(t, {
    before: app =>
      app.addHook('onRequest', (request, reply, done) => (request.url === '/me' ? reply.send('hit') : done())),
  })
  const headers = { cookie: await start({ username: 'member' }) }
  now.advance(120_000)
  store.calls.length = 0
  await app.inject({ url: '/me', headers })
  t.strictSame([await messagesOf(app), store.calls], [[], ['load']])
  store.load = () => Promise.reject(new Error('down'))
  await app.inject({ url: '/me', headers })
  t.strictSame(await messagesOf(app), ['an authentication mechanism is unavailable'])
})

t.test(
  "under denyByDefault, a not-found handler's 200 to a stranger is reported, unless it is public or guarded",
  async t => {
    const missing = (_request, reply) => reply.code(404).send()
    for (const [args, isReported, options] of [
      [[handler], true],
      [[dispatch(admin.handle(handler), handler)], true],
      [[handler], true, { public: ['/*'] }],
      [[handler], false, { public: ['GET /orders/*'] }],
      [[{ config: { public: true } }, handler], false],
      [[{ preHandler: loggedIn }, handler], false],
      [[loggedIn.handle(handler)], false],
      [[missing], false],
    ]) {
      const app = createApp(t)
      await app.register(denyByDefault, options).register(customAuth, byHeader)
      app.setNotFoundHandler(...args)
      await app.inject({ url: '/orders/1', headers: { as: 'member' } })
      t.strictSame(await messagesOf(app), [], 'a member is no stranger')
      const { statusCode } = await app.inject('/orders/2')
      await app.inject('/orders/3')
      const messages = await messagesOf(app)
      t.equal(messages.length, Number(isReported))
      if (isReported) t.match([statusCode, messages[0]], [200, /"\/orders\/2".*not-found handler.*public: true/])
    }
  },
)

t.test('a public not-found handler does not excuse a hook that answers ahead of it', async t => {
  const app = createApp(t)
  await app.register(denyByDefault).register(customAuth, byHeader)
  await app
    .addHook('onRequest', cache('send'))
    .setNotFoundHandler({ config: { public: true } }, handler)
    .inject('/x')
  t.match(await messagesOf(app), [/denyByDefault covers only routes/])
})

t.test('the check does not say that a cross-site request was refused, when a hook has served it', async t => {
  const { app } = await sessionApp(t, {
    before: app => app.addHook('onRequest', cache('send')),
    setUp: app => app.post('/in', { preHandler: loggedIn }, handler),
  })
  const { types } = audit(t)
  await app.inject({ method: 'POST', url: '/in', headers: { origin: 'https://other.example' } })
  t.match([await messagesOf(app), app.logs.length], [[/ahead of its guard/], 1])
  t.strictSame(types(), [])
})

t.test('an anonymous session is a stranger to the check, unless a Basic password has named it', async t => {
  for (const [fields, authorization, count] of [
    [{ cart: [] }, '', 1],
    [{ cart: [] }, basic('member', 'wrong'), 1],
    [{ cart: [] }, basic('member', 'right'), 0],
    [{ username: 'member' }, '', 0],
  ]) {
    const app = createApp(t)
    await app.register(denyByDefault).register(session, { identify: data => data.username })
    await app.register(basicAuth, { authenticate: (_name, password) => password === 'right' })
    app.setNotFoundHandler(handler)
    app.get('/start', { config: { public: true } }, ({ auth }) => Object.assign(auth, fields))
    await app.inject({ url: '/x', headers: { cookie: cookieOf(await app.inject('/start')), authorization } })
    t.equal((await messagesOf(app)).length, count)
  }
})

t.test('any success ahead of a guard is reported, for each route and method apart', async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  app.addHook('onRequest', ({ query }, reply) => void reply.code(Number(query.status)).send())
  for (const url of ['/a', '/b']) app.all(url, { preHandler: boss }, handler)
  const asked = ['GET /a 206', 'GET /b 204', 'OPTIONS /a 200'].map(line => line.split(' '))
  for (const [method, url, status] of asked) await app.inject({ method, url, query: { status } })
  t.strictSame(
    (await messagesOf(app)).map(message => message.split(' was answered')[0]),
    ['GET /a', 'GET /b', 'OPTIONS /a'],
  )
})

t.test("a parent's hook that answers a stranger under the prefix of a child's denyByDefault is reported", async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  await app
    .addHook('onRequest', cache('send'))
    .register(async scope => scope.register(denyByDefault), { prefix: '/in' })
  await app.inject('/inn')
  t.strictSame(await messagesOf(app), [])
  await app.inject('/in/x')
  t.match(await messagesOf(app), [/"\/in\/x".*denyByDefault covers only routes/])
})

t.test('a redirect to the login page that a hook turns into a success is not reported', async t => {
  const { app } = await sessionApp(t, { setUp: app => app.register(loginRedirect, { to: '/login' }) })
  app.addHook('onSend', async (_request, reply) => void reply.code(200))
  const { statusCode, headers } = await app.inject({ url: '/me', headers: { accept: 'text/html' } })
  t.strictSame([statusCode, headers.location, await messagesOf(app)], [200, '/login?next=%2Fme', []])
})
