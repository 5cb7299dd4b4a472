import { once } from 'node:events'
import websocket from '@fastify/websocket'
import {
  basicAuth,
  bearerToken,
  cookieToken,
  customAuth,
  denyByDefault,
  guard,
  isWebToken,
  rawAuth,
  session,
  webToken,
} from 'fastify-auth-suite'
import { createClient } from 'graphql-ws'
import mercurius from 'mercurius'
import t from 'tap'
import WebSocket from 'ws'
import { basic, createApp, listen, loggedIn, MINUTE, sessionApp, until } from '../../support/app.js'
import { secret, sign } from '../../support/tokens.js'
import { often, socketWith, stage, tokenFor } from '../adapters/stage.js'

const raw = (headers, url = '/socket.io/') => ({ method: 'GET', url, headers: { host: 'app.example', ...headers } })

t.test("rawAuth runs its scope's mechanisms, and no other scope's", async t => {
  const app = createApp(t)
  let inChild
  const inRoot = rawAuth(app)
  await app.register(basicAuth, { authenticate: (_name, password, request) => password === request.hostname })
  await app.register(async scope => {
    await scope.register(webToken, { secret, getToken: request => request.query.token })
    inChild = rawAuth(scope)
  })
  await app.ready()
  const withToken = raw({}, `/?token=${await sign({ sub: 'member' })}`)
  t.equal(guard(isWebToken).require(await inChild(withToken)).token.sub, 'member')
  t.equal((await inRoot(withToken)).auth, null)
  t.strictSame(loggedIn.require(await inChild(raw({ authorization: basic('a', 'app.example') }))), { username: 'a' })
  await t.rejects(loggedIn.run(await inRoot(raw()), t.fail), { statusCode: 401, reason: 'missing' })
})

t.test('rawAuth only reads: it extends and ends nothing, and refuses every write', async t => {
  let isBanned = false
  const { app, start, store, now } = await sessionApp(t, {
    toAuth: data => !isBanned && data,
    setUp: app => app.register(cookieToken, { secret, cookieName: 'token' }),
  })
  const handshake = raw({ cookie: `${await start({ username: 'member' })}; token=stale` })
  const { cookie } = handshake.headers
  now.advance(2 * MINUTE)
  const request = await rawAuth(app)(handshake)
  t.strictSame([request.session.data, await request.session.reload()], [{ username: 'member' }, true])
  for (const write of [
    s => s.save(),
    s => s.destroy(),
    s => s.login({ username: 'a' }),
    s => s.regenerate(),
    s => s.update(() => {}),
  ])
    await t.rejects(write(request.session), /can only read/)
  isBanned = true
  t.equal(loggedIn.allows(await rawAuth(app)(handshake)), false)
  t.strictSame([store.writes(), handshake.headers.cookie], [1, cookie])
})

t.test('rawAuth makes the cross-site check on a GET too', async t => {
  const { app, start } = await sessionApp(t, {
    csrf: { trustedOrigins: ['https://front.example'] },
    setUp: app => app.register(bearerToken, { secret }),
  })
  const cookie = await start({ username: 'member' })
  const ask = headers => rawAuth(app)(raw({ cookie, ...headers }))
  for (const headers of [{ origin: 'https://evil.example' }, { 'sec-fetch-site': 'same-site' }])
    await t.rejects(ask(headers), { statusCode: 403, code: 'AUTH_CROSS_SITE' })
  for (const origin of ['https://front.example', 'https://app.example'])
    t.ok(loggedIn.allows(await ask({ origin })), origin)
  const withToken = await ask({ origin: 'https://evil.example', authorization: `Bearer ${await sign({})}` })
  t.strictSame([isWebToken(withToken.auth), withToken.session.data], [true, {}])
})

