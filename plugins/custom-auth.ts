import type { FastifyPluginAsync } from 'fastify'
import { authObject, type Mechanism } from '../lib/auth-state.js'
import { after } from '../lib/awaitable.js'
import { PRINTABLE } from '../lib/http/headers.js'
import { Options } from '../lib/options.js'
import { whileAwaited } from '../lib/password-queue.js'
import type { CustomAuthOptions } from '../types/auth.js'
import { addMechanism, definePlugin } from './mechanism.js'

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
  const mechanism: Mechanism = {
    kind: 'custom',
    schemes: [{ name: 'customAuth' }],
    challenge: options.text('challenge', PRINTABLE, `one line of ASCII, such as 'ApiKey realm="api"'`),
    authenticate: (request, _reply, state) =>
      after(
        whileAwaited(timeout, [request], () => authenticate(request)),
        auth => {
          if (auth === false) state.reject(mechanism)
          else if (auth !== null && auth !== undefined) state.accept(authObject('authenticate', auth))
        },
      ),
  }
  addMechanism(app, mechanism)
})
