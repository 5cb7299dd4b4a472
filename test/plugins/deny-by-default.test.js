import { equal, ok } from 'node:assert'
import { once } from 'node:events'
import { createServer } from 'node:http'
import cors from '@fastify/cors'
import fastifyStatic from '@fastify/static'
import websocket from '@fastify/websocket'
import fc from 'fast-check'
import Fastify from 'fastify'
import { anyOf, customAuth, denyByDefault, dispatch, guard, isWebToken, requireScopes } from 'fastify-auth-suite'
import t from 'tap'
import { admin, createApp, loggedIn, refusesToBoot } from '../support/app.js'
import { ROOT } from '../support/processes.js'

const byHeader = { authenticate: ({ headers: { as } }) => ({ username: as, admin: as === 'admin' }) }
const [member, boss] = [loggedIn.named('member'), admin.named('admin')]
const handler = () => 'served'

async function site(t, options, before) {
  const app = createApp(t)
  await before?.(app)
  await app.register(denyByDefault, options)
  await app.register(customAuth, byHeader)
  const status = async (url, as, method) => (await app.inject({ url, method, headers: as && { as } })).statusCode
  return { app, status }
}

t.test('with no fallback, the boot stops and lists each route that has no guard', async t => {
  const { app } = await site(t, {}, app => app.register(websocket))
  app.post('/forgotten', handler)
  app.post('/empty', { preHandler: [] }, handler)
  app.post('/welcome', dispatch(member.handle(handler), handler))
  app.post('/truthy', { config: { public: 'yes' } }, handler)
  app.route({ method: 'GET', url: '/socket', exposeHeadRoute: false, handler: member.handle(handler), wsHandler() {} })
  app.register(async scope => scope.addHook('onResponse', member).post('/late', handler), { prefix: '/child' })
  app.post('/handled', member.handle(handler))
  app.post('/dispatched', dispatch(boss.handle(handler), member.handle(handler)))
  const { code, message } = await app.ready().then(
    () => ({}),
    error => error,
  )
  t.equal(code, 'AUTH_INVALID_USE')
  t.strictSame(message.split('\n  ').slice(1), [
    'POST /forgotten',
    'POST /empty',
    'POST /welcome',
    'POST /truthy',
    'GET /socket',
    'POST /child/late',
  ])
})

t.test('routeAccess lists who may reach what, and requests agree with it', async t => {
  const { app, status } = await site(t, { fallback: member, public: ['/metrics', '/docs/*', '/*'] })
  const shared = { config: { public: true } }
  app.get('/health', shared, handler)
  app.post('/marked', { ...shared, preHandler: boss }, handler)
  app.post('/plain', handler)
  for (const url of ['/metrics', '/metrics/more', '/docs', '/docs/a/:b', '/docs-private']) app.post(url, handler)
  app.post('/any', { onRequest: [anyOf(boss.recent('5m'), requireScopes('a', 'b')), guard(isWebToken)] }, handler)
  app.post('/:page', handler)
  app.register(async scope => {
    scope.post('/hooked', handler)
    scope.addHook('preHandler', boss)
  })
  app.register(async scope => boss.protect(scope).post('/', handler), { prefix: '/protected' })
  t.throws(() => app.routeAccess(), /await app.ready/)
  await app.ready()
  t.strictSame(app.routeAccess()[0], { method: 'POST', url: '/:page', guards: ['member'], public: false })
  t.strictSame(
    app
      .routeAccess()
      .map(route => `${route.method} ${route.url} ${route.public ? 'public' : route.guards.join(' + ')}`),
    [
      'POST /:page member',
      'POST /any anyOf(admin.recent(5m), requireScopes(a, b)) + isWebToken',
      'POST /docs public',
      'POST /docs-private member',
      'POST /docs/a/:b public',
      'GET /health public',
      'HEAD /health public',
      'POST /hooked admin',
      'POST /marked admin',
      'POST /metrics public',
      'POST /metrics/more member',
      'POST /plain member',
      'POST /protected admin',
    ],
  )
  for (const [url, expected] of [
    ['/metrics', [200, 200]],
    ['/plain', [401, 200]],
    ['/marked', [401, 403]],
    ['/protected/', [401, 403]],
    ['/docs%2Fa', [401, 200]],
    ['/docs/../plain', [401, 200]],
    ['/no/such/route', [404, 404]],
  ]) {
    t.strictSame([await status(url, undefined, 'POST'), await status(url, 'member', 'POST')], expected, url)
  }
  t.strictSame(shared, { config: { public: true } })
})

