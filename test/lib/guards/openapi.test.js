import swagger from '@fastify/swagger'
import { Validator } from '@seriousme/openapi-schema-validator'
import {
  anyOf,
  basicAuth,
  bearerToken,
  cookieToken,
  customAuth,
  denyByDefault,
  guard,
  isWebToken,
  openapiSecurity,
  requireScopes,
  session,
} from 'fastify-auth-suite'
import { jsonSchemaTransform, serializerCompiler, validatorCompiler } from 'fastify-type-provider-zod'
import t from 'tap'
import { z } from 'zod'
import { createApp, loggedIn } from '../../support/app.js'
import { secret } from '../../support/tokens.js'

const handler = () => 'ok'

async function validDocument(t, app) {
  await app.ready()
  const document = JSON.parse(JSON.stringify(app.swagger()))
  t.strictSame(await new Validator().validate(structuredClone(document)), { valid: true })
  return document
}

for (const version of ['3.0.3', '3.1.0']) {
  t.test(`each mechanism gets a scheme and each guarded route its security, in OpenAPI ${version}`, async t => {
    const app = createApp(t)
    const apiKey = { type: 'apiKey', in: 'header', name: 'x-api-key' }
    await app.register(denyByDefault, { fallback: loggedIn })
    await app.register(swagger, {
      openapi: { openapi: version, components: { securitySchemes: { customAuth: apiKey } } },
      transform: openapiSecurity(),
    })
    await app.register(async scope => {
      await scope.register(session, { identify: false, cookie: { name: 'sid' }, header: 'session-token' })
      await scope.register(bearerToken, { secret })
      scope.get('/fallback', handler)
      scope.get('/open', { config: { public: true } }, handler)
      scope.get(
        '/stateless',
        { config: { session: false }, schema: { response: { '4xx': { type: 'object' } } } },
        handler,
      )
      scope.get('/scoped', { preHandler: [requireScopes('a'), requireScopes('b')] }, handler)
      scope.get('/either', anyOf(requireScopes('a'), requireScopes('b')).handle(handler))
      const response = { 201: { type: 'string' }, 401: { description: 'Mine', type: 'string' } }
      scope.get('/own', { schema: { security: [{ customAuth: [] }], response } }, handler)
    })
    await app.register(async scope => {
      await scope.register(basicAuth, { authenticate: () => true })
      await scope.register(customAuth, { authenticate: () => null })
      await scope.register(cookieToken, { secret, cookieName: 'token' })
      await scope.register(bearerToken, { secret, header: 'x-service' })
      loggedIn.protect(scope).get('/others', handler)
      scope.get('/tokens', { preHandler: guard(isWebToken) }, handler)
    })
    const { components, paths } = await validDocument(t, app)
    t.strictSame(components.securitySchemes, {
      customAuth: apiKey,
      session: { type: 'apiKey', in: 'cookie', name: 'sid' },
      sessionHeader: { type: 'apiKey', in: 'header', name: 'session-token' },
      bearerToken: { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' },
      basicAuth: { type: 'http', scheme: 'basic' },
      cookieToken: { type: 'apiKey', in: 'cookie', name: 'token' },
      bearerToken2: { type: 'apiKey', in: 'header', name: 'x-service' },
    })
    const any = (...names) => names.map(name => ({ [name]: [] }))
    t.strictSame(
      Object.fromEntries(
        Object.entries(paths).map(([path, { get }]) => [path, [get.security, Object.keys(get.responses).join()]]),
      ),
      {
        '/fallback': [any('session', 'sessionHeader', 'bearerToken'), '200,401,403'],
        '/open': [[{}, ...any('session', 'sessionHeader', 'bearerToken')], '200'],
        '/stateless': [any('bearerToken'), '4XX'],
        '/scoped': [[{ bearerToken: ['a', 'b'] }], '200,401,403'],
        '/either': [[{ bearerToken: ['a'] }, { bearerToken: ['b'] }], '200,401,403'],
        '/own': [any('customAuth'), '201,401,403'],
        '/others': [any('basicAuth', 'customAuth', 'cookieToken', 'bearerToken2'), '200,401,403'],
        '/tokens': [any('cookieToken', 'bearerToken2'), '200,401,403'],
      },
    )
    t.equal(paths['/own'].get.responses[401].description, 'Mine')
    t.equal((await app.inject('/fallback')).json().code, 'AUTH_UNAUTHORIZED', 'responses are serialised as before')
  })
}

t.test(
  "openapiSecurity runs after Zod's transform, needs no denyByDefault, and calls no guarded route public",
  async t => {
    const app = createApp(t).setValidatorCompiler(validatorCompiler).setSerializerCompiler(serializerCompiler)
    await app.register(swagger, { openapi: {}, transform: openapiSecurity(jsonSchemaTransform) })
    await app.register(customAuth, { authenticate: () => null })
    app.get('/undescribed', { preHandler: loggedIn }, handler)
    await app.register(async scope => {
      await scope.register(bearerToken, { secret })
      scope.post(
        '/',
        { preHandler: loggedIn, schema: { body: z.object({ n: z.number() }), response: { 200: z.string() } } },
        handler,
      )
    })
    const { paths } = await validDocument(t, app)
    t.hasStrict(paths['/'].post, {
      security: [{ bearerToken: [] }],
      requestBody: { required: true },
      responses: { 200: {}, 401: {} },
    })
    t.equal(paths['/undescribed'].get.security, undefined)
    t.throws(() => openapiSecurity()({ swaggerObject: {} }), /needs OpenAPI 3/)
  },
)

t.test('a mechanism that was not awaited never makes a guarded route look open', async t => {
  async function documented(declare) {
    const app = createApp(t)
    await app.register(swagger, { openapi: { openapi: '3.1.0' }, transform: openapiSecurity() })
    await app.register(async scope => void declare(scope.register(bearerToken, { secret })))
    return (await validDocument(t, app)).paths['/'].get.security
  }
  t.strictSame(await documented(scope => loggedIn.protect(scope).get('/', handler)), [{ bearerToken: [] }])
  await t.rejects(
    documented(scope => scope.get('/', { preHandler: [loggedIn] }, handler)),
    /Await the mechanism/,
  )
  await t.rejects(
    documented(scope => scope.get('/', loggedIn.handle(handler))),
    /Await the mechanism/,
  )
})

t.test(
  "credentials are optional on a route with no guard, unless the document's own security may cover it",
  async t => {
    for (const [security, expected] of [
      [undefined, [{}, { bearerToken: [] }]],
      [[{ bearerToken: [] }], undefined],
    ]) {
      const app = createApp(t)
      await app.register(swagger, { openapi: { openapi: '3.1.0', security }, transform: openapiSecurity() })
      await app.register(bearerToken, { secret })
      t.strictSame((await validDocument(t, app.get('/', handler))).paths['/'].get.security, expected)
    }
  },
)

t.test(
  "the added 401 and 403 have the body of a route's default, and a renamed HEAD route has its security",
  async t => {
    const app = createApp(t)
    await app.register(swagger, { openapi: { openapi: '3.1.0' }, exposeHeadRoutes: true, transform: openapiSecurity() })
    await app.register(bearerToken, { secret })
    const response = { 200: { type: 'string' }, default: { type: 'object', properties: { code: { type: 'string' } } } }
    app.get('/', { schema: { operationId: 'home', response }, preHandler: loggedIn }, handler)
    loggedIn.protect(app).get('/scoped', { schema: { operationId: 'scoped' } }, handler)
    const { paths } = await validDocument(t, app)
    const { responses } = paths['/'].get
    for (const status of [401, 403]) t.hasStrict(responses[status].content, responses.default.content)
    for (const path of ['/', '/scoped']) t.strictSame(paths[path].head.security, [{ bearerToken: [] }])
  },
)

t.test('a guard that hides a row adds a 404, however it is built on', async t => {
  const app = createApp(t)
  await app.register(swagger, { openapi: { openapi: '3.1.0' }, transform: openapiSecurity() })
  await app.register(session, { identify: data => data.username })
  const hidden = loggedIn.load(handler, { otherwise: 404 })
  const guards = [loggedIn.load(handler), hidden, hidden.load(handler).permit(() => true), anyOf(loggedIn, hidden)]
  guards.forEach((preHandler, n) => app.get(`/${n}`, { preHandler }, handler))
  const { paths } = await validDocument(t, app)
  t.strictSame(
    Object.values(paths).map(({ get }) => 404 in get.responses),
    [false, true, true, true],
  )
})
