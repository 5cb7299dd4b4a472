import type { FastifyPluginAsync } from 'fastify'
import { realmOf } from '../lib/http/auth-headers.js'
import { explainFormerJwtCalls } from '../lib/migration/former-decorators.js'
import { Options } from '../lib/options/options.js'
import { tokenAuthenticator, TOKEN_OPTIONS } from '../lib/token/authenticate.js'
import { bearerMechanism, fromGetter } from '../lib/token/bearer.js'
import { ANY_GETTER } from '../lib/token/issuers.js'
import { addMechanism } from '../lib/wiring/add-mechanism.js'
import { definePlugin } from '../lib/wiring/define-plugin.js'
import type { WebTokenOptions } from '../types/token.js'

/**
 * Verifies a JSON Web Token from wherever `getToken` finds it. For a header use `bearerToken`, and for a cookie
 * `cookieToken`, which has the cross-site check.
 *
 * @example
 * await app.register(webToken, { secret, getToken: request => request.headers['sec-websocket-protocol'] })
 */
export const webToken: FastifyPluginAsync<WebTokenOptions> = definePlugin('webToken', (app, given) => {
  const options = new Options('webToken', given, ['getToken', 'realm', ...TOKEN_OPTIONS])
  const find = fromGetter(options.requiredCallback('getToken', 'request => token'), options.timeout('timeout', '5s'))
  // Two getters may read different places. So one that takes any issuer must not leave tokens to another.
  const authenticate = tokenAuthenticator(options, app, given.issuer === undefined ? undefined : ANY_GETTER)
  addMechanism(app, bearerMechanism(find, authenticate, realmOf(options, 'api'), { name: 'webToken' }))
  explainFormerJwtCalls(app)
})