t.test("a fallback's permit sees the body, and an inner registration decides for its scope", async t => {
  const { app, status } = await site(t, { fallback: loggedIn.permit((_auth, request) => request.body?.ok === true) })
  app.post('/outer', handler)
  app.post('/open', { config: { public: true } }, handler)
  await app.register(async scope => {
    await scope.register(denyByDefault, { fallback: boss, public: ['/listed'] })
    scope.post('/inner', handler).post('/listed', handler)
  })
  t.equal(
    (await app.inject({ method: 'POST', url: '/outer', headers: { as: 'member' }, body: { ok: true } })).statusCode,
    200,
  )
  const asked = [['/outer', 'member'], ['/open'], ['/inner', 'member'], ['/inner', 'admin'], ['/listed']]
  t.strictSame(await Promise.all(asked.map(([url, as]) => status(url, as, 'POST'))), [403, 200, 403, 200, 200])
})

t.test('a route that denyByDefault missed is refused, naming the fix', async t => {
  const app = createApp(t)
  app.register(denyByDefault)
  app.get('/missed', { config: { public: true } }, handler)
  t.match((await app.inject('/missed')).json(), {
    statusCode: 500,
    message: /GET \/missed.*await app.register\(denyByDefault\)/,
  })
})

for (const order of ['before', 'after']) {
  t.test(`preflights are answered with @fastify/cors ${order} it, and a missing file is a 404`, async t => {
    const addCors = app => app.register(cors, { origin: ['https://app.example'], strictPreflight: false })
    const { app, status } = await site(t, { public: ['/files/*'] }, order === 'before' ? addCors : undefined)
    if (order === 'after') await addCors(app)
    await app.register(fastifyStatic, { root: ROOT, prefix: '/files' })
    app.put('/notes', { preHandler: member }, handler)
    const headers = { origin: 'https://app.example', 'access-control-request-method': 'PUT' }
    t.equal((await app.inject({ method: 'OPTIONS', url: '/notes', headers })).statusCode, 204)
    t.strictSame([await status('/files/package.json'), await status('/files/none')], [200, 404])
  })
}

t.test("the app's own catch-all for OPTIONS is not opened for CORS's sake", async t => {
  const { app, status } = await site(t, {})
  app.decorateRequest('corsPreflightEnabled', false).options('*', handler)
  t.equal(await status('/any', 'admin', 'OPTIONS'), 401)
})

t.test('bad options fail at boot', async t => {
  await refusesToBoot(t, denyByDefault, { fallback: () => true }, /"fallback" must be a guard/)
  for (const list of ['/docs', ['docs'], [/docs/], ['/*/docs']])
    await refusesToBoot(t, denyByDefault, { public: list }, /"public" must list routes/)
  await refusesToBoot(t, async app => void (await app.register(denyByDefault).register(denyByDefault)), {}, /twice/)
})

// A tree of scopes. Each is a list of steps, in any order, and each registration may or may not be awaited.
const route = fc.record({
  declare: fc.constantFrom('get', 'all', 'route', 'root', 'plugin'),
  guard: fc.constantFrom('none', 'none', 'preHandler', 'handle', 'dispatch with fallback', 'empty list'),
  isPublic: fc.constantFrom(false, false, true),
})
const { steps } = fc.letrec(tie => ({
  steps: fc.array(
    fc.oneof(
      { maxDepth: 3 },
      { weight: 5, arbitrary: fc.record({ route }) },
      { weight: 1, arbitrary: fc.constantFrom({ protect: true }, { hook: true }, { wrapHandlers: true }) },
      { weight: 2, arbitrary: fc.record({ child: tie('steps'), hasPrefix: fc.boolean(), isAwaited: fc.boolean() }) },
    ),
    { maxLength: 4 },
  ),
}))
const tree = fc.record({
  before: steps,
  after: steps,
  isAwaited: fc.boolean(),
  hasFallback: fc.constantFrom(true, true, false),
})

async function grow(scope, steps, routes) {
  for (const step of steps) {
    const number = routes.count++
    if (step.protect) member.protect(scope)
    if (step.hook) scope.addHook('onRequest', member)
    if (step.wrapHandlers) {
      scope.addHook('onRoute', options => {
        const inner = options.handler
        options.handler = (...args) => inner(...args)
      })
    }
    if (step.child) {
      const registered = scope.register(
        child => grow(child, step.child, routes),
        step.hasPrefix ? { prefix: `/p${number}` } : {},
      )
      if (step.isAwaited) await registered
    }
    if (!step.route) continue
    const { declare, guard, isPublic } = step.route
    const options = {
      config: isPublic ? { public: true } : undefined,
      preHandler: guard === 'preHandler' ? member : guard === 'empty list' ? [] : undefined,
      handler:
        guard === 'handle'
          ? member.handle(handler)
          : guard.startsWith('dispatch')
            ? dispatch(boss.handle(handler), handler)
            : handler,
    }
    const url = `/r${number}`
    if (declare === 'route') scope.route({ method: ['GET', 'POST'], url, ...options })
    else if (declare === 'root') scope.register(async child => child.get('/', options), { prefix: url })
    else if (declare === 'plugin')
      scope.register(Object.assign(async same => same.get(url, options), { [Symbol.for('skip-override')]: true }))
    else scope[declare](url, options)
    routes.push({ url: scope.prefix + url, mayBeOpen: isPublic && guard !== 'preHandler' && guard !== 'handle' })
  }
}

