import { createReadStream } from 'node:fs'
import rateLimit from '@fastify/rate-limit'
import swagger from '@fastify/swagger'
import * as suite from 'fastify-auth-suite'
import { fakeClock, latch, watchedStore } from '../support/app.js'

const { anyOf, bearerToken, denyByDefault, dispatch, guard, openapiSecurity, requireScopes, session } = suite

export const secret = 'a secret of at least thirty-two bytes'
export const FILE = new URL('../../package-lock.json', import.meta.url)

const member = guard(auth => auth.username !== undefined).named('member')
// No member passes this, so a route whose own guard went unseen refuses its members.
const fallback = member.permit(auth => auth.username === 'root').named('fallback')
const handler = () => 'private'
const open = { config: { public: true } }

/** Each way to guard a route, by the prefix that it is served under. */
export const GUARDED = {
  preHandler: scope => scope.get('/x', { preHandler: member }, handler),
  onRequest: scope => scope.get('/x', { onRequest: member }, handler),
  preValidation: scope => scope.get('/x', { preValidation: [async () => {}, member] }, handler),
  addHook: scope => scope.addHook('preHandler', member).get('/x', handler),
  lateAddHook: scope => scope.get('/x', handler).addHook('onRequest', member),
  onRoute: scope => scope.addHook('onRoute', route => (route.preHandler = [member])).get('/x', handler),
  alias: scope =>
    scope
      .addHook(
        'onRoute',
        route => route.routePath === '/y' && route.method === 'GET' && scope.route({ ...route, url: '/x' }),
      )
      .get('/y', { preHandler: member }, handler),
  handleAlias: scope =>
    scope
      .addHook(
        'onRoute',
        route => route.routePath === '/y' && route.method === 'GET' && scope.route({ ...route, url: '/x' }),
      )
      .get('/y', member.handle(handler)),
  rateLimited: scope => scope.get('/x', { onRequest: member, config: { rateLimit: { max: 100 } } }, handler),
  protect: scope => member.protect(scope).get('/x', handler),
  handle: scope => scope.get('/x', member.handle(handler)),
  dispatch: scope => scope.get('/x', dispatch(member.handle(handler))),
  anyOf: scope => scope.get('/x', { preHandler: anyOf(member).named('member') }, handler),
  async fallback(scope) {
    await scope.register(denyByDefault, { fallback: member })
    scope.get('/x', handler)
  },
}

export const GUARDED_PATHS = [
  ...Object.keys(GUARDED).map(prefix => `/${prefix}/x`),
  ...['/forgotten', '/require', '/scoped', '/data', '/leaving', '/download', '/cached', '/orgs/:org'],
]

export async function addPlugins(app) {
  const [store, now] = [watchedStore({ slow: true }), fakeClock(Date.now())]
  await app.register(rateLimit, { global: false })
  await app.register(denyByDefault, { fallback })
  await app.register(swagger, { openapi: { openapi: '3.1.0' }, transform: openapiSecurity() })
  await app.register(session, { identify: data => data.username, cookie: { name: 'sid' }, store, now })
  await app.register(bearerToken, { secret })
  return { store, now }
}

export async function addRoutes(app) {
  const gate = latch()
  for (const [name, declare] of Object.entries(GUARDED))
    await app.register(async scope => void (await declare(scope)), { prefix: `/${name}` })
  const queries = []
  const seat = member.load(
    async (auth, { params }) => (queries.push(params.org), params.org === 'acme' && { ...params, user: auth.username }),
    { otherwise: 404 },
  )
  await app.register(async scope => {
    const show = seat
      .permit((_auth, _request, { org }) => org === 'acme')
      .handle((request, _reply, row) => [row, seat.loaded(request)])
    seat.protect(scope).get('/orgs/:org', { preHandler: seat }, show)
  })
  app.get('/forgotten', handler)
  app.get('/require', open, request => member.require(request) && 'private')
  app.get('/scoped', { preHandler: requireScopes('read') }, handler)
  app.get('/health', { config: { public: true, session: false } }, () => 'ok')
  app.get('/news', open, () => 'for everyone')
  await app.register(
    async site => {
      site.get('/files/*', open, (_request, reply) => reply.callNotFound())
      await site.register(async pages => {
        pages.addHook('onRequest', member).setNotFoundHandler((_request, reply) => reply.code(404).send('private'))
      })
    },
    { prefix: '/site' },
  )
  app.post('/login', open, ({ session }) => session.login({ username: 'member', count: 0 }).then(() => 'in'))
  app.post('/logout', open, ({ session }) => session.destroy().then(() => 'out'))
  await app.register(async scope => {
    member.protect(scope)
    scope.get('/data', ({ auth }) => auth)
    scope.post('/count', ({ session }) => session.update(data => ++data.count))
    scope.post('/assign', ({ auth }) => (auth.theme = 'dark'))
    scope.post('/slow', ({ auth }) => gate.wait().then(() => (auth.theme = 'late')))
    scope.get('/leaving', { preHandler: ({ session }) => session.destroy() }, handler)
    scope.get('/download', (_request, reply) =>
      reply.type('text/plain').send(createReadStream(FILE).on('data', () => {})),
    )
    scope.get('/cached', (_request, reply) =>
      reply.headers({ 'cache-control': 'public, max-age=60', 'cdn-cache-control': 'max-age=60' }).send('private'),
    )
  })
  return { gate, queries }
}
