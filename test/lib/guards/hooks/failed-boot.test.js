import awsLambda from '@fastify/aws-lambda'
import Fastify from 'fastify'
import { customAuth, denyByDefault } from 'fastify-auth-suite'
import t from 'tap'
import { loggedIn, tick } from '../../../support/app.js'
import { unannounced } from '../../../support/fastify-copies.js'

const handler = () => 'private'
const badSchema = { schema: { querystring: { type: 'no such type' } }, config: { public: true } }
const fail = async () => Promise.reject(new Error('no database'))

/** Each leaves an app whose boot fails, with a route at /payroll that no stranger may see. */
const FAILURES = {
  'a forgotten guard': app => app.register(denyByDefault).register(async scope => void scope.get('/payroll', handler)),
  "another plugin's onReady, ahead of a fallback": app =>
    app
      .addHook('onReady', fail)
      .register(denyByDefault, { fallback: loggedIn })
      .register(async scope => void scope.get('/payroll', handler)),
  'a later plugin': app =>
    app
      .register(denyByDefault, { fallback: loggedIn })
      .register(async scope => (scope.get('/payroll', handler), fail())),
  "denyByDefault's own option": app => app.get('/payroll', handler).register(denyByDefault, { fallback: 'loggedIn' }),
  "another route's schema, ahead of a guard": app =>
    app.get('/bad', badSchema, handler).get('/payroll', { preHandler: loggedIn }, handler),
  "another route's schema, ahead of a protected scope": app =>
    app.get('/bad', badSchema, handler).register(async scope => void loggedIn.protect(scope).get('/payroll', handler)),
  'a plugin ahead of denyByDefault': app => app.register(fail).register(denyByDefault).get('/payroll', handler),
  "another route's schema, ahead of a scope's hook": app =>
    app.addHook('preHandler', loggedIn).get('/bad', badSchema, handler).get('/payroll', handler),
  "another route's schema, ahead of a protected 404 handler": app =>
    app
      .get('/bad', badSchema, handler)
      .register(async scope => void loggedIn.protect(scope).setNotFoundHandler(handler)),
  "another route's schema, ahead of a fallback": app =>
    app
      .register(denyByDefault, { fallback: loggedIn })
      .register(async scope => void scope.get('/bad', badSchema, handler).get('/payroll', handler)),
}

for (const [cause, setUp] of Object.entries(FAILURES)) {
  t.test(`after a boot that failed on ${cause}, Lambda serves no stranger`, async t => {
    t.capture(console, 'error')
    const app = Fastify()
    setUp(app.register(customAuth, { authenticate: () => null }))
    const lambda = awsLambda(app)
    const answers = []
    for (let call = 0; call < 3; call++) {
      answers.push(await lambda({ httpMethod: 'GET', path: '/payroll', headers: {} }, {}))
      await tick()
    }
    t.strictSame(
      answers.map(({ statusCode }) => statusCode),
      [500, 500, 500],
    )
    t.match(
      await app.inject('/payroll').then(
        response => response.json(),
        error => error,
      ),
      { code: 'AUTH_INVALID_USE' },
    )
  })
}

t.test('an app that is booted only through a child scope still serves', async t => {
  let child
  await Fastify().register(async scope => void (child = scope.get('/', handler)))
  for (let call = 0; call < 2; call++) t.equal((await tick().then(() => child.inject('/'))).body, 'private')
})

t.test('an app whose boot fails ahead of every plugin of ours serves no stranger', async t => {
  const app = Fastify().register(() => Promise.reject(new Error('no database')))
  app.register(denyByDefault, { fallback: loggedIn }).get('/payroll', () => 'private')
  await t.rejects(app.inject('/payroll'), /no database/)
  await t.rejects(app.inject('/payroll'), { code: 'AUTH_INVALID_USE' })
})

t.test('an app that was made before the import serves no stranger after a failed boot', async t => {
  const app = unannounced()()
  await app.register(customAuth, { authenticate: () => null })
  app.get('/bad', badSchema, handler).get('/payroll', { preHandler: loggedIn }, handler)
  await t.rejects(app.inject('/payroll'), /schema/)
  await t.rejects(app.inject('/payroll'), { code: 'AUTH_INVALID_USE' })
})
