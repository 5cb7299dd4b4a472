import cors from '@fastify/cors'
import Fastify from 'fastify'
import { basicAuth, customAuth, session } from 'fastify-auth-suite'
import { sessionCookie } from 'fastify-auth-suite/testing'
import OlderFastify from 'fastify511'
import t from 'tap'
import {
  admin,
  byHeader,
  challenges,
  cookieOf,
  createApp,
  listen,
  loggedIn,
  statusesOf,
  watchedStore,
} from '../../../support/app.js'
import { unannounced } from '../../../support/fastify-copies.js'

const handler = () => 'private'
const missingFile = (_request, reply) => reply.callNotFound()
const slowAdmin = loggedIn.permit(async auth => auth.admin === true)
const sessionOptions = name => ({ identify: data => data.username, cookie: { name } })

const GUARDED = {
  protect: (scope, g) => g.protect(scope).setNotFoundHandler(handler),
  'a later protect': (scope, g) => g.protect(scope.setNotFoundHandler(handler)),
  "the scope's onRequest hook": (scope, g) => scope.addHook('onRequest', g).setNotFoundHandler(handler),
  "the scope's preHandler hook": (scope, g) => scope.addHook('preHandler', g).setNotFoundHandler(handler),
  'its own preValidation hook': (scope, g) => scope.setNotFoundHandler({ preValidation: [g] }, handler),
  'its own preHandler hook': (scope, g) => scope.setNotFoundHandler({ preHandler: g }, handler),
  handle: (scope, g) => scope.setNotFoundHandler(g.handle(handler)),
}

