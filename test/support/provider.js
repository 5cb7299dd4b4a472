import { once } from 'node:events'
import { createServer } from 'node:http'
import Provider from 'oidc-provider'
import { rsaPair } from './tokens.js'

export const CLIENT = { client_id: 'app', client_secret: 'a secret of the test client' }
export const API = 'https://api.example'

/** A real OpenID provider on loopback, whose login page has one button. To a browser, its host is another site. */
export async function startProvider(t, redirectUri) {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  t.teardown(() => void server.close().closeAllConnections())
  const issuer = `http://localhost:${server.address().port}`
  const provider = new Provider(issuer, {
    clients: [{ ...CLIENT, redirect_uris: [redirectUri] }],
    jwks: { keys: [rsaPair().privateKey.export({ format: 'jwk' })] },
    cookies: { keys: ['a key of the test provider'] },
    pkce: { required: () => true },
    ttl: { Interaction: 600, Session: 600, Grant: 600, AccessToken: 600, IdToken: 600 },
    findAccount: (_context, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
    features: {
      devInteractions: { enabled: false },
      resourceIndicators: {
        defaultResource: () => API,
        useGrantedResource: () => true,
        // As with Keycloak, an access token names the client as its audience, just as an ID token does.
        getResourceServerInfo: () => ({ scope: 'notes', audience: CLIENT.client_id, accessTokenFormat: 'jwt' }),
      },
    },
  })
  const serve = provider.callback()
  server.on('request', async (request, response) => {
    if (!request.url.startsWith('/interaction/')) return serve(request, response)
    if (request.method === 'GET')
      return response.setHeader('content-type', 'text/html').end('<form method="post"><button>Sign in</button></form>')
    const grant = new provider.Grant({ accountId: 'member', clientId: CLIENT.client_id })
    grant.addOIDCScope('openid')
    grant.addResourceScope(API, 'notes')
    await provider.interactionFinished(request, response, {
      login: { accountId: 'member' },
      consent: { grantId: await grant.save() },
    })
  })
  return { issuer, provider }
}
