import type { FastifyPluginAsync } from 'fastify'
import { realmOf } from '../lib/http/auth-headers.js'
import { HTTP_NAME } from '../lib/http/headers.js'
import { explainFormerJwtCalls } from '../lib/migration/former-decorators.js'
import { Options } from '../lib/options/options.js'
import { tokenAuthenticator, TOKEN_OPTIONS } from '../lib/token/authenticate.js'
import { bearerMechanism, fromHeader } from '../lib/token/bearer.js'
import { addMechanism } from '../lib/wiring/add-mechanism.js'
import { definePlugin } from '../lib/wiring/define-plugin.js'
import type { BearerTokenOptions } from '../types/token.js'

/**
 * Verifies the JSON Web Token in `Authorization: Bearer`, and puts a `WebToken` in `request.auth`.
 *
 * @example
 * await app.register(bearerToken, { jwks: true, issuer: 'https://id.example.com/', audience: 'my-api' })
 */
export const bearerToken: FastifyPluginAsync<BearerTokenOptions> = definePlugin('bearerToken', (app, given) => {
  const options = new Options('bearerToken', given, ['header', 'realm', ...TOKEN_OPTIONS])
  const header = options.text('header', HTTP_NAME, "a header's name")?.toLowerCase() ?? 'authorization'
  const definition =
    header === 'authorization'
      ? { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' }
      : { type: 'apiKey', in: 'header', name: header }
  const authenticate = tokenAuthenticator(options, app, `header ${header}`)
  addMechanism(
    app,
    bearerMechanism(fromHeader(header), authenticate, realmOf(options, 'api'), { name: 'bearerToken', definition }),
  )
  explainFormerJwtCalls(app)
})