t.test('rawAuth adds no route, and its misuse names the fix', async t => {
  const app = createApp(t)
  await app.register(denyByDefault).register(session, { identify: false })
  const authenticate = rawAuth(app)
  await app.ready()
  t.strictSame([app.routeAccess(), app.printRoutes()], [[], '(empty tree)'])
  await t.rejects(authenticate(await authenticate(raw())), /Node's request/)
  t.throws(() => rawAuth({}), /Fastify instance/)
  const bare = createApp(t)
  rawAuth(bare)
  await t.rejects(async () => void (await bare.ready()), /found no mechanism/)
})

t.test("on an upgrade that Fastify has routed, rawAuth's callbacks see what the app's hooks added", async t => {
  const app = createApp(t)
  await app.register(websocket)
  app.decorateRequest('tenant', 'none').addHook('onRequest', async request => void (request.tenant = 'acme'))
  await app.register(customAuth, { authenticate: ({ tenant }) => ({ tenant }) })
  const authenticate = rawAuth(app)
  app.get('/', { websocket: true }, async (socket, request) =>
    socket.send((await authenticate(request.raw)).auth.tenant),
  )
  const socket = new WebSocket((await listen(app)).replace('http', 'ws'))
  t.equal(String(await once(socket, 'message').then(([text]) => text)), 'acme')
  socket.terminate()
})

t.test("rawAuth takes a token, watches it, and leaves Node's request as it was", async t => {
  const s = await stage(t)
  const [authenticate, handshake] = [rawAuth(s.app), raw(await s.logIn())]
  const headers = { ...handshake.headers }
  for (const token of [undefined, null, '', 'Bearer ', 7, ['a']])
    t.equal((await authenticate(handshake, { token })).auth.username, 'member')
  const request = await authenticate(handshake, { token: `bearer ${tokenFor('ann')}` })
  t.strictSame([request.auth, handshake.headers], [{ username: 'ann' }, headers])
  const ends = []
  loggedIn.watch(request, error => ends.push(error.reason), often)
  await s.isQuiet()
  t.strictSame(ends, [])
  s.revoked.add('ann')
  await until(() => ends.length > 0)
  t.strictSame(ends, ['revoked'])
})

t.test("a client of mercurius cannot write a header, and the app's hooks can set and strip one", async t => {
  const ends = []
  const s = await stage(t, async s => {
    const authenticate = rawAuth(s.app)
    s.app.addHook('preHandler', async ({ headers }) => {
      delete headers['x-proxy-user']
      if (headers['x-ticket'] === 'good') headers['x-proxy-user'] = 'ann'
    })
    async function subscribe(_parent, { watch }, { request }) {
      if (watch) loggedIn.watch(request, error => ends.push(error.code), often)
      return s.feed((await authenticate(request.raw)).auth?.username ?? 'nobody')
    }
    const schema = 'type Query { open: String } type Subscription { news(watch: Boolean): String }'
    await s.app.register(mercurius, {
      schema,
      resolvers: { Subscription: { news: { subscribe, resolve: text => text } } },
      subscription: true,
    })
  })
  async function whoIs(headers, connectionParams, watch = false) {
    const client = createClient({ url: `${s.wsUrl}/graphql`, webSocketImpl: socketWith(headers), connectionParams })
    t.teardown(() => client.dispose())
    return (await client.iterate({ query: `subscription { news(watch: ${watch}) }` }).next()).value.data.news
  }
  const [member, claim] = [await s.logIn(), { 'x-proxy-user': 'root' }]
  t.strictSame(
    [await whoIs({}, claim), await whoIs(claim), await whoIs({}, { headers: member })],
    Array(3).fill('nobody'),
  )
  t.equal(await whoIs({ 'x-ticket': 'good' }, claim), 'ann')
  t.equal(await whoIs({}, { ...claim, authorization: `Bearer ${tokenFor('bob')}` }), 'bob')
  t.equal(await whoIs({}, { authorization: { not: 'text' } }), 'nobody')
  t.equal(await whoIs(member, claim, true), 'member')
  await s.logOut()
  await until(() => ends.length > 0)
  t.strictSame(ends, ['AUTH_UNAUTHORIZED'], 'a watch on the routed request')
})

t.test(
  'beside mercurius, a header that is written to a handshake while the session loads does not count either',
  async t => {
    const s = await stage(t, async s => {
      const authenticate = rawAuth(s.app)
      await s.app.register(websocket).register(mercurius, { schema: 'type Query { open: String }' })
      s.app.get('/feed', { websocket: true }, async (socket, { raw }) => {
        const pending = authenticate(raw)
        raw.headers['x-proxy-user'] = 'root'
        socket.send((await pending).auth.username)
      })
    })
    const socket = new WebSocket(`${s.wsUrl}/feed`, { headers: await s.logIn() })
    t.equal(String((await once(socket, 'message'))[0]), 'member')
    socket.terminate()
  },
)

t.test(
  'without mercurius, the mechanisms get a routed handshake itself, with what the app has written to it',
  async t => {
    const s = await stage(t, async s => {
      const authenticate = rawAuth(s.app)
      await s.app.register(websocket)
      s.app.get('/feed', { websocket: true }, async (socket, { raw }) => {
        raw.headers['x-proxy-user'] = 'root'
        const request = await authenticate(raw)
        socket.send(`${request.auth.username} ${request.raw === raw}`)
      })
    })
    const socket = new WebSocket(`${s.wsUrl}/feed`)
    t.equal(String((await once(socket, 'message'))[0]), 'root true')
    socket.terminate()
  },
)

t.test('a token that a page on another site supplies excuses only the user that it proves', async t => {
  const authenticate = rawAuth((await stage(t)).app)
  const [foreign, ambient] = [{ origin: 'https://evil.example' }, { 'x-proxy-user': 'victim' }]
  for (const token of ['junk', tokenFor('ann')])
    await t.rejects(authenticate(raw({ ...foreign, ...ambient }), { token }), { code: 'AUTH_CROSS_SITE' })
  t.equal((await authenticate(raw(foreign), { token: tokenFor('ann') })).auth.username, 'ann')
  t.equal((await authenticate(raw(foreign), { token: 'junk' })).auth, null)
  t.equal((await authenticate(raw({ ...foreign, ...ambient, authorization: 'Bearer sent' }))).auth.username, 'victim')
})

t.test('the handshake of injectWS counts as routed, as a real one does', async t => {
  const seen = []
  const s = await stage(t, async s => {
    const authenticate = rawAuth(s.app)
    await s.app.register(websocket)
    s.app.get('/feed/:id', { websocket: true }, async (_socket, { raw }) =>
      seen.push((await authenticate(raw)).params.id),
    )
  })
  const socket = await s.app.injectWS('/feed/7')
  await until(() => seen.length > 0)
  socket.terminate()
  t.strictSame(seen, ['7'])
})

t.test("rawAuth runs none of the app's hooks, and takes no route's config", async t => {
  const seen = []
  const s = await stage(t, async s => {
    const authenticate = rawAuth(s.app)
    await s.app.register(websocket)
    s.app.addHook('onRequest', async ({ url }) => void (url === '/feed' && seen.push('hook')))
    s.app.get('/feed', { websocket: true, config: { session: false } }, async (socket, { raw }) =>
      socket.send(String((await authenticate(raw)).auth?.username)),
    )
  })
  const socket = new WebSocket(`${s.wsUrl}/feed`, { headers: await s.logIn() })
  t.strictSame([String((await once(socket, 'message'))[0]), seen], ['member', ['hook']])
  socket.terminate()
})

t.test('a cross-site refusal that nobody catches is logged, and ends no process', async t => {
  const { app, serverErrors } = await stage(t)
  void rawAuth(app)(raw({ origin: 'https://evil.example' })).then(() => t.fail('it was let in'))
  await until(() => serverErrors().length > 0)
  t.match(serverErrors(), [/nobody awaited it/])
})
