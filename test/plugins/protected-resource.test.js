import cors from '@fastify/cors'
import { discoverOAuthProtectedResourceMetadata } from '@modelcontextprotocol/sdk/client/auth.js'
import {
  basicAuth,
  bearerToken,
  denyByDefault,
  guard,
  isWebToken,
  protectedResource,
  requireScopes,
} from 'fastify-auth-suite'
import t from 'tap'
import { challenges, createApp, listen, loggedIn, refusesToBoot } from '../support/app.js'
import { secret, sign } from '../support/tokens.js'

const WELL_KNOWN = '/.well-known/oauth-protected-resource'
const authorizationServers = ['https://id.example']
const resource = (path, more) => ({ url: `https://api.example${path}`, authorizationServers, ...more })
const handler = () => 'in'

t.test('the metadata is public at its well-known path, for any origin, whatever the Host', async t => {
  for (const isDeniedFirst of [true, false]) {
    const app = createApp(t)
    await app.register(cors, { origin: 'https://front.example' })
    if (isDeniedFirst) await app.register(denyByDefault, { fallback: loggedIn })
    for (const path of ['', '/mcp', '/a:b/caf%C3%A9/'])
      await app.register(protectedResource, resource(path, { scopes: ['read'] }))
    if (!isDeniedFirst) await app.register(denyByDefault, { fallback: loggedIn })
    const headers = { host: 'evil.example', origin: 'https://any.example' }
    for (const path of ['', '/mcp', '/a:b/caf%C3%A9/']) {
      const response = await app.inject({ url: WELL_KNOWN + path, headers })
      t.strictSame(response.json(), {
        resource: `https://api.example${path}`,
        authorization_servers: authorizationServers,
        scopes_supported: ['read'],
        bearer_methods_supported: ['header'],
      })
      t.equal(response.headers['access-control-allow-origin'], '*')
    }
    const preflight = await app.inject({
      method: 'OPTIONS',
      url: WELL_KNOWN,
      headers: { ...headers, 'access-control-request-method': 'GET' },
    })
    t.hasStrict(preflight, {
      statusCode: 204,
      headers: { 'access-control-allow-origin': '*', 'access-control-allow-headers': '*' },
    })
  }
})

t.test('Bearer challenges under a resource come first, and point to the metadata of the nearest one', async t => {
  const app = createApp(t)
  await app.register(async scope => void (await scope.register(protectedResource, resource('/api'))))
  await app.register(basicAuth, { authenticate: () => false })
  await app.register(bearerToken, { secret })
  await app.register(protectedResource, resource('/api/files'))
  for (const url of ['/api', '/api/files/:name', '/api-other'])
    app.get(url, { preHandler: requireScopes('a', 'b') }, handler)
  app.get('/api/any', { preHandler: guard(isWebToken) }, handler)
  app.get('/api/called', request => requireScopes('c').require(request))
  const ask = async (url, token) =>
    challenges(
      await app.inject({
        url,
        headers: { host: 'evil.example', ...(token && { authorization: `Bearer ${await token}` }) },
      }),
    )
  const pointer = path => `resource_metadata="https://api.example${WELL_KNOWN}${path}"`
  const basic = 'Basic realm="Login Required", charset="UTF-8"'
  t.strictSame(await ask('/api?x=1'), [`Bearer realm="api", scope="a b", ${pointer('/api')}`, basic])
  t.strictSame(await ask('/api/any'), [`Bearer realm="api", ${pointer('/api')}`, basic])
  t.strictSame((await ask('/api/called'))[0], `Bearer realm="api", scope="c", ${pointer('/api')}`)
  t.match(
    (await ask('/api/files/x', 'junk'))[0],
    /error="invalid_token".*scope="a b", resource_metadata=".*\/api\/files"$/,
  )
  t.strictSame(await ask('/api', sign({ scope: 'a' })), [
    `Bearer error="insufficient_scope", scope="a b", ${pointer('/api')}`,
  ])
  t.strictSame(await ask('/api-other'), [basic, 'Bearer realm="api"'])
})

t.test('the boot stops if the metadata cannot be served at the root to anyone, or an option is wrong', async t => {
  const options = resource('/mcp')
  for (const [setUp, message] of [
    [
      app => app.register(async scope => void (await scope.register(protectedResource, options)), { prefix: '/v1' }),
      /outside that scope/,
    ],
    [app => loggedIn.protect(app.register(protectedResource, options)), /covers it.*child scope/],
    [app => app.addHook('onRequest', loggedIn).register(protectedResource, options), /covers it/],
    [app => app.register(protectedResource, options).register(protectedResource, options), /a path of its own/],
  ]) {
    await refusesToBoot(t, async app => void setUp(app), {}, message)
  }
  for (const url of [undefined, '/mcp', 'http://api.example/mcp', 'https://api.example/?a', 'https://api.example/#a'])
    await refusesToBoot(t, protectedResource, { ...options, url }, /"url" must be an HTTPS URL/)
  for (const authorizationServers of [undefined, [], ['id.example']])
    await refusesToBoot(t, protectedResource, { ...options, authorizationServers }, /"authorizationServers"/)
  await refusesToBoot(t, protectedResource, { ...options, scopes: ['read write'] }, /one scope in each/)
})