t.test('no way of declaring a route serves it open by mistake', async t => {
  const seen = { open: 0, refused: 0, missed: 0, stopped: 0 }
  const property = fc.asyncProperty(tree, async ({ before, after, isAwaited, hasFallback }) => {
    const app = Fastify()
    const routes = Object.assign([], { count: 0 })
    await app.register(customAuth, byHeader)
    await grow(app, before, routes)
    const registered = app.register(denyByDefault, hasFallback ? { fallback: member } : {})
    if (isAwaited) await registered
    await grow(app, after, routes)
    const failure = await app.ready().then(
      () => undefined,
      error => error,
    )
    if (failure) return (seen.stopped++, ok(!hasFallback && /have no guard/.test(failure.message), failure))
    const listed = app.routeAccess()
    for (const { url, mayBeOpen } of routes) {
      for (const [method, path] of [
        ['GET', url],
        ['HEAD', url],
        ['POST', url],
        ['GET', `${url}/`],
        ['HEAD', `${url}/`],
      ]) {
        const { statusCode } = await app.inject({ method, url: path })
        if (statusCode === 200) ok(mayBeOpen, `${method} ${path} was served`)
        if (method !== 'GET' || path !== url) continue
        const entry = listed.find(each => each.method === method && each.url === url)
        if (entry) equal(statusCode, entry.public ? 200 : 401)
        seen[statusCode === 200 ? 'open' : entry ? 'refused' : 'missed']++
      }
    }
    await app.close()
  })
  await t.resolves(fc.assert(property, { seed: 7, numRuns: 300 }))
  t.ok(
    Object.values(seen).every(count => count > 15),
    JSON.stringify(seen),
  )
})

t.test("a parent's guard does not switch off a child's fallback", async t => {
  for (const guardParent of [app => member.protect(app), app => app.addHook('preHandler', member)]) {
    const app = createApp(t)
    await app.register(customAuth, byHeader)
    guardParent(app)
    let list
    await app.register(async scope => {
      await scope.register(denyByDefault, { fallback: boss })
      scope.post('/forgotten', handler).post('/marked', { config: { public: true } }, handler)
      scope.post('/own', { preHandler: member }, handler)
      await scope.register(async inner => void member.protect(inner).post('/inner', handler))
      list = scope.routeAccess
    })
    await app.register(async scope => void (await scope.register(denyByDefault)).post('/plain', handler))
    const status = async url => (await app.inject({ method: 'POST', url, headers: { as: 'member' } })).statusCode
    t.strictSame(
      await Promise.all(['/forgotten', '/marked', '/own', '/inner', '/plain'].map(status)),
      [403, 200, 200, 200, 200],
    )
    t.strictSame(
      list().map(({ url, guards }) => `${url} ${guards}`),
      ['/forgotten member,admin', '/inner member', '/marked member', '/own member'],
    )
  }
})

t.test(
  'a guard that an onRoute hook replaces by its own function still holds, and one that it removes stops the boot',
  async t => {
    const { app, status } = await site(t, {}, app =>
      app.addHook('onRoute', route => (route.preHandler = async () => {})),
    )
    app.get('/', { preHandler: member }, handler)
    t.strictSame([await status('/'), await status('/', 'member')], [401, 200])
    const stripped = await site(t, {}, app => app.addHook('onRoute', route => (route.preHandler = [])))
    await t.rejects(async () => void (await stripped.app.get('/', { preHandler: member }, handler).ready()), /no guard/)
  },
)

t.test("an entry of public may name a method, and 'GET /*' covers HEAD", async t => {
  const { app, status } = await site(t, { fallback: member, public: ['GET /*', 'POST /hooks/*'] })
  app.route({ method: ['GET', 'POST', 'DELETE'], url: '/*', handler })
  app.get('/hooks/log', handler).post('/hooks/pay', handler)
  for (const [line, expected] of Object.entries({
    'GET /a.css': 200,
    'HEAD /a.css': 200,
    'POST /a.css': 401,
    'DELETE /a.css': 401,
    'POST /hooks/pay': 200,
    'GET /hooks/log': 401,
  })) {
    const [method, url] = line.split(' ')
    t.strictSame([await status(url, undefined, method), await status(url, 'member', method)], [expected, 200], line)
  }
  t.strictSame(
    app.routeAccess().flatMap(route => (route.url === '/*' ? `${route.method} ${route.public} ${route.guards}` : [])),
    ['DELETE false member', 'GET true ', 'HEAD true ', 'POST false member'],
  )
  t.strictSame(app.logs, [])
  const strict = await site(t, { public: ['GET /*'] })
  await t.rejects(
    async () => void (await strict.app.route({ method: ['GET', 'PUT'], url: '/*', handler }).ready()),
    /\n {2}PUT \/\*$/,
  )
  for (const entry of ['GTE /*', 'get /*', 'GET', 'GET  /*'])
    await refusesToBoot(t, denyByDefault, { public: [entry] }, /"public" must list routes/)
})

