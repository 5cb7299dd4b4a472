import { readdirSync } from 'node:fs'
import fastifyExpress from '@fastify/express'
import middie from '@fastify/middie'
import swagger from '@fastify/swagger'
import { customAuth, denyByDefault, openapiSecurity, rawAuth } from 'fastify-auth-suite'
import t from 'tap'
import { admin, byHeader, createApp, listen, loggedIn, statusesOf } from '../../support/app.js'
import { fastifyWithout, freshCopy, unannounced } from '../../support/fastify-copies.js'
import { readPage } from '../../support/markdown.js'

const handler = () => 'private'
const unsupported = { code: 'AUTH_INVALID_USE', message: /This release of .* hides/ }

t.test(
  'each private name that the source reads is in the manual, and is tested here or belongs to old releases',
  async t => {
    const sources = readdirSync('lib', { recursive: true }).filter(name => name.endsWith('.ts'))
    const names = sources.flatMap(name => readPage(`lib/${name}`).match(/(?<=')fastify(\.\w+|-middie-\w+)(?=')/g) ?? [])
    const symbols = [...new Set(names)].filter(name => name !== 'fastify.initialization').sort()
    const ofOldReleases = ['fastify.404ContextKey', 'fastify.children']
    t.strictSame(
      symbols,
      ['fastify-middie-instance', ...ofOldReleases, 'fastify.Request', 'fastify.context', 'fastify.hooks'].sort(),
    )
    for (const name of symbols) t.match(readPage('docs/architecture.md'), `\`${name}\``)
  },
)

t.test("without Fastify's lists of hooks and of children, access is decided as with them", async t => {
  const app = createApp(t, {}, fastifyWithout('kHooks', 'kChildren', 'kState'))
  await app.register(swagger, { openapi: { openapi: '3.1.0' }, transform: openapiSecurity() })
  await app.register(denyByDefault).register(customAuth, byHeader).register(middie)
  app.addHook('onRoute', route => route.url === '/overwritten' && (route.preHandler = async () => {}))
  app.get('/overwritten', { preHandler: admin.named('admin') }, handler)
  await app.register(async scope => void scope.addHook('onRequest', admin.named('hook')).get('/hooked', handler))
  await app.register(
    async scope => {
      admin.named('protect').protect(scope).get('/route', handler).setNotFoundHandler(handler)
      scope.use('/mounted', (_request, response) => response.end('private'))
    },
    { prefix: '/in' },
  )
  for (const url of ['/overwritten', '/hooked', '/in/route', '/in/mounted'])
    t.strictSame(await statusesOf(app, url), [401, 403, 200], url)
  t.strictSame(
    app.routeAccess().flatMap(({ method, guards }) => (method === 'GET' ? guards : [])),
    ['hook', 'protect', 'admin'],
  )
  t.ok(app.swagger().paths['/in/route'].get.responses[401])
})

t.test('without the lists of hooks, an app that was made before the import does not boot', async t => {
  const app = createApp(t, {}, unannounced('fastify', 'kHooks'))
  await t.rejects(async () => void (await app.register(customAuth, byHeader)), unsupported)
})

t.test("without a route's context, every guard refuses", async t => {
  const app = createApp(t, {}, fastifyWithout('kRouteContext'))
  await app.register(customAuth, byHeader)
  app.addHook('onRoute', route => route.url === '/overwritten' && (route.preHandler = async () => {}))
  app.get('/hook', { preHandler: loggedIn }, handler).get('/overwritten', { preHandler: loggedIn }, handler)
  app.get('/run', { onRequest: request => loggedIn.run(request, () => {}) }, handler).get('/open', handler)
  for (const url of ['/hook', '/overwritten', '/run'])
    t.match((await app.inject({ url, headers: { as: 'member' } })).json(), unsupported, url)
  t.equal((await app.inject('/open')).statusCode, 200)
})

t.test("without a scope's class of requests, rawAuth throws", async t => {
  const app = createApp(t, {}, fastifyWithout('kRequest'))
  await app.register(customAuth, byHeader)
  t.throws(() => rawAuth(app), { code: 'AUTH_INVALID_USE' })
})

/** Loads middie while `Symbol` gives its engine's key another description. */
function middieWithRenamedEngine() {
  const original = Symbol
  globalThis.Symbol = new Proxy(original, { apply: (_, __, [name]) => original(name?.replace('middie-instance', 'x')) })
  try {
    return freshCopy('@fastify/middie')
  } finally {
    globalThis.Symbol = original
  }
}

for (const [name, addEngine] of Object.entries({
  middie: scope => scope.register(middieWithRenamedEngine()),
  Express: async scope => {
    await scope.register(fastifyExpress)
    const { express } = scope
    scope.express = Object.assign((...args) => express(...args), { use: (...args) => express.use(...args) })
  },
})) {
  t.test(
    `if the entrance of ${name} is hidden, protect stops the boot, or refuses a child scope's requests`,
    async t => {
      const app = createApp(t).register(customAuth, byHeader)
      await addEngine(app)
      await t.rejects(async () => void (await loggedIn.protect(app).ready()), unsupported)

      const parent = loggedIn.protect(createApp(t).register(customAuth, byHeader))
      await parent.register(async scope => {
        await addEngine(scope)
        scope.use((_request, response) => response.end('private')).get('/in', handler)
      })
      t.match(await (await fetch(`${await listen(parent)}/in`)).json(), unsupported)
    },
  )
}
