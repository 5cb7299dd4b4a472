import { Client } from '@modelcontextprotocol/sdk/client/index.js'
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js'
import t from 'tap'
import { tsImport } from 'tsx/esm/api'
import { createApp } from '../support/app.js'
import { freePort, startExample } from '../support/processes.js'
import { printed } from './site.js'

const REDIRECT = 'http://127.0.0.1/callback'

/** Does what the user's browser would: follows the provider's redirects and presses its button. Returns the code. */
async function logIn(start) {
  const jar = new Map()
  let url = start
  while (!url.href.startsWith(REDIRECT)) {
    const method = url.pathname.startsWith('/interaction/') ? 'POST' : 'GET'
    const response = await fetch(url, { method, redirect: 'manual', headers: { cookie: [...jar.values()].join('; ') } })
    for (const [pair] of response.headers.getSetCookie().map(line => line.split(';'))) jar.set(pair.split('=')[0], pair)
    url = new URL(response.headers.get('location'), url)
  }
  if (!url.searchParams.has('code')) throw new Error(`The provider refused: ${url.search}`)
  return url.searchParams.get('code')
}

/** The SDK's own client, which is told nothing but the server's URL. */
async function useTools(t, url) {
  const [saved, asked] = [{}, []]
  const remember = name => ({
    [name[0].toLowerCase() + name.slice(1)]: () => saved[name],
    [`save${name}`]: value => void (saved[name] = value),
  })
  const authProvider = {
    redirectUrl: REDIRECT,
    clientMetadata: { redirect_uris: [REDIRECT], token_endpoint_auth_method: 'none' },
    ...remember('ClientInformation'),
    ...remember('Tokens'),
    ...remember('CodeVerifier'),
    redirectToAuthorization: address => void asked.push(address),
  }
  const connect = async transport => {
    const client = new Client({ name: 'test', version: '1' })
    t.teardown(() => client.close())
    return client.connect(transport).then(() => client)
  }
  const [first, second] = [1, 2].map(() => new StreamableHTTPClientTransport(new URL(url), { authProvider }))
  await t.rejects(connect(first), /Unauthorized/)
  await first.finishAuth(await logIn(asked[0]))
  const client = await connect(second)
  const call = async (name, input) => JSON.parse((await client.callTool({ name, arguments: input })).content[0].text)
  t.strictSame(await call('list-notes'), { user: 'member', notes: [] })
  await t.rejects(call('add-note', { text: 'tea' }), /Unauthorized/)
  await second.finishAuth(await logIn(asked[1]))
  t.strictSame(await call('add-note', { text: 'tea' }), { user: 'member', notes: ['tea'] })
  t.strictSame(
    asked.map(({ searchParams }) => [searchParams.get('scope'), searchParams.get('resource')]),
    [
      ['notes:read', url],
      ['notes:read notes:write', url],
    ],
  )
  return saved.Tokens.access_token
}

t.test(
  "the SDK's client discovers the example's provider, logs in, calls a tool, and steps up after a 403",
  async t => {
    await useTools(t, `${(await startExample(t, 'mcp', { PORT: await freePort() })).url}/mcp`)
  },
)

t.test(
  "the manual's MCP server does the same, and responds with 503 while its provider's keys are out of reach",
  async t => {
    const { startProvider } = await tsImport('../../examples/mcp/provider.ts', import.meta.url)
    const { createMcpServer } = await tsImport('../../examples/mcp/tools.ts', import.meta.url)
    const [{ issuer, server }, port] = [await startProvider(), await freePort()]
    const given = { issuer, createMcpServer, origin: `http://127.0.0.1:${port}` }
    const [app, cold] = [createApp(t), createApp(t)]
    for (const each of [app, cold]) await printed('StreamableHTTPServerTransport', { app: each, ...given })
    await app.listen({ host: '127.0.0.1', port })
    const token = await useTools(t, `${given.origin}/mcp`).finally(() => server.close().closeAllConnections())
    t.equal(
      (await cold.inject({ method: 'POST', url: '/mcp', headers: { authorization: `Bearer ${token}` } })).statusCode,
      503,
    )
  },
)
