import type { FastifyPluginAsync } from 'fastify'
import { realmOf } from '../lib/http/auth-headers.js'
import { HTTP_NAME } from '../lib/http/headers.js'
import { Options } from '../lib/options.js'
import { bearerMechanism, fromHeader } from '../lib/token/bearer.js'
import { tokenAuthenticator, VERIFY_OPTIONS } from '../lib/token/verify.js'
import type { BearerTokenOptions } from '../types/token.js'
import { addMechanism, definePlugin } from './mechanism.js'

/**
 * Verifies the JSON Web Token in `Authorization: Bearer`, and puts a `WebToken` in `request.auth`.
 *
 * @example
 * await app.register(bearerToken, { jwks: true, issuer: 'https://id.example.com/', audience: 'my-api' })
 */
export const bearerToken: FastifyPluginAsync<BearerTokenOptions> = definePlugin('bearerToken', (app, given) => {
  const options = new Options('bearerToken', given, ['header', 'realm', ...VERIFY_OPTIONS])
  const header = options.text('header', HTTP_NAME, "a header's name")?.toLowerCase() ?? 'authorization'
  addMechanism(app, bearerMechanism(fromHeader(header), tokenAuthenticator(options, app.log), realmOf(options, 'api')))
})
