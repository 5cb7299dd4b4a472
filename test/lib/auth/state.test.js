import { basicAuth, bearerToken, customAuth, session } from 'fastify-auth-suite'
import { sessionCookie } from 'fastify-auth-suite/testing'
import t from 'tap'
import { basic, byHeader, createApp, loggedIn, MINUTE, sessionApp } from '../../support/app.js'
import { audit } from '../../support/events.js'
import { secret, sign } from '../../support/tokens.js'

const handler = () => 'private'
const missingFile = (_request, reply) => reply.callNotFound()
const down = () => Promise.reject(new Error('down'))

t.test("a password that only an overruled parent has accepted does not make a session's login recent", async t => {
  const { app, start, now } = await sessionApp(t, {
    async setUp(app) {
      await app.register(basicAuth, { authenticate: () => true })
      app.get('/parent', { preHandler: loggedIn.recent('10m') }, handler)
      await app.register(async scope => {
        await scope.register(basicAuth, { authenticate: down })
        scope.get('/child', { preHandler: loggedIn.recent('10m') }, handler)
      })
    },
  })
  const headers = { cookie: await start({ username: 'member' }), authorization: basic('member', 'pw') }
  now.advance(11 * MINUTE)
  t.equal((await app.inject({ url: '/parent', headers })).statusCode, 200)
  t.equal((await app.inject({ url: '/child', headers })).statusCode, 503)
})

t.test("a child's customAuth overrules its parent's, even with a token read between the two", async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  await app.register(async scope => {
    await scope.register(bearerToken, { secret, isRevoked: down }).register(customAuth, { authenticate: down })
    scope.get('/', { preHandler: loggedIn }, handler)
  })
  const headers = { as: 'member', authorization: `Bearer ${await sign({})}` }
  t.equal((await app.inject({ url: '/', headers })).statusCode, 503)
})

t.test('a change of session leaves request.auth to the mechanism that has taken it', async t => {
  const { start, run } = await sessionApp(t, { setUp: app => app.register(bearerToken, { secret }) })
  const logOut = request => request.session.destroy().then(() => ({ auth: request.auth }))
  for (const [token, auth] of [
    [await sign({ sub: 'robot' }), { token: { sub: 'robot' } }],
    ['junk', null],
  ]) {
    const headers = { authorization: `Bearer ${token}` }
    t.strictSame((await run(await start({ username: 'member' }), logOut, { headers })).json(), { auth })
  }
})

/** Adds a scope that takes only tokens, and whose not-found handler a sibling's route can call. */
const addStaff = app =>
  app.register(async staff => {
    await staff.register(bearerToken, { secret })
    loggedIn.protect(staff).setNotFoundHandler(handler)
  })

t.test("a not-found handler does not admit a user whom only a sibling scope's customAuth has found", async t => {
  const app = createApp(t)
  await app.register(async shop => {
    await shop.register(customAuth, byHeader)
    shop.get('/gone', missingFile)
  })
  await addStaff(app)
  t.equal((await app.inject({ url: '/gone', headers: { as: 'member' } })).statusCode, 401)
})

t.test("an overruled verdict stays overruled when a request moves to a sibling's not-found handler", async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  await app.register(async site => {
    await site.register(customAuth, { authenticate: down })
    await site.register(async shop => {
      await shop.register(basicAuth, { authenticate: () => true })
      shop.get('/gone', missingFile)
    })
    await addStaff(site)
  })
  const headers = { as: 'member', authorization: basic('customer', 'pw') }
  t.equal((await app.inject({ url: '/gone', headers })).statusCode, 503)
})

t.test("the refusal of a not-found handler is not put down to a sibling scope's session", async t => {
  const app = createApp(t)
  await app.register(async shop => {
    await shop.register(session, { identify: data => data.username })
    shop.get('/gone', missingFile)
  })
  await addStaff(app)
  const headers = { cookie: await sessionCookie(app, { username: 'customer' }) }
  const { take } = audit(t)
  await app.inject({ url: '/gone', headers })
  t.strictSame(
    take().map(({ type, user, sessionId }) => [type, user, sessionId]),
    [['refused', undefined, undefined]],
  )
})

t.test("a mechanism's outage is published even on a route that has no guard", async t => {
  const app = createApp(t)
  await app.register(customAuth, { authenticate: down })
  const { types } = audit(t)
  t.strictSame([(await app.get('/', handler).inject('/')).statusCode, types()], [200, ['unavailable']])
})
