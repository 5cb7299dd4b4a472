import { once } from 'node:events'
import { connect } from 'node:net'
import { join } from 'node:path'
import autoload from '@fastify/autoload'
import cors from '@fastify/cors'
import middie from '@fastify/middie'
import fastifyStatic from '@fastify/static'
import websocket from '@fastify/websocket'
import { anyOf, customAuth, guard } from 'fastify-auth-suite'
import t from 'tap'
import WebSocket from 'ws'
import { admin, basic, createApp, listen, loggedIn } from '../../support/app.js'
import { ROOT } from '../../support/processes.js'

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
    for (const method of ['GET', 'HEAD']) t.strictSame(await statuses(url, { method }), [401, 401, 200, 200, 503], url)
  }
  t.strictSame(await statuses('/admin'), [401, 401, 403, 200, 503])
  t.strictSame(await statuses('/outside'), Array(5).fill(200))
  t.throws(() => loggedIn.protect(), /takes a Fastify instance/)
})

t.test("protect's 401 follows every onRequest hook and precedes the body, which a permit still sees", async t => {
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
  t.strictSame([await post('visitor', {}), calls.splice(0)], [401, ['identity']])
  t.strictSame([await post('member', { owner: 'member' }), calls.splice(0)], [200, ['identity', 'body']])
  t.strictSame(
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
    t.strictSame([preflight.statusCode, runs], [204, 0])
    t.hasStrict(await ask('/all', '', { headers: { origin } }), {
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
  t.strictSame(
    [await status('/notes'), await status('/notes', { authorization: basic('a', 'b') }), await status('/')],
    [401, 200, 200],
  )
  t.match(app.logs, [/prefix does not limit basicAuth.*app.register\(async scope/])
})

t.test('a permit waits for the body even when another step follows it', async t => {
  const { app, statuses } = await site(t)
  loggedIn
    .permit((_auth, { body }) => body.ok)
    .and(auth => auth.admin === true)
    .protect(app)
    .post('/', () => 'ok')
  t.strictSame(await statuses('/', { method: 'POST', body: { ok: true } }), [401, 401, 401, 200, 503])
})

t.test('a protect that covers nothing is reported at boot, and one that covers anything is not', async t => {
  const inScope = (declare, options) => app => app.register(async scope => void (await declare(scope)), options)
  const middleware = (_request, _response, next) => next()
  const withMiddie = setUp => app => setUp(app.register(middie))
  for (const [name, setUp, isReported] of [
    ['as a plugin', app => app.register(loggedIn.protect), true],
    ['an empty scope', inScope(scope => loggedIn.protect(scope), { prefix: '/admin' }), true],
    ["as a plugin, beside the root's middleware", withMiddie(app => app.register(loggedIn.protect)), true],
    ['with a prefix, beside middleware', withMiddie(app => app.register(loggedIn.protect, { prefix: '/in' })), true],
    ['the root', app => loggedIn.protect(app)],
    ['an earlier route', inScope(scope => loggedIn.protect(scope.get('/x', () => 'x')))],
    ["a child's route", inScope(scope => loggedIn.protect(scope).register(async child => child.get('/x', () => 'x')))],
    ['a not-found handler', inScope(scope => loggedIn.protect(scope.setNotFoundHandler(() => 'x')))],
    ['later middleware', withMiddie(inScope(scope => loggedIn.protect(scope).use(middleware)))],
    [
      'earlier middleware',
      inScope(async scope => (await scope.register(middie), loggedIn.protect(scope.use(middleware)))),
    ],
  ]) {
    const app = createApp(t)
    setUp(app)
    await app
      .register(customAuth, byHeader)
      .get('/payroll', () => 'private')
      .ready()
    t.strictSame(
      app.logs.map(line => /protect\(\) covers nothing/.test(line)),
      isReported ? [true] : [],
      name,
    )
  }
})
