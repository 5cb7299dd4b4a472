import { once } from 'node:events'
import { connect } from 'node:net'
import { join } from 'node:path'
import autoload from '@fastify/autoload'
import cors from '@fastify/cors'
import fastifyStatic from '@fastify/static'
import websocket from '@fastify/websocket'
import { initTRPC, TRPCError } from '@trpc/server'
import { fastifyTRPCPlugin } from '@trpc/server/adapters/fastify'
import {
  anyOf,
  basicAuth,
  bearerToken,
  cookieToken,
  customAuth,
  guard,
  isWebToken,
  loginRedirect,
  requireScopes,
} from 'fastify-auth-suite'
import t from 'tap'
import WebSocket from 'ws'
import { admin, basic, challenges, createApp, listen, loggedIn, MINUTE, sessionApp, tick } from '../../support/app.js'
import { ROOT } from '../../support/processes.js'
import { secret, sign } from '../../support/tokens.js'

const PEOPLE = { visitor: {}, member: { username: 'member' }, admin: { username: 'admin', admin: true } }
const byHeader = {
  authenticate: ({ headers }) => (headers.as === 'outage' ? JSON.parse('{') : structuredClone(PEOPLE[headers.as])),
}

async function site(t, options) {
  const app = createApp(t, options)
  await app.register(customAuth, byHeader)
  const ask = (url, as = '', { headers, ...more } = {}) => app.inject({ url, headers: { as, ...headers }, ...more })
  const statuses = (url, more) =>
    Promise.all(['', 'visitor', 'member', 'admin', 'outage'].map(async as => (await ask(url, as, more)).statusCode))
  return { app, ask, statuses }
}

t.test('protect guards each route of the scope and its children, whenever declared, and no other', async t => {
  const { app, statuses } = await site(t)
  await app.register(async scope => {
    scope.get('/before', () => 'ok')
    await scope.register(async child => child.get('/earlier-child', () => 'ok'))
    t.equal(loggedIn.protect(scope), scope)
    scope.get('/marked', { config: { public: true } }, () => 'ok')
    scope.register(async child => admin.protect(child).get('/admin', () => 'ok'))
    await scope.register(fastifyStatic, { root: ROOT, prefix: '/files' })
  })
  app.get('/outside', () => 'ok')
  for (const url of ['/before', '/earlier-child', '/marked', '/files/package.json']) {
    for (const method of ['GET', 'HEAD']) t.same(await statuses(url, { method }), [401, 401, 200, 200, 503], url)
  }
  t.same(await statuses('/admin'), [401, 401, 403, 200, 503])
  t.same(await statuses('/outside'), Array(5).fill(200))
  t.throws(() => loggedIn.protect(), /takes a Fastify instance/)
})

t.test('its 401 follows every onRequest hook and precedes the body, which a permit still sees', async t => {
  const app = createApp(t)
  const calls = []
  const slow = guard(async auth => (calls.push('identity'), auth.username !== undefined))
  const owner = slow.permit((auth, request) => request.body.owner === auth.username)
  anyOf(
    owner,
    admin.permit((_auth, request) => request.body.owner === 'any'),
  ).protect(app)
  await app.register(customAuth, byHeader)
  app.addHook('preParsing', async () => void calls.push('body'))
  app.post('/', { schema: { body: { type: 'object', required: ['owner'] } } }, () => 'ok')
  const post = async (as, body) => (await app.inject({ method: 'POST', url: '/', headers: { as }, body })).statusCode
  await listen(app)
  t.same([await post('visitor', {}), calls.splice(0)], [401, ['identity']])
  t.same([await post('member', { owner: 'member' }), calls.splice(0)], [200, ['identity', 'body']])
  t.same(
    [await post('member', {}), await post('member', { owner: 'any' }), await post('admin', { owner: 'any' })],
    [400, 403, 200],
  )

  const socket = connect(app.server.address().port, '127.0.0.1')
  t.teardown(() => socket.destroy())
  socket.write('POST / HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: 999\r\n\r\n')
  t.match(String(await once(socket, 'data')), /^HTTP\/1.1 401/, 'no byte of the body was sent')
})

t.test('protect asks an async identity once, and a permit again once there is a body', async t => {
  const { app, ask } = await site(t)
  const calls = []
  const slow = guard(async () => calls.push('identity') > 0).permit(async (_auth, { body }) => calls.push(body?.n) > 0)
  slow.protect(app).post('/', request => slow.require(request))
  app.post('/twice', { onRequest: slow }, () => 'ok')
  await ask('/', 'member', { method: 'POST', body: { n: 1 } })
  t.strictSame(calls.splice(0), ['identity', 1])
  await ask('/twice', 'member', { method: 'POST', body: { n: 2 } })
  t.strictSame(calls.at(-1), 2)
})