t.test("MCP's client finds the metadata of a URL that ends in a slash, however the router treats one", async t => {
  const ignoring = { ignoreTrailingSlash: true }
  for (const options of [{}, ignoring, { routerOptions: ignoring }]) {
    const app = createApp(t, options)
    await app.register(denyByDefault, { fallback: loggedIn })
    app.get('/*', handler)
    const paths = ['/', '/mcp/', '/a:b/caf%C3%A9/']
    for (const path of paths) await app.register(protectedResource, resource(path))
    const local = await listen(app)
    const locally = (url, init) => fetch(local + new URL(url).pathname, init)
    for (const { url } of paths.map(path => resource(path)))
      t.equal((await discoverOAuthProtectedResourceMetadata(url, {}, locally)).resource, url)
    t.equal((await app.inject(`${WELL_KNOWN}/mcp/`)).json().resource, 'https://api.example/mcp/')
  }
})

t.test("an app's earlier route for the path without the slash is left to serve it", async t => {
  const app = createApp(t).get(`${WELL_KNOWN}/mcp`, handler)
  await app.register(protectedResource, resource('/mcp/'))
  t.equal((await app.inject(`${WELL_KNOWN}/mcp`)).body, 'in')
})

t.test("an app's later route for that path does not stop the boot", async t => {
  const app = createApp(t)
  await app.register(protectedResource, resource('/mcp/'))
  app.get(`${WELL_KNOWN}/mcp`, (_request, reply) => reply.redirect(`${WELL_KNOWN}/mcp/`))
  t.equal((await app.inject(`${WELL_KNOWN}/mcp`)).json().resource, 'https://api.example/mcp/')
})

t.test('path says which refusals point to the metadata, whose address and contents stay the public ones', async t => {
  const address = `https://api.example${WELL_KNOWN}/tools/mcp`
  for (const [path, inside, outside] of [
    ['/mcp', ['/mcp', '/mcp/files?page=2'], ['/mcp2', '/tools/mcp']],
    ['/café/', ['/caf%C3%A9'], ['/']],
    ['/', ['/', '/any'], []],
  ]) {
    const app = createApp(t)
    await app.register(bearerToken, { secret })
    await app.register(protectedResource, resource('/tools/mcp', { path }))
    app.get('/*', { preHandler: requireScopes('read') }, handler)
    const pointer = async url => /resource_metadata="(.*?)"/.exec(challenges(await app.inject(url))[0])?.[1]
    for (const url of inside) t.equal(await pointer(url), address, url)
    for (const url of outside) t.equal(await pointer(url), undefined, url)
    t.equal((await app.inject(new URL(address).pathname)).json().resource, 'https://api.example/tools/mcp')
  }
})

t.test('the boot stops if path is no path, or if two resources share either of their paths', async t => {
  for (const path of ['mcp', '', '//host/mcp', '/mcp?a', '/mcp/*', '/\\host', 'https://api.example/mcp', 1])
    await refusesToBoot(t, protectedResource, resource('/mcp', { path }), /"path" must be a path such as/)
  for (const [second, message] of [
    [resource('/b', { path: '/inner/' }), /"path" has the same path/],
    [resource('/inner'), /"url" has the same path/],
    [resource('/a/', { path: '/other' }), /"url" has the same path/],
  ]) {
    const both = async app =>
      void app.register(protectedResource, resource('/a', { path: '/inner' })).register(protectedResource, second)
    await refusesToBoot(t, both, {}, message)
  }
})

t.test("with a scope and an audience for each of two resources, one's token does not open the other", async t => {
  const [app, paths] = [createApp(t), ['/notes', '/files']]
  for (const path of paths) {
    await app.register(protectedResource, resource(path))
    app.register(async scope => {
      await scope.register(bearerToken, { secret, audience: resource(path).url })
      scope.get(path, { preHandler: guard(isWebToken) }, handler)
    })
  }
  const headers = { authorization: `Bearer ${await sign({ aud: resource('/notes').url })}` }
  const [own, other] = await Promise.all(paths.map(url => app.inject({ url, headers })))
  t.strictSame([own.statusCode, other.statusCode], [200, 401])
  t.match(challenges(other), [/oauth-protected-resource\/files"$/])
})
