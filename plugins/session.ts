import type { FastifyPluginAsync, FastifyRequest } from 'fastify'
import { errors } from '../lib/reporting/errors.js'
import { explainFormerSessionCalls } from '../lib/migration/former-decorators.js'
import { withFormerInterface } from '../lib/migration/former-session.js'
import { saveOnSend } from '../lib/session/final-save.js'
import { controlsOf, sessionCrossSiteCheck, sessionMechanism } from '../lib/session/load.js'
import { registerSession } from '../lib/session/registry.js'
import { sessionSettings } from '../lib/session/settings.js'
import { startSweeping, userSessions } from '../lib/session/user-sessions.js'
import { addMechanism } from '../lib/wiring/add-mechanism.js'
import { cookieSerializer } from '../lib/wiring/cookie-serializer.js'
import { definePlugin } from '../lib/wiring/define-plugin.js'
import type { Session, SessionOptions } from '../types/session.js'

/**
 * Server-side sessions. `request.auth` is the session's data: change it, at any depth, and it is saved.
 * `request.session` has the controls, and `app.sessions` lists and ends a user's sessions.
 *
 * @example
 * await app.register(session, { create: () => ({ cart: [] }), identify: data => data.username })
 */
export const session: FastifyPluginAsync<SessionOptions> = definePlugin('session', async (app, options) => {
  const settings = sessionSettings(options, await cookieSerializer(app), app.log)
  registerSession(app, settings)
  await settings.store.backend.prepare?.(settings.warnOnce)

  // It is undefined ahead of the session's hook, which the type leaves out.
  function getter(this: FastifyRequest): Session {
    return controlsOf(settings, this, withFormerInterface) as Session
  }
  function setter(): never {
    throw new errors.InvalidUse('request.session cannot be assigned. To log out, await request.session.destroy()')
  }
  function decorateLate(request: object): void {
    if (!('session' in request)) Object.defineProperty(request, 'session', { get: getter, set: setter })
  }
  app.decorateRequest('session', { getter, setter })
  explainFormerSessionCalls(app)
  app.decorate('sessions', userSessions(settings, app.log))
  addMechanism(
    app,
    { ...sessionMechanism(settings), onSend: saveOnSend, decorateLate },
    sessionCrossSiteCheck(settings),
  )
  app.addHook('onClose', startSweeping(app.sessions, app.log))
  // This catches a misspelt value. If `onRoute` misses the route, the value counts as the default.
  app.addHook('onRoute', ({ url, config }) => {
    if (![undefined, true, false, 'passive'].includes(config?.session)) {
      throw new errors.InvalidOption(`route ${url}`, 'config.session', "must be false or 'passive'")
    }
  })
})