for (const order of ['before', 'after']) {
  t.test(`protect covers WebSockets, and lets CORS answer when it comes ${order}`, async t => {
    const { app, ask } = await site(t)
    const origin = 'https://app.example'
    const addPlugins = () => app.register(cors, { origin }).register(websocket)
    if (order === 'before') await addPlugins()
    loggedIn.protect(app)
    if (order === 'after') await addPlugins()
    let runs = 0
    app.all('/all', () => ++runs)
    app.get('/socket', { websocket: true }, (socket, request) => socket.send(request.auth.username))
    const url = `${(await listen(app)).replace('http', 'ws')}/socket`
    const preflight = await ask('/all', '', {
      method: 'OPTIONS',
      headers: { origin, 'access-control-request-method': 'PUT' },
    })
    t.same([preflight.statusCode, runs], [204, 0])
    t.has(await ask('/all', '', { headers: { origin } }), {
      statusCode: 401,
      headers: { 'access-control-allow-origin': origin },
    })
    await t.rejects(once(new WebSocket(url), 'open'), /401/)
    const socket = new WebSocket(url, { headers: { as: 'member' } })
    t.equal(String((await once(socket, 'message'))[0]), 'member')
    socket.terminate()
  })
}

t.test('@fastify/autoload loads a mechanism and a protected scope', async t => {
  const app = createApp(t)
  await app.register(autoload, { dir: join(import.meta.dirname, 'autoloaded'), options: { logLevel: 'warn' } })
  const status = async (url, headers) => (await app.inject({ url, headers })).statusCode
  t.same(
    [await status('/notes'), await status('/notes', { authorization: basic('a', 'b') }), await status('/')],
    [401, 200, 200],
  )
  t.match(app.logs, [/prefix does not limit basicAuth.*app.register\(async scope/])
})

t.test("require gives the auth object, or throws the hook's refusal", async t => {
  const { app, ask, statuses } = await site(t)
  await app.register(bearerToken, { secret })
  app.setErrorHandler((error, _request, reply) => reply.send({ code: error.code }))
  const scoped = requireScopes('notes')
  app.get('/handler', request => admin.require(request))
  app.get('/hook', { preHandler: async request => void admin.require(request) }, () => 'ok')
  app.get('/scoped', request => scoped.require(request))
  app.get(
    '/caught',
    request => t.throws(() => loggedIn.require(request), { statusCode: 401, reason: 'missing' }) && 'ok',
  )
  await app.register(async pages => {
    await pages.register(loginRedirect, { to: '/login' })
    pages.get('/page', request => loggedIn.require(request))
  })
  for (const url of ['/handler', '/hook']) t.same(await statuses(url), [401, 401, 403, 200, 503])
  t.has(await ask('/handler', 'admin'), { body: JSON.stringify(PEOPLE.admin), headers: { 'cache-control': 'private' } })
  t.equal((await ask('/caught')).statusCode, 200, 'a refusal that the app catches leaves the reply alone')
  t.match(challenges(await ask('/scoped', '', { headers: { authorization: `Bearer ${await sign({})}` } })), [
    /insufficient_scope/,
  ])
  t.has(await ask('/page', '', { headers: { accept: 'text/html' } }), {
    statusCode: 303,
    body: '',
    headers: { location: '/login?next=%2Fpage' },
  })
  t.equal((await ask('/page')).statusCode, 401)
  t.throws(() => loggedIn.require({}), /takes Fastify's request/)
})

t.test('require takes an async guard only once it has passed, for this very auth object', async t => {
  const slow = loggedIn.permit(async auth => auth.admin === true)
  const failing = loggedIn.permit(() => Promise.reject(new Error('nobody waits for this')))
  const either = anyOf(slow, loggedIn.named('other'))
  const { app, start } = await sessionApp(t, {
    setUp(app) {
      app.get('/bare', request => slow.require(request))
      app.get('/failing', request => failing.require(request))
      app.get('/passed', { preHandler: slow }, request => slow.named('same').require(request))
      app.get('/either', { preHandler: either }, request => either.require(request))
      app.get('/switched', { preHandler: slow }, request =>
        request.session.login({ username: 'other' }).then(() => slow.require(request)),
      )
      app.get('/replaced', { preHandler: slow }, async request => {
        await request.session.destroy()
        request.auth.username = 'other'
        return slow.require(request)
      })
    },
  })
  const [boss, member] = [await start(PEOPLE.admin), await start(PEOPLE.member)]
  const ask = async (url, cookie) => (await app.inject({ url, headers: { cookie } })).json()
  t.same([await ask('/passed', boss), await ask('/either', member)], [PEOPLE.admin, PEOPLE.member])
  for (const url of ['/bare', '/failing', '/replaced', '/switched'])
    t.match(await ask(url, await start(PEOPLE.admin)), { code: 'AUTH_INVALID_USE', message: /async/ })
})

t.test('a guard that is called by hand names require, and never lets the handler run', async t => {
  const { app, ask } = await site(t)
  const slow = loggedIn.permit(async () => (await tick(), false))
  const hooks = {
    awaited: async (request, reply) => await loggedIn(request, reply),
    silenced: async (request, reply) => await admin(request, reply, () => {}),
    slow: async (request, reply) => await slow(request, reply, () => {}),
    unheeded: (request, reply, done) => admin(request, reply, () => done()),
  }
  for (const [name, preHandler] of Object.entries(hooks)) app.get(`/${name}`, { preHandler }, () => 'secret')
  app.get(
    '/wrapped',
    { preHandler: (request, reply, done) => admin(request, reply, (...args) => done(...args)) },
    () => 'secret',
  )
  for (const name of Object.keys(hooks))
    t.match((await ask(`/${name}`, 'member')).json(), { statusCode: 500, message: /g\.require\(request\)/ })
  t.equal((await ask('/wrapped', 'member')).statusCode, 403, 'a wrapper that passes the error on still works')
})

t.test("require serves tRPC's context", async t => {
  const { app, ask } = await site(t)
  const trpc = initTRPC.create()
  const member = trpc.procedure.use(({ ctx, next }) => {
    try {
      return next({ ctx: { user: loggedIn.require(ctx.request) } })
    } catch (cause) {
      throw new TRPCError({ code: 'UNAUTHORIZED', cause })
    }
  })
  const router = trpc.router({ me: member.query(({ ctx }) => ctx.user.username) })
  await app.register(fastifyTRPCPlugin, { trpcOptions: { router, createContext: ({ req }) => ({ request: req }) } })
  t.same([(await ask('/me', 'member')).json().result.data, (await ask('/me')).statusCode], ['member', 401])
})

t.test("a 401 has a reason, and the log has the guard's name", async t => {
  const logs = []
  const { app, start, run, now } = await sessionApp(t, {
    fastify: { logger: { level: 'info', stream: { write: line => logs.push(JSON.parse(line).guard) } } },
    async setUp(app) {
      await app.register(basicAuth, { authenticate: () => false })
      await app.register(bearerToken, { secret, isRevoked: claims => claims.revoked })
      await app.register(cookieToken, { secret, cookieName: 'token' })
      app.setErrorHandler(error => error.reason)
      app.get('/why', { preHandler: anyOf(loggedIn, guard(isWebToken)).named('anyone') }, () => 'in')
    },
  })
  const [idle, rotated] = [await start(PEOPLE.member), await start(PEOPLE.member)]
  await run(rotated, request => request.session.regenerate())
  const reason = async headers => (await app.inject({ url: '/why', headers })).body
  t.equal(await reason({ cookie: rotated }), 'invalid')
  now.advance(30 * MINUTE)
  for (const [headers, expected] of [
    [{}, 'missing'],
    [{ cookie: await start({ visitor: true }) }, 'missing'],
    [{ cookie: idle }, 'expired'],
    [{ authorization: basic('a', 'b') }, 'invalid'],
    [{ authorization: 'Bearer a.b.c' }, 'invalid'],
    [{ authorization: `Bearer ${await sign({ exp: 1 })}` }, 'expired'],
    [{ authorization: `Bearer ${await sign({ revoked: true })}` }, 'revoked'],
    [{ cookie: `token=${await sign({ exp: 1 })}` }, 'expired'],
  ]) {
    t.equal(await reason(headers), expected)
  }
  t.ok(logs.includes('anyone'))
  t.throws(() => loggedIn.named(), /takes a name/)
})

t.test('a permit waits for the body even when another step follows it', async t => {
  const { app, statuses } = await site(t)
  loggedIn
    .permit((_auth, { body }) => body.ok)
    .and(auth => auth.admin === true)
    .protect(app)
    .post('/', () => 'ok')
  t.same(await statuses('/', { method: 'POST', body: { ok: true } }), [401, 401, 401, 200, 503])
})

t.test("require does not carry an async answer over to a later mechanism's user", async t => {
  const { app, ask } = await site(t)
  const slow = guard(async auth => auth.admin === true)
  app.addHook('onRequest', slow)
  await app.register(customAuth, { authenticate: () => ({ username: 'later' }) })
  app.get('/', request => slow.require(request))
  t.equal((await ask('/', 'admin')).json().code, 'AUTH_INVALID_USE')
})
