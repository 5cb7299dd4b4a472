import { AsyncLocalStorage } from 'node:async_hooks'
import { setTimeout } from 'node:timers/promises'
import { anyOf, customAuth, denyByDefault, dispatch, guard } from 'fastify-auth-suite'
import t from 'tap'
import { admin, byHeader, createApp, loggedIn, statusesOf } from '../../../support/app.js'

const handler = () => 'private'
const noHook = async () => {}

const OVERWRITES = {
  'another function': (route, name) => (route[name] = noHook),
  'a longer list': (route, name) => (route[name] = [noHook, noHook]),
  nothing: (route, name) => delete route[name],
  'a weaker guard': (route, name) => (route[name] = loggedIn),
  'an emptied list': (route, name) => route[name].splice(0),
  'nothing, and a new config': (route, name) => Object.assign(route, { [name]: undefined, config: {} }),
}

for (const [name, overwrite] of Object.entries(OVERWRITES)) {
  t.test(`a route's guard holds when an onRoute hook replaces it by ${name}`, async t => {
    for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
      // The mechanism is not awaited, so the route is declared before any plugin of ours has loaded.
      const app = createApp(t).register(customAuth, byHeader)
      app.addHook('onRoute', route => overwrite(route, hook)).get('/', { [hook]: [admin] }, handler)
      for (const method of ['GET', 'HEAD']) t.strictSame(await statusesOf(app, '/', { method }), [401, 403, 200], hook)
    }
  })
}

t.test('an overwritten guard is listed, is not cancelled by public, and needs a mechanism like any other', async t => {
  const app = createApp(t)
  await app.register(denyByDefault)
  app.addHook('onRoute', route => delete route.preHandler)
  app.post('/', { preHandler: admin.named('admin'), config: { public: true } }, handler)
  t.equal((await app.inject({ method: 'POST', url: '/' })).json().code, 'AUTH_NO_MECHANISM')
  t.strictSame(app.routeAccess(), [{ method: 'POST', url: '/', guards: ['admin'], public: false }])
})

t.test('an onRoute hook may widen a guard with anyOf, and may declare an open copy of a route', async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  const member = guard(auth => auth.username === 'member')
  app.addHook('onRoute', function (route) {
    if (route.url !== '/') return
    this.route({ ...route, url: '/open', preHandler: undefined })
    route.preHandler = anyOf(member, anyOf(member, route.preHandler))
  })
  app.post('/', { preHandler: admin }, handler)
  t.strictSame(await statusesOf(app, '/', { method: 'POST' }), [401, 200, 200])
  t.strictSame(await statusesOf(app, '/open', { method: 'POST' }), [200, 200, 200])
})

function memoise(route) {
  const inner = route.handler
  let answer
  route.handler = (request, reply) => (answer ??= inner(request, reply))
}

t.test('a memoised handle() or dispatch() still refuses, and asks an async predicate once', async t => {
  let asked = 0
  const slow = guard(async auth => (asked++, 'username' in auth)).permit(async auth => (asked++, auth.admin === true))
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  app.addHook('onRoute', memoise)
  app.get('/handle', slow.handle(handler)).get('/dispatch', dispatch(slow.handle(handler), admin.handle(handler)))
  for (const url of ['/handle', '/dispatch']) {
    asked = 0
    t.strictSame([(await app.inject({ url, headers: { as: 'admin' } })).body, asked], ['private', 2])
    t.strictSame(await statusesOf(app, url), [401, 403, 200], url)
  }
})

t.test("a predicate may use what a handler's wrapper sets up, and its failure lets no cached answer out", async t => {
  const tenant = new AsyncLocalStorage()
  const guards = [
    loggedIn.permit(async auth => tenant.getStore()?.owner === auth.username),
    loggedIn.permit(auth => tenant.getStore().owner === auth.username),
  ]
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  app.addHook('onRoute', route => {
    const inner = route.handler
    route.handler = (request, reply) => tenant.run({ owner: 'admin' }, inner, request, reply)
    if (route.url === '/cached') memoise(route)
  })
  for (const [n, g] of guards.entries()) app.get(`/${n}`, g.handle(handler))
  app.get('/cached', guards[1].handle(handler))
  for (const url of ['/0', '/1']) t.strictSame(await statusesOf(app, url), [401, 403, 200])
  t.equal((await app.inject({ url: '/cached', headers: { as: 'admin' } })).body, 'private')
  t.strictSame(await statusesOf(app, '/cached'), [401, 500, 500])
})

t.test("a function in a handle()'s place has its answer judged, and that waits for an async guard", async t => {
  let runs = 0
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  app.addHook('onRoute', route => (route.handler = async (_request, reply) => void reply.send(`run ${++runs}`)))
  app.get('/', loggedIn.permit(auth => setTimeout(5, auth.admin === true)).handle(handler))
  t.strictSame([await statusesOf(app, '/'), runs], [[401, 403, 200], 3])
  t.equal((await app.inject({ url: '/', headers: { as: 'admin' } })).body, 'run 4')
})

t.test("a guard that is added to a route's list after the route was declared still runs", async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  const preHandler = [loggedIn]
  app.get('/', { preHandler }, handler)
  preHandler.push(admin)
  t.strictSame(await statusesOf(app, '/'), [401, 403, 200])
})

t.test("a route that borrows another's config does not get its guards", async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  let config
  app.addHook('onRoute', route => (delete route.preHandler, (config ??= route.config)))
  app.post('/', { preHandler: admin }, handler).get('/other', { config }, handler)
  t.strictSame(await statusesOf(app, '/other'), [200, 200, 200])
})

t.test('a refusal carries none of the headers of the cached answer that it replaces', async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  app.addHook('onRequest', async (_request, reply) => void reply.header('x-early', 'kept'))
  app.addHook('onRoute', route => (route.handler = (_request, reply) => void reply.redirect('/signed?secret')))
  const { statusCode, headers } = await app
    .get('/', admin.handle(handler))
    .inject({ url: '/', headers: { as: 'member' } })
  t.strictSame([statusCode, headers.location, headers['x-early']], [403, undefined, 'kept'])
})
