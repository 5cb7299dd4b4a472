import type { FastifyPluginAsync } from 'fastify'
import { authObject, isNobody } from '../lib/auth/state.js'
import { NEVER_PROVED, type Verdict } from '../lib/auth/verdicts.js'
import { after } from '../lib/async/awaitable.js'
import { PRINTABLE } from '../lib/http/headers.js'
import { Options } from '../lib/options/options.js'
import { callAuthenticate } from '../lib/password/queue.js'
import { addMechanism } from '../lib/wiring/add-mechanism.js'
import { definePlugin } from '../lib/wiring/define-plugin.js'
import type { CustomAuthOptions } from '../types/auth.js'

function verdictOn(auth: unknown): Verdict | undefined {
  if (auth === null || auth === undefined) return undefined
  if (auth === false || (typeof auth === 'object' && isNobody(auth))) return { is: 'invalid', reason: 'invalid' }
  return { is: 'valid', auth: authObject('authenticate', auth), proof: NEVER_PROVED }
}

/**
 * Plugs in your own mechanism, such as an API key or a client certificate.
 *
 * @example
 * await app.register(customAuth, {
 *   authenticate: ({ headers }) => (headers['x-api-key'] ? (findClient(headers['x-api-key']) ?? false) : null),
 * })
 */
export const customAuth: FastifyPluginAsync<CustomAuthOptions> = definePlugin('customAuth', (app, given) => {
  const options = new Options('customAuth', given, ['authenticate', 'challenge', 'timeout'])
  const authenticate = options.requiredCallback('authenticate', 'request => auth object, null or false')
  const timeout = options.timeout('timeout', '5s')
  addMechanism(app, {
    kind: 'custom',
    schemes: [{ name: 'customAuth' }],
    challenge: options.text('challenge', PRINTABLE, `one line of ASCII, such as 'ApiKey realm="api"'`),
    authenticate: request =>
      after(
        callAuthenticate(timeout, [request], () => authenticate(request)),
        verdictOn,
      ),
  })
})
