import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { mock } from 'node:test'
import { FastifyOtelInstrumentation } from '@fastify/otel'
import deepmerge from 'deepmerge'
import Fastify from 'fastify'
import { customAuth, denyByDefault } from 'fastify-auth-suite'
import t from 'tap'
import { admin, byHeader, createApp, loggedIn, statusesOf, tick } from '../../../support/app.js'
import { unannounced } from '../../../support/fastify-copies.js'

const handler = () => 'private'
const boss = admin.named('admin')

/** Replaces `addHook` as a tracer does. */
function trace(app) {
  const { addHook } = app
  app.addHook('onRoute', () => {})
  const wrapped = (name, hook) => (/^(onRequest|preHandler)$/.test(name) ? (...args) => hook(...args) : hook)
  app.addHook = new Proxy(addHook, {
    apply: (inner, scope, [name, hook]) => inner.call(scope, name, wrapped(name, hook)),
  })
}

t.test('an app that does not use this package looks and runs as it would without the import', async t => {
  const look = async create => {
    const app = create()
    const seen = []
    app.addHook('onRoute', options => seen.push(Reflect.ownKeys(options), Reflect.ownKeys(options.config ?? {})))
    app.get('/', { config: { a: 1 } }, request => Reflect.ownKeys(request).map(String))
    const properties = Object.entries(Object.getOwnPropertyDescriptors(app)).map(([name, { value, ...flags }]) => [
      name,
      Object.keys(flags),
      typeof value === 'function' && [value.name, value.length],
    ])
    const answer = (await app.inject().get('/')).body
    const symbols = Object.getOwnPropertySymbols(app).map(String)
    return { seen, properties, symbols, answer, hooks: app.printRoutes({ includeHooks: true }) }
  }
  t.strictSame(await look(Fastify), await look(unannounced()))
})

t.test('the methods of such an app can be mocked, even after another subscriber has looked at it', async t => {
  const look = message => message.fastify
  for (const isLookedAt of [false, true]) {
    if (isLookedAt) subscribe('fastify.initialization', look)
    const app = Fastify()
    unsubscribe('fastify.initialization', look)
    if (isLookedAt) await tick()
    const spies = ['addHook', 'setNotFoundHandler', 'inject'].map(name => mock.method(app, name))
    await app
      .addHook('onRoute', () => {})
      .setNotFoundHandler(handler)
      .inject('/')
    t.strictSame([app.addHook, spies.map(spy => spy.mock.callCount())], [spies[0], [1, 1, 1]])
    mock.restoreAll()
  }
})

t.test("an onRoute hook can deep-merge a guarded route's options", async t => {
  const app = createApp(t)
  await app.register(denyByDefault, { fallback: loggedIn }).register(customAuth, byHeader)
  app.addHook('onRoute', options => Object.assign(options, deepmerge({ config: { audited: true } }, options)))
  app.get('/own', { preHandler: [admin] }, handler).get('/fallback', request => request.routeOptions.config.audited)
  t.strictSame(
    [await statusesOf(app, '/own'), await statusesOf(app, '/fallback')],
    [
      [401, 403, 200],
      [401, 200, 200],
    ],
  )
})

const APPS = {
  'a plain app': t => createApp(t),
  'an app that was made before the import': t => createApp(t, {}, unannounced()),
  'an app that a later subscriber traces'(t) {
    const subscriber = message => trace(message.fastify)
    subscribe('fastify.initialization', subscriber)
    const app = createApp(t)
    unsubscribe('fastify.initialization', subscriber)
    return app
  },
  "an app that a tracer's plugin traces": t =>
    createApp(t).register(Object.assign(async app => trace(app), { [Symbol.for('skip-override')]: true })),
}

for (const [name, create] of Object.entries(APPS)) {
  t.test(`in ${name}, a guard that addHook adds before any plugin of ours counts for denyByDefault`, async t => {
    const app = create(t)
    if (name.includes('plugin')) await app
    app.addHook('preHandler', boss)
    await app.register(denyByDefault).register(customAuth, byHeader)
    await app.register(async scope => {
      await scope.register(denyByDefault, { fallback: loggedIn.named('inner') })
      scope.post('/inner', handler)
    })
    app.post('/outer', handler)
    t.strictSame(await statusesOf(app, '/outer', { method: 'POST' }), [401, 403, 200])
    t.strictSame(
      app.routeAccess().map(({ guards }) => guards),
      [['admin', 'inner'], ['admin']],
    )
  })
}

t.test('a guard is seen under a tracer that comes after our plugins, in the root or in a child scope', async t => {
  const app = createApp(t)
  await app.register(denyByDefault).register(customAuth, byHeader)
  trace(app)
  await app.register(async scope => void scope.addHook('onRequest', boss).post('/one', handler))
  await app.register(async scope => void (trace(scope), scope.addHook('onRequest', boss).post('/two', handler)))
  await app.ready()
  t.strictSame(
    app.routeAccess().map(({ guards }) => guards),
    [['admin'], ['admin']],
  )
})

t.test('in an app that was made before the import, an earlier onRoute hook cannot hide or remove a guard', async t => {
  const app = createApp(t, {}, unannounced())
  app.addHook('onRoute', route => (route.preHandler = async () => {}))
  await app.register(async scope => {
    await scope.register(customAuth, byHeader)
    scope.get('/', { preHandler: admin }, handler)
  })
  t.strictSame(await statusesOf(app, '/'), [401, 403, 200])
})

t.test('the methods of an app that @fastify/otel instruments as it is made can be mocked at once', async t => {
  const tracer = new FastifyOtelInstrumentation({ registerOnInitialization: true })
  const app = Fastify()
  tracer.disable()
  for (const name of ['addHook', 'setNotFoundHandler']) t.doesNotThrow(() => mock.method(app, name))
  mock.restoreAll()
})
