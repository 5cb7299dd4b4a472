import type { FastifyPluginAsync } from 'fastify'
import { errors } from '../lib/errors.js'
import { sessionDirectory, startSweeping } from '../lib/session/directory.js'
import { finishSession } from '../lib/session/finish.js'
import { registerSession } from '../lib/session/registry.js'
import { sessionSettings } from '../lib/session/settings.js'
import { sessionMechanism } from '../lib/session/start.js'
import type { SessionOptions } from '../types/session.js'
import { cookieSerializer } from './cookie-serializer.js'
import { addMechanism, definePlugin } from './mechanism.js'

/**
 * Server-side sessions. `request.auth` is the session's data: change it, at any depth, and it is saved.
 * `request.session` has the controls, and `app.sessions` lists and ends a user's sessions.
 *
 * @example
 * await app.register(session, { create: () => ({ cart: [] }), identify: data => data.username })
 */
export const session: FastifyPluginAsync<SessionOptions> = definePlugin('session', async (app, options) => {
  const settings = sessionSettings(options, await cookieSerializer(app))
  registerSession(app, settings)
  await settings.store.backend.prepare?.()

  app.decorateRequest('session')
  app.decorate('sessions', sessionDirectory(settings, app.log))
  addMechanism(app, sessionMechanism(settings), settings.isCrossSite)
  app.addHook('onSend', (request, reply, payload, done) => finishSession(settings, request, reply, payload, done))
  app.addHook('onClose', startSweeping(app.sessions, app.log))
  // Only a courtesy: onRoute can miss a route, which then has the default.
  app.addHook('onRoute', ({ url, config }) => {
    if (![undefined, true, false, 'passive'].includes(config?.session)) {
      throw new errors.InvalidOption(`route ${url}`, 'config.session', "must be false or 'passive'")
    }
  })
})
