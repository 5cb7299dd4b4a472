import { initTRPC, TRPCError } from '@trpc/server'
import { fastifyTRPCPlugin } from '@trpc/server/adapters/fastify'
import { anyOf, bearerToken, customAuth, guard, loginRedirect, requireScopes } from 'fastify-auth-suite'
import t from 'tap'
import { admin, challenges, createApp, loggedIn, sessionApp, tick } from '../../../support/app.js'
import { secret, sign } from '../../../support/tokens.js'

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
  for (const url of ['/handler', '/hook']) t.strictSame(await statuses(url), [401, 401, 403, 200, 503])
  t.hasStrict(await ask('/handler', 'admin'), {
    body: JSON.stringify(PEOPLE.admin),
    headers: { 'cache-control': 'private' },
  })
  t.equal((await ask('/caught')).statusCode, 200, 'a refusal that the app catches leaves the reply alone')
  t.match(challenges(await ask('/scoped', '', { headers: { authorization: `Bearer ${await sign({})}` } })), [
    /insufficient_scope/,
  ])
  t.hasStrict(await ask('/page', '', { headers: { accept: 'text/html' } }), {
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
  t.strictSame([await ask('/passed', boss), await ask('/either', member)], [PEOPLE.admin, PEOPLE.member])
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
  t.strictSame([(await ask('/me', 'member')).json().result.data, (await ask('/me')).statusCode], ['member', 401])
})

t.test("require does not carry an async answer over to a later mechanism's user", async t => {
  const { app, ask } = await site(t)
  const slow = guard(async auth => auth.admin === true)
  app.addHook('onRequest', slow)
  await app.register(customAuth, { authenticate: () => ({ username: 'later' }) })
  app.get('/', request => slow.require(request))
  app.get('/early', { onRequest: async request => slow.require(request) }, () => 'in')
  t.equal((await ask('/early', 'admin')).json().code, 'AUTH_INVALID_USE')
  t.equal((await ask('/', 'admin')).statusCode, 401, 'before the handler, the guard is asked about the new user')
})
