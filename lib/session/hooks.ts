import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import { AuthState, type Mechanism } from '../auth-state.js'
import { after, isPromise } from '../awaitable.js'
import { asError, errors } from '../errors.js'
import { keepPrivate } from '../http/cache-policy.js'
import { discard, HandlerTimeout, type OnSendDone, sendAfter } from '../http/held-response.js'
import { refuseCookies } from '../http/reply-patches.js'
import { Controls } from './controls.js'
import { readCredentials } from './credential.js'
import { RequestSession } from './request-session.js'
import type { SessionSettings } from './settings.js'
import { findSession } from './storage.js'

function hasUnsavedChanges(session: RequestSession): boolean {
  try {
    return session.hasUnsavedChanges
  } catch {
    // The data holds a value that cannot be stored, which is a change too.
    return true
  }
}

/** Runs when the response has closed, and warns of what could not be saved. */
function warnOfLosses(settings: SessionSettings, session: RequestSession, reply: FastifyReply, wasDue: boolean): void {
  if (!session.skipFinalSave && hasUnsavedChanges(session)) {
    reply.log.warn('a change to the session came too late to be saved. Await request.session.save() after making it')
  }
  if (wasDue && reply.sent && !session.reachedOnSend && session.isExtensionDue) {
    settings.warnOnce(
      'a hijacked reply does not extend the session, so a user who is active only there is logged out. ' +
        "Await request.session.save() just before reply.hijack(), or give the route config: { session: 'passive' }",
    )
  }
}

/** Makes the mechanism that loads the session in `onRequest`. If the load fails, the request has no session. */
export function sessionMechanism(settings: SessionSettings): Mechanism {
  return {
    kind: 'session',
    authenticate(request, reply, state, crossSite) {
      Controls.attach(settings, reply)
      const mode = request.routeOptions.config.session
      if (mode === false) return

      const cookies = crossSite ? [] : readCredentials(request.headers.cookie, settings.cookie.name)
      return after(findSession(settings, cookies, request.log), lookup => {
        const session = new RequestSession(settings, reply, crossSite ? 'cross-site' : lookup, mode !== 'passive')
        state.session = session
        if (state.auth === null && !state.invalid) state.setAuth(session.data)
        // Looking for a late change costs an encoding, so it is skipped when there is no logger to warn.
        if (!('level' in request.log)) return
        const wasDue = session.isExtensionDue
        reply.raw.once('close', () => warnOfLosses(settings, session, reply, wasDue))
      })
    },
  }
}

/**
 * The `onError` hook. The cross-site check may refuse a request before the session's own hook has run. This gives the
 * error page a session to read all the same: a new visitor's, which saves nothing.
 */
export function attachAfterRefusal(settings: SessionSettings, request: FastifyRequest, reply: FastifyReply): void {
  const state = AuthState.of(request)
  if (state?.refusedAsCrossSite !== true || Controls.of(request) !== undefined) return
  Controls.attach(settings, reply)
  if (request.routeOptions.config.session !== false)
    state.session = new RequestSession(settings, reply, 'cross-site', false)
}

/** A write failed, so the response must not look like a success: it loses its cookies and its redirect. */
function abandonResponse(session: RequestSession, reply: FastifyReply): void {
  session.skipFinalSave = true
  refuseCookies(reply)
  reply.removeHeader('location').header('cache-control', 'no-store')
}

/** Saves what the request has left unsaved. A dropped write is no error here, since no caller awaits its outcome. */
function finalSave(request: FastifyRequest, reply: FastifyReply, session: RequestSession): Awaitable<unknown> {
  const calls = Controls.callsOf(request)
  if (calls === undefined) return session.commitLast()
  // The handler may not have awaited its calls. The response waits for them, and fails if one of them did.
  const { running, unawaitedFailure, storeFailure } = calls
  if (running !== undefined) return running.then(() => finalSave(request, reply, session))
  if (unawaitedFailure !== undefined) throw unawaitedFailure
  if (storeFailure === undefined) return session.commitLast()
  // The store has failed this request once, and a second try would double the wait.
  if (reply.statusCode >= 500) abandonResponse(session, reply)
  else if (session.hasUnsavedChanges) throw storeFailure
  return undefined
}

/** The `onSend` hook. It holds the response until the session is saved, and turns it into an error if that fails. */
export function saveOnSend(request: FastifyRequest, reply: FastifyReply, payload: unknown, done: OnSendDone): void {
  const session = RequestSession.of(request)
  // After `fail`, Fastify runs this hook again for the error response.
  if (session === undefined || session.skipFinalSave) return done(null)
  session.reachedOnSend = true

  const proceed = (): void => {
    // The handler may have chosen a cache policy after the cookie was set.
    if (session.setsCookie) keepPrivate(reply)
    done(null)
  }
  const fail = (error: unknown): void => {
    const storeFailed = error instanceof errors.Unavailable
    if (storeFailed) reply.log.error({ err: error.cause }, 'the session could not be saved')
    abandonResponse(session, reply)
    discard(payload)
    reply.code(storeFailed || error instanceof HandlerTimeout ? 503 : 500)
    done(asError(error))
  }

  let saving: Awaitable<unknown>
  try {
    saving = finalSave(request, reply, session)
  } catch (error) {
    return fail(error)
  }
  if (!isPromise(saving)) return proceed()
  // Only an extension or the check of a cookie may be left unconfirmed when the route's time is up.
  const isEssential = () => Controls.callsOf(request)?.running !== undefined || hasUnsavedChanges(session)
  sendAfter(saving, reply, payload, { proceed, fail, done, isEssential })
}
