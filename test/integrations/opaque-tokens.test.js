import { once } from 'node:events'
import { createServer } from 'node:http'
import { requireScopes } from 'fastify-auth-suite'
import Provider from 'oidc-provider'
import * as oidc from 'openid-client'
import t from 'tap'
import { challenges, createApp } from '../support/app.js'
import { CLIENT } from '../support/provider.js'
import { rsaPair } from '../support/tokens.js'
import { printed } from './site.js'

t.test('requireScopes works on opaque tokens, by introspection at a real provider', async t => {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  t.teardown(() => void server.close().closeAllConnections())
  const issuer = `http://127.0.0.1:${server.address().port}`
  const provider = new Provider(issuer, {
    clients: [{ ...CLIENT, grant_types: ['client_credentials'], response_types: [], redirect_uris: [] }],
    jwks: { keys: [rsaPair().privateKey.export({ format: 'jwk' })] },
    ttl: { ClientCredentials: 600 },
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      introspection: { enabled: true, allowedPolicy: () => true },
      revocation: { enabled: true, allowedPolicy: () => true },
      resourceIndicators: {
        getResourceServerInfo: (_context, audience) => ({ audience, scope: 'read write', accessTokenFormat: 'opaque' }),
      },
    },
  })
  server.on('request', provider.callback())
  const auth = oidc.ClientSecretBasic(CLIENT.client_secret)
  const config = await oidc.discovery(new URL(issuer), CLIENT.client_id, undefined, auth, {
    execute: [oidc.allowInsecureRequests],
  })
  const tokenFor = async (scope, resource = 'https://api.example.com') =>
    (await oidc.clientCredentialsGrant(config, { scope, resource })).access_token

  const app = createApp(t)
  await printed('tokenIntrospection', { app, config })
  app.get('/', { preHandler: requireScopes('read') }, request => request.auth.token.client_id)
  const ask = async token => app.inject({ url: '/', headers: token ? { authorization: `Bearer ${await token}` } : {} })
  const status = async token => (await ask(token)).statusCode
  const token = await tokenFor('read')
  t.equal((await ask(token)).body, CLIENT.client_id)
  t.strictSame(
    [await status(), await status('junk'), await status(tokenFor('read', 'https://other.example'))],
    [401, 401, 401],
  )
  t.match(challenges(await ask(tokenFor('write'))), [/insufficient_scope/])
  await oidc.tokenRevocation(config, token)
  t.equal(await status(token), 401)
  server.close().closeAllConnections()
  t.equal(await status(token), 503)
})
