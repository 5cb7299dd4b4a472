import type { FastifyReply, FastifyRequest } from 'fastify'
import type { AuthState, Mechanism } from '../auth-state.js'
import { after } from '../awaitable.js'
import { errors, unavailable } from '../errors.js'
import { Controls } from './controls.js'
import { readCredentials } from './credential.js'
import { findSession } from './read.js'
import type { Settings } from './settings.js'
import { Visit } from './visit.js'

const skipped = (): Error => new errors.InvalidUse('This route has no session: its config says { session: false }')

function attach(request: FastifyRequest, controls: Controls): void {
  // Read-only for apps.
  ;(request as { session: unknown }).session = controls
}

function warnOfLateChange(visit: Visit, { log }: FastifyReply): void {
  try {
    if (visit.abandoned || !visit.hasUnsavedChanges) return
  } catch {
    // A value that cannot be stored is a change too.
  }
  log.warn('a change to the session came too late to be saved. Await request.session.save() after making it')
}

/** The `onRequest` half of a session. */
export function sessionMechanism(settings: Settings): Mechanism {
  return {
    authenticate(request: FastifyRequest, reply: FastifyReply, state: AuthState, crossSite: boolean) {
      const mode = request.routeOptions.config.session
      if (mode === false) return attach(request, new Controls(settings, reply, skipped))
      // Stays if the load fails.
      attach(request, new Controls(settings, reply, () => unavailable(state.unavailable)))

      const cookies = crossSite ? [] : readCredentials(request.headers.cookie, settings.cookie.name)
      return after(findSession(settings, cookies, request.log), found => {
        const visit = new Visit(settings, reply, state, crossSite ? 'cross-site' : found, mode !== 'passive')
        // `request.session.username = …`, the habit of other plugins, must not vanish without a word.
        attach(request, Object.preventExtensions(new Controls(settings, reply, visit)))
        if (state.auth === null && !state.invalid) state.accept(visit.data)
        // With logging off there is nobody to warn, and the look costs an encoding.
        if ('level' in request.log) reply.raw.once('close', () => warnOfLateChange(visit, reply))
      })
    },
  }
}
