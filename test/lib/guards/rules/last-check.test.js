import { customAuth, denyByDefault, guard } from 'fastify-auth-suite'
import t from 'tap'
import { byHeader, createApp, loggedIn, sessionApp, statusesOf } from '../../../support/app.js'

const handler = () => 'in'

/** Each way to put a guard before a route whose own `preHandler` hooks end with `last`. */
const FORMS = {
  onRequest: (scope, g, last) => scope.get('/x', { onRequest: g, preHandler: last }, handler),
  'a list of preHandler hooks': (scope, g, last) => scope.get('/x', { preHandler: [g, last] }, handler),
  addHook: (scope, g, last) => scope.addHook('preHandler', g).addHook('preHandler', last).get('/x', handler),
  protect: (scope, g, last) => g.protect(scope).get('/x', { preHandler: last }, handler),
  'protect, after the route': (scope, g, last) => g.protect(scope.get('/x', { preHandler: last }, handler)),
  'protect, before a preValidation hook': (scope, g, last) =>
    g.protect(scope).get('/x', { preValidation: last }, handler),
  'a guard before a weaker one': (scope, g, last) =>
    scope.get('/x', { preHandler: [g, last, guard(() => true)] }, handler),
  'a protected 404 handler': (scope, g, last) => g.protect(scope).setNotFoundHandler({ preHandler: last }, handler),
  async 'a fallback'(scope, g, last) {
    await scope.register(denyByDefault, { fallback: g })
    scope.get('/x', { preHandler: last }, handler)
  },
}

const CHANGES = {
  nothing: [() => {}, 200],
  destroy: [({ session }) => session.destroy(), 401],
  assignment: [({ auth }) => delete auth.username, 401],
  login: [({ session }) => session.login({ username: 'other' }), 403],
  nested: [({ auth }) => auth.roles.pop(), 403],
}

for (const [form, attach] of Object.entries(FORMS)) {
  t.test(`behind ${form}, no handler runs once a later hook has logged the user out or taken a right`, async t => {
    let asked = 0
    const isEditor = auth => auth.roles?.includes('editor') === true
    const guards = [
      loggedIn.permit(isEditor),
      guard(async auth => (asked++, auth.username !== undefined)).permit(async auth => (asked++, isEditor(auth))),
    ]
    for (const g of guards) {
      const last = async request => void (await CHANGES[request.query.change][0](request))
      const { app, start } = await sessionApp(t, {
        setUp: app => app.register(async scope => void (await attach(scope, g, last)), { prefix: '/in' }),
      })
      for (const [change, [, status]] of Object.entries(CHANGES)) {
        const headers = { cookie: await start({ username: 'member', roles: ['editor'] }) }
        t.equal((await app.inject({ url: '/in/x', query: { change }, headers })).statusCode, status, change)
        if (change === 'nothing' && g === guards[1]) t.equal(asked, 2, 'each async predicate is asked once')
      }
    }
  })
}

t.test("an async permit is asked again if a hook changes a field of another mechanism's object", async t => {
  const app = createApp(t)
  await app.register(customAuth, { authenticate: () => ({ username: 'a', admin: true }) })
  const preHandler = [loggedIn.permit(async auth => auth.admin), async ({ auth }) => void (auth.admin = false)]
  t.equal((await app.get('/', { preHandler }, handler).inject('/')).statusCode, 403)
})

t.test("a guard that is its route's last hook is asked once", async t => {
  const app = createApp(t)
  let asked = 0
  await app.register(customAuth, { authenticate: () => ({}) })
  app.get('/', { preHandler: guard(() => ++asked > 0) }, handler)
  for (const count of [1, 2]) t.strictSame([(await app.inject('/')).body, asked], ['in', count])
})

t.test("an app's hook is never taken for a guard by its name, and a logout during a predicate counts", async t => {
  const authGuard = ({ session }) => session.destroy()
  const leaving = loggedIn.permit((_auth, request) => authGuard(request).then(() => true))
  const { app, start } = await sessionApp(t, {
    setUp: app =>
      app.get('/named', { preHandler: [loggedIn, authGuard] }, handler).get('/during', leaving.handle(handler)),
  })
  for (const url of ['/named', '/during'])
    t.equal((await app.inject({ url, headers: { cookie: await start({ username: 'member' }) } })).statusCode, 401, url)
})

/** An app in which an `onRoute` hook wraps each handler, and the wrapper first calls `before`. */
async function wrappingApp(t, before) {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  app.addHook('onRoute', route => {
    const inner = route.handler
    route.handler = (request, reply) => (before(request), inner(request, reply))
  })
  return app
}

const slowAdmin = loggedIn.permit(async auth => auth.admin === true)

t.test("handle() refuses a user whose right the handler's wrapper has taken away", async t => {
  const app = await wrappingApp(t, ({ auth }) => auth && (auth.admin = false))
  app.get('/', slowAdmin.handle(handler))
  t.strictSame(await statusesOf(app, '/'), [401, 403, 403])
})

t.test("a hook's guard is still checked last on a route whose handle() is behind a wrapper", async t => {
  const app = await wrappingApp(t, () => {})
  app.get('/', { preHandler: [slowAdmin, async ({ auth }) => void (auth.admin = false)] }, loggedIn.handle(handler))
  t.strictSame(await statusesOf(app, '/'), [401, 403, 403])
})
