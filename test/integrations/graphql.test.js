import { EventEmitter, on, once } from 'node:events'
import Fastify from 'fastify'
import { createClient } from 'graphql-ws'
import t from 'tap'
import WebSocket from 'ws'
import { until } from '../support/app.js'
import { FOREIGN, printed, printedWithAdmit, site } from './site.js'

async function setUp(t, server) {
  const news = new EventEmitter()
  async function* newsFor(username) {
    for await (const [text] of on(news, 'news')) yield { news: `${text} for ${username}` }
  }
  const { typeDefs, resolvers } = await printed('function guarded', { db: { newsFor } })
  return { news, ...(await site(t, app => printedWithAdmit(server, { app, typeDefs, resolvers }))) }
}

for (const server of ['register(mercurius', 'new ApolloServer']) {
  t.test(
    `${server.split(/[( ]/)[1]} answers a member, a stranger, a missing right, an outage and a logout`,
    {
      skip:
        server === 'new ApolloServer' && /^5\.[0-2]\./.test(Fastify().version) && "Apollo's plugin needs Fastify 5.3",
    },
    async t => {
      const { url, member, boss, logOut, inOutage } = await setUp(t, server)
      async function ask(field, headers) {
        const body = JSON.stringify({ query: `{ ${field} }` })
        const response = await fetch(`${url}/graphql`, {
          method: 'POST',
          body,
          headers: { 'content-type': 'application/json', ...headers },
        })
        const { data, errors } = await response.json()
        return errors?.[0].extensions?.code ?? data?.[field] ?? response.status
      }
      t.strictSame(
        [await ask('me', member), await ask('me'), await ask('report', member), await ask('report', boss)],
        ['member', 'AUTH_UNAUTHORIZED', 'AUTH_FORBIDDEN', 'For admins'],
      )
      t.equal(await inOutage(() => ask('me', member)), 'AUTH_UNAVAILABLE')
      t.equal(await ask('me', { ...member, ...FOREIGN }), 403)
      await logOut()
      t.equal(await ask('me', member), 'AUTH_UNAUTHORIZED')
    },
  )
}

t.test("mercurius's subscriptions serve a member until the logout, and nobody else", async t => {
  const { wsUrl, news, member, logOut, inOutage } = await setUp(t, 'register(mercurius')
  function subscribe(headers) {
    const webSocketImpl = class extends WebSocket {
      constructor(address, protocol) {
        super(address, protocol, { headers })
      }
    }
    const client = createClient({ url: `${wsUrl}/graphql`, webSocketImpl, retryAttempts: 0 })
    t.teardown(() => client.terminate())
    const results = client.iterate({ query: 'subscription { news }' })
    return () =>
      results.next().then(
        ({ value }) => value,
        problem => ({ errors: [problem].flat() }),
      )
  }
  const codeOf = async next => (await next()).errors[0].extensions?.code
  t.strictSame(
    [await codeOf(subscribe()), await inOutage(() => codeOf(subscribe(member)))],
    ['AUTH_UNAUTHORIZED', 'AUTH_UNAVAILABLE'],
  )
  const [error] = await once(new WebSocket(`${wsUrl}/graphql`, { headers: { ...member, ...FOREIGN } }), 'error')
  t.match(error.message, '403')
  const next = subscribe(member)
  await until(() => news.emit('news', 'Tea'))
  t.strictSame(await next(), { data: { news: 'Tea for member' } })
  await logOut()
  t.equal((await next()).errors[0].code, 1008)
})

t.test('mercurius refuses a new subscription on a socket whose user has since logged out', async t => {
  const { wsUrl, member, logOut } = await setUp(t, 'register(mercurius')
  const webSocketImpl = class extends WebSocket {
    constructor(address, protocol) {
      super(address, protocol, { headers: member })
    }
  }
  const client = createClient({
    url: `${wsUrl}/graphql`,
    webSocketImpl,
    retryAttempts: 0,
    lazy: false,
    onNonLazyError() {},
  })
  t.teardown(() => client.terminate())
  await new Promise(resolve => client.on('connected', resolve))
  await logOut()
  const { errors } = await client
    .iterate({ query: 'subscription { news }' })
    .next()
    .then(
      ({ value }) => value,
      errors => ({ errors }),
    )
  t.equal(errors[0].extensions.code, 'AUTH_UNAUTHORIZED')
})