t.test("a '/*' in public that opens a route for writes is reported, unless the app has said so", async t => {
  for (const [listed, route, isReported] of [
    [['/*'], { method: ['GET', 'POST', 'DELETE'] }, true],
    [['/*'], { method: ['GET', 'OPTIONS'] }],
    [['/*', 'POST /*'], { method: 'POST' }],
    [['/*'], { method: 'POST', config: { public: true } }],
    [['/*'], { method: 'POST', preHandler: member }],
    [['/hooks/*'], { method: 'POST', url: '/hooks/*' }],
  ]) {
    const { app } = await site(t, { public: listed })
    await app.route({ url: '/*', handler, ...route }).ready()
    t.strictSame(
      app.logs.map(line => /opens POST, DELETE \/\* .*'GET \/\*'/.test(line)),
      isReported ? [true] : [],
    )
  }
})

t.test("a method that a hook overrides gets its route's decision, unless that route's methods differ", async t => {
  const { app, status } = await site(t, { fallback: member, public: ['GET /mixed'] })
  app.addHook('onRequest', async ({ raw }) => void (raw.method = 'DELETE'))
  for (const url of ['/even', '/mixed']) app.route({ method: ['GET', 'POST'], url, handler })
  t.strictSame([await status('/even'), await status('/even', 'member'), await status('/mixed')], [401, 200, 500])
})

/** Resolves to the routes that the boot's error lists as having no guard. */
const unguarded = app =>
  app.ready().then(
    () => [],
    ({ message }) => message.split('\n  ').slice(1),
  )

t.test("a fallback refuses a stranger before the request's body is read", async t => {
  const { app } = await site(t, { fallback: member })
  app.post('/', handler)
  const status = async as =>
    (await app.inject({ method: 'POST', url: '/', body: '{', headers: { 'content-type': 'application/json', ...as } }))
      .statusCode
  t.strictSame([await status(), await status({ as: 'member' })], [401, 400])
})

t.test("an entry of public covers a prefix's index, and no other route that adds a slash to it", async t => {
  const { app } = await site(t, { public: ['/docs', '/notes'] })
  app.register(async scope => void scope.post('/', handler), { prefix: '/docs' })
  t.strictSame(await unguarded(app.post('/notes/', handler)), ['POST /notes/'])
})

t.test('with @fastify/cors, any route but a catch-all for OPTIONS still needs a guard', async t => {
  const { app } = await site(t, {}, app => app.register(cors))
  t.strictSame(await unguarded(app.post('*', handler).options('/notes', handler)), ['POST *', 'OPTIONS /notes'])
})

t.test("an outer registration's list of public routes opens nothing in a scope that has its own", async t => {
  const { app } = await site(t, { public: ['/inner'] })
  await app.register(async scope => {
    await scope.register(denyByDefault)
    scope.post('/inner', handler)
  })
  t.strictSame(await unguarded(app), ['POST /inner'])
})

t.test('a hook that moves up into the place of a removed guard does not count as a guard', async t => {
  const { app } = await site(t, {}, app => app.addHook('onRoute', route => route.preHandler.shift()))
  t.strictSame(await unguarded(app.post('/', { preHandler: [member, async () => {}] }, handler)), ['POST /'])
})

t.test("a copy of a route that has another handler does not count as having the first one's guard", async t => {
  const { app } = await site(t, {})
  app.addHook('onRoute', function (route) {
    if (route.url === '/') this.route({ ...route, url: '/copy', handler })
  })
  t.strictSame(await unguarded(app.post('/', member.handle(handler))), ['POST /copy'])
})

t.test('after a failed boot, a method with no guard is refused though its route has a public one', async t => {
  const { app } = await site(t, { public: ['GET /notes'] })
  t.strictSame(await unguarded(app.route({ method: ['GET', 'PUT'], url: '/notes', handler })), ['PUT /notes'])
  t.throws(() => app.routeAccess(), { code: 'AUTH_INVALID_USE' })
  // A server of the app's own calls `routing`, whatever became of the boot.
  const server = createServer(app.routing).listen(0, '127.0.0.1')
  t.teardown(() => void server.close().closeAllConnections())
  await once(server, 'listening')
  const response = await fetch(`http://127.0.0.1:${server.address().port}/notes`, { method: 'PUT' })
  t.match([response.status, await response.text()], [500, /failed to boot/])
})