for (const [release, create] of Object.entries({ 'this Fastify': Fastify, 'Fastify 5.11': OlderFastify })) {
  for (const [form, declare] of Object.entries(GUARDED)) {
    t.test(`on ${release}, a not-found handler behind ${form} holds however a request reaches it`, async t => {
      for (const [prefix, isMechanismInside, g] of [
        ['', false, admin],
        ['', true, slowAdmin],
        ['/in', false, slowAdmin],
        ['/in', true, admin],
      ]) {
        const app = createApp(t, {}, create)
        if (!isMechanismInside) app.register(customAuth, byHeader)
        const site = async outer => {
          await outer.get('/files/*', missingFile).register(async scope => {
            if (isMechanismInside) await scope.register(customAuth, byHeader)
            declare(scope, g)
          })
        }
        await app.register(site, { prefix })
        for (const url of [`${prefix}/page`, `${prefix}/files/gone`])
          t.strictSame(await statusesOf(app, url), [401, 403, 200], url)
        const malformed = await fetch(`${await listen(app)}${prefix}/50%`, { method: 'DELETE' })
        t.strictSame([malformed.status, (await malformed.json()).code, app.logs], [400, 'FST_ERR_BAD_URL', []])
      }
    })
  }

  t.test(`on ${release}, a not-found handler gets its scope's session, saves it, and sends its challenge`, async t => {
    const app = createApp(t, {}, create).get('/files/*', missingFile)
    await app.register(async pages => {
      await pages.register(session, sessionOptions('sid')).register(basicAuth, { authenticate: () => false })
      pages.setNotFoundHandler(async (request, reply) => {
        request.session.data.misses = (request.session.data.misses ?? 0) + 1
        reply.code(request.query.status ?? 404).send({ isIn: loggedIn.allows(request), ...request.auth })
        return reply
      })
    })
    const headers = { cookie: await sessionCookie(app, { username: 'member' }) }
    for (const misses of [1, 2])
      t.strictSame((await app.inject({ url: '/files/x', headers })).json(), { isIn: true, username: 'member', misses })
    const stranger = await app.inject('/files/x?status=401')
    t.match([stranger.json(), cookieOf(stranger), challenges(stranger)], [{ isIn: false }, /^sid=/, [/^Basic/]])
  })

  t.test(
    `on ${release}, a user of a sibling scope is a stranger to the not-found handler, and loses no write`,
    async t => {
      for (const addMechanism of [
        scope => scope.register(customAuth, byHeader),
        scope => scope.register(session, sessionOptions('staff')),
      ]) {
        const app = createApp(t, {}, create)
        await app.register(async shop => {
          await shop.register(session, sessionOptions('shop'))
          shop.get('/gone', { preHandler: loggedIn }, ({ auth }, reply) => ((auth.seen = true), reply.callNotFound()))
          shop.get('/data', ({ auth }) => auth)
        })
        await app.register(async staff => {
          await addMechanism(staff)
          loggedIn.protect(staff).setNotFoundHandler(handler)
        })
        const headers = { cookie: await sessionCookie(app, { username: 'customer' }, 'shop') }
        t.equal((await app.inject({ url: '/gone', headers })).statusCode, 401)
        t.equal((await app.inject({ url: '/data', headers })).json().seen, true)
      }
    },
  )

  t.test(`on ${release}, an error handler can still hide a refusal behind callNotFound`, async t => {
    const app = createApp(t, {}, create)
    await app.register(customAuth, byHeader)
    app.addHook('onRequest', admin).get('/', handler)
    app.setErrorHandler((_error, _request, reply) => reply.callNotFound())
    app.setNotFoundHandler((_request, reply) => reply.code(404).send())
    t.strictSame(await statusesOf(app, '/'), [404, 404, 200])
  })

  t.test(
    `on ${release}, a request that a guard has just refused gets no page from a not-found handler behind it`,
    async t => {
      for (const declare of Object.values(GUARDED)) {
        const app = createApp(t, {}, create)
        await app.register(customAuth, byHeader)
        app.get(
          '/hook',
          { preHandler: admin, errorHandler: (_error, _request, reply) => void reply.code(200).callNotFound() },
          handler,
        )
        app.get('/caught', (request, reply) => admin.run(request, handler).catch(() => (reply.callNotFound(), reply)))
        await app.register(async scope => void declare(scope, admin))
        for (const url of ['/hook', '/caught']) t.strictSame(await statusesOf(app, url), [401, 403, 200], url)
      }
    },
  )

  t.test(
    `on ${release}, a child scope's user passes a parent's not-found handler only by a guard that both share`,
    async t => {
      for (const [declare, status] of [
        [GUARDED['its own preHandler hook'], 401],
        [GUARDED.handle, 401],
        [GUARDED.protect, 200],
      ]) {
        const app = createApp(t, {}, create)
        await app.register(session, sessionOptions('sid'))
        declare(app, loggedIn)
        await app.register(async shop => void shop.register(customAuth, byHeader).get('/shop/*', missingFile))
        t.equal((await app.inject({ url: '/shop/gone', headers: { as: 'member' } })).statusCode, status)
      }
    },
  )

  t.test(
    `on ${release}, a route that skips the session and forgets to return its reply still reaches the handler`,
    async t => {
      const app = createApp(t, {}, create)
      await app.register(session, { ...sessionOptions('sid'), store: watchedStore({ slow: true }) })
      app.get('/files/*', { config: { session: false } }, async (_request, reply) => void reply.callNotFound())
      await app.register(
        async pages => void pages.addHook('onRequest', slowAdmin).setNotFoundHandler(({ session }) => session.data),
      )
      const headers = { cookie: await sessionCookie(app, { username: 'boss', admin: true }) }
      t.strictSame((await app.inject({ url: '/files/gone', headers })).json(), { username: 'boss', admin: true })
      t.equal((await app.inject('/files/gone')).statusCode, 401)
    },
  )
}

