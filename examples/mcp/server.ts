// An MCP server behind OAuth. Give its URL to an MCP client: the client finds the provider from the first 401.
import cors from '@fastify/cors'
import { StreamableHTTPServerTransport } from '@modelcontextprotocol/sdk/server/streamableHttp.js'
import Fastify from 'fastify'
import { bearerToken, denyByDefault, protectedResource, requireScopes, type WebToken } from 'fastify-auth-suite'
import { startProvider } from './provider.js'
import { createMcpServer } from './tools.js'

declare module 'fastify-auth-suite' {
  interface AuthTypes {
    token: WebToken
  }
}

// The URL is also each token's audience, so it must be known before the server listens.
const port = Number(process.env.PORT ?? 3000)
const url = `http://127.0.0.1:${port}/mcp`
const { issuer } = await startProvider()

const app = Fastify({ logger: { level: 'warn' } })
await app.register(denyByDefault)
// A client in a web page must be able to read the challenge.
await app.register(cors, { origin: '*', exposedHeaders: ['www-authenticate'] })
await app.register(bearerToken, { issuer, jwks: true, audience: url })
await app.register(protectedResource, { url, authorizationServers: [issuer], scopes: ['notes:read'] })

const reader = requireScopes('notes:read')
// After a 403 a client asks for exactly these scopes, so they include those that it needs already.
const writer = requireScopes('notes:read', 'notes:write')
// These routes take only a Bearer token. Beside `session`, its cross-site check would refuse a page's first call.
const config = { session: false, csrf: false }

app.post('/mcp', { preHandler: reader, config }, async (request, reply) => {
  // A client asks for more scopes only after an HTTP 403, so each tool's scopes are checked before the server runs it.
  const messages = [request.body].flat() as ({ params?: { name?: unknown } } | null)[]
  if (messages.some(message => message?.params?.name === 'add-note')) writer.require(request)

  const server = createMcpServer(request.auth.token.sub)
  const transport = new StreamableHTTPServerTransport()
  await server.connect(transport)
  // A hijacked reply sends only the raw response's headers, so the CORS headers are copied there.
  for (const [name, value] of Object.entries(reply.getHeaders())) reply.raw.setHeader(name, value ?? '')
  reply.hijack().raw.on('close', () => void server.close())
  await transport.handleRequest(request.raw, reply.raw, request.body)
})
// This server keeps no session, so it has no stream of notifications.
app.get('/mcp', { preHandler: reader, config }, (_request, reply) => reply.code(405).header('allow', 'POST').send())

await app.listen({ host: '127.0.0.1', port })
console.log(`Connect an MCP client to ${url}`)
