import type { FastifyReply, FastifyRequest } from 'fastify'
import { isAudited } from '../reporting/audit.js'
import { AuthState, type Mechanism } from '../auth/state.js'
import { after } from '../async/awaitable.js'
import type { CrossSiteCheck } from '../http/cross-site.js'
import { configOf } from '../http/fastify-internals.js'
import { isUpgrade } from '../http/handshake.js'
import { headersHaveLeft } from '../http/headers.js'
import { surviving } from '../reporting/survive.js'
import { isLogging } from '../reporting/warn-once.js'
import { Controls } from './controls.js'
import { announceDrop } from './final-save.js'
import { credentialsOf, viaOf } from './records/credential.js'
import { findSession } from './records/storage.js'
import { RequestSession } from './request-session.js'
import type { SessionSettings } from './settings.js'
import { SessionSlot } from './slot.js'
import { checkUser } from './user-check.js'

/** Runs when the response has closed, and warns of what could not be saved. */
function warnOfLosses(settings: SessionSettings, slot: SessionSlot, reply: FastifyReply, wasDue: boolean): void {
  const running = slot.calls?.running ?? slot.saving
  if (running !== undefined) {
    if (running === slot.saving) slot.stopWaitingForSave()
    const again = surviving(reply.log, () => warnOfLosses(settings, slot, reply, wasDue))
    return void running.then(again, again)
  }
  // If the client has only gone away, the handler and the final save may be still to come.
  if (reply.sent || headersHaveLeft(reply)) announceDrop(slot, reply, true)
  if (slot.finalSave !== 'abandoned' && slot.session?.isDirty) {
    reply.log.warn('a change to the session came too late to be saved. Await request.session.save() after making it')
  }
  // A WebSocket's handshake can carry no cookie, so there is nothing to advise.
  if (
    wasDue &&
    reply.sent &&
    !isUpgrade(reply.request.raw) &&
    slot.finalSave === 'due' &&
    slot.session?.isExtensionDue
  ) {
    settings.warnOnce(
      'a hijacked reply does not extend the session, so a user who is active only there is logged out. ' +
        "Await request.session.save() just before reply.hijack(), or give the route config: { session: 'passive' }",
    )
  }
}

/** Returns the cross-site check. A request with the header passes: browsers do not attach it, and its cookie is ignored. */
export function sessionCrossSiteCheck(settings: SessionSettings): CrossSiteCheck | undefined {
  const { isCrossSite, header } = settings
  if (isCrossSite === undefined || header === undefined) return isCrossSite
  return (request, isHandshake) => viaOf(settings, request) === 'cookie' && isCrossSite(request, isHandshake)
}

/** Hands a session to the app. */
function publish(settings: SessionSettings, session: RequestSession, state: AuthState, slot: SessionSlot): undefined {
  const { reply } = state
  slot.show(session)
  state.offer(session)
  if (state.readOnly) return
  const wasDue = session.isExtensionDue
  // Looking for a late change costs a comparison of the data, so it is skipped when there is nobody to tell.
  if (!wasDue && !isLogging(reply.log) && !isAudited()) return
  reply.raw.on(
    'close',
    surviving(reply.log, () => warnOfLosses(settings, slot, reply, wasDue)),
  )
}

/** Makes the mechanism that loads the session in `onRequest`. If that or `toAuth` fails, the request has no session. */
export function sessionMechanism(settings: SessionSettings): Mechanism {
  const schemes = [{ name: 'session', definition: { type: 'apiKey', in: 'cookie', name: settings.cookie.name } }]
  if (settings.header)
    schemes.push({ name: 'sessionHeader', definition: { type: 'apiKey', in: 'header', name: settings.header.name } })
  return {
    kind: 'session',
    schemes,
    authenticate(request, reply, state, crossSite) {
      // `callNotFound` has brought the request from a scope with a session of its own, which must still be saved.
      if (state.readOnly === undefined && SessionSlot.of(request) !== undefined && state.skipped === undefined) return
      const slot = SessionSlot.open(request)
      const mode = configOf(request).session
      state.noteSkipped(mode === false)
      if (mode === false) return
      if (crossSite)
        return publish(settings, new RequestSession(settings, reply, 'cross-site', false, 'cookie'), state, slot)

      // The request that `watch` checks may have logged in, or rotated the secret that its headers hold.
      const watched = state.readOnly?.watched && SessionSlot.of(state.readOnly.watched)?.session
      const via = watched?.via ?? viaOf(settings, request)
      const credentials = watched?.credentials ?? credentialsOf(settings, request, via)
      return after(findSession(settings, credentials, request.log), lookup => {
        const session = new RequestSession(settings, reply, lookup, mode !== 'passive' && !state.readOnly, via)
        // The store cannot say why a record is gone, and expiry is by far the most common cause.
        if (credentials.length > 0 && typeof lookup === 'string')
          state.decide({ is: 'ignored', reason: lookup === 'no-session' ? 'expired' : 'invalid' })
        if (settings.toAuth === undefined) return publish(settings, session, state, slot)
        slot.withhold(session)
        return after(checkUser(settings, session, request), isAccepted => {
          if (!isAccepted) state.decide({ is: 'ignored', reason: 'revoked' })
          // Another request got to the session first. The app never saw it, so this one may still log in afresh.
          const isOvertaken = !isAccepted && session.user !== null
          const shown = isOvertaken ? new RequestSession(settings, reply, 'retired-cookie', false, via) : session
          return publish(settings, shown, state, slot)
        })
      })
    },
  }
}

/** The getter of `request.session`. It returns `undefined` in a hook that runs ahead of the session's. */
export function controlsOf(
  settings: SessionSettings,
  request: FastifyRequest,
  wrap: (controls: Controls, reply: FastifyReply, warnOnce: SessionSettings['warnOnce']) => object,
): object | undefined {
  const state = AuthState.of(request)
  if (state === undefined) return undefined
  // The cross-site check has refused the request before the session's hook could run. An error page may still read the
  // session, so it gets a new visitor's, which saves nothing.
  if (state.isRefusedAsCrossSite && SessionSlot.of(request) === undefined) {
    const slot = SessionSlot.open(request)
    if (request.routeOptions.config.session !== false)
      slot.show(new RequestSession(settings, state.reply, 'cross-site', false, 'cookie'))
  }
  const slot = SessionSlot.of(request)
  if (slot === undefined) return undefined
  return slot.controls ?? slot.keepControls(wrap(new Controls(settings, state, slot), state.reply, settings.warnOnce))
}