t.test(
  'on Fastify 5.11, the boot stops only for a guarded not-found handler that was set before the import',
  async t => {
    const boot = async setUp => {
      const app = createApp(t, {}, unannounced('fastify511'))
      await setUp(app)
      return app.register(customAuth, byHeader).ready()
    }
    const tooEarly = { code: 'AUTH_INVALID_USE', message: /Upgrade to Fastify 5\.12\.3/ }
    const inChild = app => app.register(async scope => void scope.setNotFoundHandler(handler), { prefix: '/in' })
    await t.rejects(
      boot(app => loggedIn.protect(app.setNotFoundHandler(handler))),
      tooEarly,
    )
    await t.rejects(
      boot(app => app.setNotFoundHandler({ preHandler: loggedIn }, handler)),
      tooEarly,
    )
    await t.rejects(
      boot(async app => loggedIn.protect(await inChild(app))),
      tooEarly,
    )
    await t.resolves(
      boot(app => loggedIn.protect(app)),
      "Fastify's own handler",
    )
    await t.resolves(
      boot(app => app.setNotFoundHandler(handler)),
      'a handler with no guard',
    )
    await t.resolves(
      boot(app => loggedIn.protect(app).setNotFoundHandler(handler)),
      'a handler that we saw',
    )
    const handled = await boot(app => app.setNotFoundHandler(loggedIn.handle(handler)))
    t.equal((await fetch(`${await listen(handled)}/50%`, { method: 'DELETE' })).status, 400)
  },
)

t.test('on Fastify 5.11, an app that does not use this package keeps its own answer to a malformed URL', async t => {
  const app = createApp(t, {}, OlderFastify).setNotFoundHandler((_request, reply) => reply.code(404).send('gone'))
  t.equal(await (await fetch(`${await listen(app)}/50%`, { method: 'DELETE' })).text(), 'gone')
})

t.test('an error handler can hide a cross-site refusal behind callNotFound, and no mechanism then runs', async t => {
  const app = createApp(t)
  let asked = 0
  await app.register(session, sessionOptions('sid')).register(customAuth, { authenticate: () => void asked++ })
  app.post('/', handler).setErrorHandler((_error, _request, reply) => reply.callNotFound())
  app.setNotFoundHandler((_request, reply) => reply.code(404).send('gone'))
  const { body } = await app.inject({ method: 'POST', url: '/', headers: { 'sec-fetch-site': 'cross-site' } })
  t.strictSame([body, asked], ['gone', 0])
})

t.test('a not-found handler does not run if a mechanism that the request missed throws as it starts', async t => {
  const app = createApp(t).get('/files/*', missingFile)
  await app.register(async scope => {
    await scope.register(session, sessionOptions('sid'))
    scope.addHook('onRequest', loggedIn).setNotFoundHandler(handler)
  })
  // The cross-site check reads the host, which a proxy's plugin may work out lazily.
  app.addHook('onRequest', async request => void Object.defineProperty(request, 'host', { get: () => JSON.parse('{') }))
  const headers = { origin: 'https://app.example', upgrade: 'h2c' }
  t.equal((await app.inject({ url: '/files/x', headers })).statusCode, 500)
})

t.test(
  'a guarded not-found handler from before the import stops the boot up to Fastify 5.12.2, behind a tracer too',
  async t => {
    async function boot(version) {
      const app = Object.defineProperty(createApp(t, {}, unannounced('fastify511')), 'version', { value: version })
      const { addHook } = app
      app.addHook = function (name, hook) {
        return addHook.call(this, name, name === 'preHandler' ? (...args) => hook(...args) : hook)
      }
      await loggedIn.protect(app.setNotFoundHandler(handler)).register(customAuth, byHeader).ready()
    }
    await t.rejects(boot('5.12.2'), { message: /Upgrade to Fastify 5\.12\.3/ })
    await t.resolves(boot('5.12.3'))
  },
)

t.test('a refused preflight that CORS does not answer runs no not-found handler', async t => {
  for (const create of [Fastify, OlderFastify]) {
    const app = createApp(t, {}, create)
    let runs = 0
    await app.register(cors, { origin: false })
    await app.register(async scope => void scope.all('/files/*', missingFile))
    await app.register(async scope => {
      await scope.register(customAuth, byHeader)
      scope.setNotFoundHandler({ preHandler: loggedIn }, () => ++runs)
    })
    const headers = { origin: 'https://app.example', 'access-control-request-method': 'GET' }
    t.strictSame([(await app.inject({ method: 'OPTIONS', url: '/files/a', headers })).statusCode, runs], [401, 0])
  }
})
