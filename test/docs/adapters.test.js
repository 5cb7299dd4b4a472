import { once } from 'node:events'
import { createTRPCClient } from '@trpc/client'
import t from 'tap'
import WebSocket from 'ws'
import { stage, tokenFor } from '../lib/adapters/stage.js'
import { admin, loggedIn } from '../support/app.js'
import { runBlock } from '../support/markdown.js'
import { needsApollo } from '../support/needs.js'

// The clients' blocks are for browsers, and Node 20 has no such global.
globalThis.WebSocket = WebSocket

const db = {
  newsFor: async function* (user) {
    yield { news: `for ${user}` }
  },
}
const asAnn = s => ({ origin: s.wsUrl, currentToken: () => tokenFor('ann') })

t.test("the manual's socket.io client is served with its token, and told when it has none", async t => {
  const s = await stage(t, ({ app }) => runBlock('docs/socket-io.md', 'guardSockets', { app, loggedIn, admin, db }))
  const shown = []
  const open = async more => {
    const { socket } = await runBlock('docs/socket-io.md', 'connect_error', {
      ...asAnn(s),
      showLogin: error => shown.push(error.data.code),
      ...more,
    })
    t.teardown(() => socket.close())
    return socket
  }
  t.strictSame(await (await open()).emitWithAck('report', 2030), { code: 'AUTH_FORBIDDEN' })
  await once(await open({ currentToken: () => null }), 'connect_error')
  t.strictSame(shown, ['AUTH_UNAUTHORIZED'])
})

t.test("the manual's tRPC client calls and subscribes with its token", async t => {
  const s = await stage(t, ({ app }) => runBlock('docs/trpc.md', 'initTRPC', { app, loggedIn, db }))
  const { client, link } = await runBlock('docs/trpc.md', 'createWSClient', asAnn(s))
  t.teardown(() => client.close())
  const api = createTRPCClient({ links: [link] })
  const event = await new Promise(onData => api.news.subscribe(undefined, { onData }))
  t.strictSame(
    [await api.me.query(), event, (await s.app.inject('/trpc/me')).statusCode],
    ['ann', { news: 'for ann' }, 401],
  )
})

for (const [text, options] of [
  ["from 'mercurius'", {}],
  ['ApolloServer', needsApollo],
]) {
  t.test(`the manual's GraphQL client is served by the block with ${text}`, options, async t => {
    const s = await stage(t, async ({ app }) => {
      const shared = await runBlock('docs/graphql.md', 'guarded(', { app, loggedIn, db })
      const { apollo } = await runBlock('docs/graphql.md', text, { app, ...shared })
      t.teardown(() => apollo?.stop())
    })
    const { client } = await runBlock('docs/graphql.md', 'createClient', asAnn(s))
    t.teardown(() => client.dispose())
    t.strictSame((await client.iterate({ query: 'subscription { news }' }).next()).value, { data: { news: 'for ann' } })
    const ask = async headers =>
      (await s.app.inject({ method: 'POST', url: '/graphql', headers, body: { query: '{ me }' } })).json()
    t.strictSame(
      [(await ask(await s.logIn())).data.me, (await ask()).errors[0].extensions.code],
      ['member', 'AUTH_UNAUTHORIZED'],
    )
  })
}
