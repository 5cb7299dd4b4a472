import type { FastifyPluginAsync } from 'fastify'
import { basicMechanism } from '../lib/basic/mechanism.js'
import { crossSiteCheck } from '../lib/http/cross-site.js'
import { Options } from '../lib/options/options.js'
import { addMechanism } from '../lib/wiring/add-mechanism.js'
import { definePlugin } from '../lib/wiring/define-plugin.js'
import type { BasicAuthOptions } from '../types/basic.js'

/**
 * HTTP Basic authentication (RFC 7617). Over a session, the name is on the session's object for that request only.
 *
 * @example
 * await app.register(basicAuth, {
 *   authenticate: (username, password) => verifyPassword(password, hashes.get(username)),
 *   cache: '30s',
 * })
 */
export const basicAuth: FastifyPluginAsync<BasicAuthOptions> = definePlugin('basicAuth', (app, given) => {
  const options = new Options('basicAuth', given, [
    'authenticate',
    'realm',
    'usernameProperty',
    'create',
    'cache',
    'timeout',
    'csrf',
    'now',
  ])
  addMechanism(app, basicMechanism(options), crossSiteCheck(options))
})
