// An authorization server for trying the example. It lets anyone in as "member", so never deploy it.
import { createPrivateKey, generateKeyPairSync, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import Provider from 'oidc-provider'

const SCOPES = ['notes:read', 'notes:write']
const PAGE =
  '<!doctype html><title>Log in</title><form method="post"><button>Log in as member, and allow</button></form>'

/** Logs the user in, and grants the scopes that the client has asked for. */
async function allow(provider: Provider, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const { params } = await provider.interactionDetails(request, response)
  const grant = new provider.Grant({ accountId: 'member', clientId: String(params.client_id) })
  grant.addOIDCScope(String(params.scope))
  grant.addResourceScope(String(params.resource), String(params.scope))
  const result = { login: { accountId: 'member' }, consent: { grantId: await grant.save() } }
  await provider.interactionFinished(request, response, result)
}

/** Starts the provider on a free port of this machine. */
export async function startProvider(): Promise<{ issuer: string; server: Server }> {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const issuer = `http://127.0.0.1:${(server.address() as AddressInfo).port}`
  // The key is read back from text, since Node 20 can deadlock while it exports a key that it has just generated.
  const { privateKey } = generateKeyPairSync('rsa', {
    modulusLength: 2048,
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  })
  const provider = new Provider(issuer, {
    jwks: { keys: [createPrivateKey(privateKey).export({ format: 'jwk' })] },
    cookies: { keys: [randomBytes(32).toString('hex')] },
    scopes: ['openid', ...SCOPES],
    ttl: { Interaction: 600, Session: 3600, Grant: 3600, AccessToken: 3600 },
    findAccount: (_context, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
    // A client registers with the scopes of its first 401. Without this, it could never ask for more.
    extraClientMetadata: {
      properties: ['scope'],
      validator: (_context, _key, _value, client) => void delete client.scope,
    },
    features: {
      devInteractions: { enabled: false },
      // MCP clients register themselves, and name the server that they want a token for.
      registration: { enabled: true },
      resourceIndicators: {
        getResourceServerInfo: (_context, audience) => ({
          audience,
          scope: SCOPES.join(' '),
          accessTokenFormat: 'jwt',
        }),
      },
    },
  })
  const serve = provider.callback()
  server.on('request', (request: IncomingMessage, response: ServerResponse) => {
    // A client in a web page registers itself with fetch, and the provider sends no CORS headers for that.
    const isRegistration = request.url === '/reg'
    if (isRegistration)
      response.setHeader('access-control-allow-origin', '*').setHeader('access-control-allow-headers', '*')
    if (isRegistration && request.method === 'OPTIONS') response.writeHead(204).end()
    else if (!request.url?.startsWith('/interaction/')) void serve(request, response)
    else if (request.method === 'GET') response.setHeader('content-type', 'text/html').end(PAGE)
    else allow(provider, request, response).catch(() => response.writeHead(400).end('This login has expired'))
  })
  return { issuer, server }
}
