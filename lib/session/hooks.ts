import { Readable } from 'node:stream'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import type { Mechanism } from '../auth-state.js'
import { after, isPromise } from '../awaitable.js'
import { asError, errors } from '../errors.js'
import { isResponse } from '../http/headers.js'
import { holdReply, refuseCookies, releaseReply } from '../http/reply-patches.js'
import { Controls } from './controls.js'
import { readCredentials } from './credential.js'
import { RequestSession } from './request-session.js'
import type { SessionSettings } from './settings.js'
import { findSession } from './storage.js'

type OnSendDone = (error: Error | null, payload?: unknown) => void

function warnOfLateChange(session: RequestSession, { log }: FastifyReply): void {
  try {
    if (session.skipFinalSave || !session.hasUnsavedChanges) return
  } catch {
    // The data now holds a value that cannot be stored, which is a change too.
  }
  log.warn('a change to the session came too late to be saved. Await request.session.save() after making it')
}

/** Makes the mechanism that loads the session in `onRequest`. If the load fails, the request has no session. */
export function sessionMechanism(settings: SessionSettings): Mechanism {
  return {
    authenticate(request, reply, state, crossSite) {
      const controls = new Controls(settings, reply)
      // The property is read-only in the types that apps see.
      ;(request as { session: unknown }).session = controls
      const mode = request.routeOptions.config.session
      if (mode === false) return

      const cookies = crossSite ? [] : readCredentials(request.headers.cookie, settings.cookie.name)
      return after(findSession(settings, cookies, request.log), lookup => {
        const session = new RequestSession(settings, reply, crossSite ? 'cross-site' : lookup, mode !== 'passive')
        state.session = session
        // Users of other plugins write `request.session.username = …`. This makes it throw, where it would be lost.
        Object.preventExtensions(controls)
        if (state.auth === null && !state.invalid) state.accept(session.data)
        // Looking for a late change costs an encoding, so it is skipped when there is no logger to warn.
        if ('level' in request.log) reply.raw.once('close', () => warnOfLateChange(session, reply))
      })
    },
  }
}

/** A write failed, so the response must not look like a success: it loses its cookies and its redirect. */
function abandonResponse(session: RequestSession, reply: FastifyReply): void {
  session.skipFinalSave = true
  refuseCookies(reply)
  reply.removeHeader('location').header('cache-control', 'no-store')
}

/** Closes a stream that will never be sent, which would otherwise keep its file or socket open. */
function discard(payload: unknown): void {
  const body = isResponse(payload) ? payload.body : payload
  if (body instanceof Readable) body.destroy()
  else if (body instanceof ReadableStream) body.cancel().catch(() => undefined)
}

/** Saves what the request has left unsaved. A dropped write is no error here, since no caller awaits its outcome. */
function finalSave(request: FastifyRequest, reply: FastifyReply, session: RequestSession): Awaitable<unknown> {
  const calls = Controls.callsOf(request)
  if (calls === undefined) return session.commit()
  // The handler may not have awaited its calls. The response waits for them, and fails if one of them did.
  const { running, unawaitedFailure, storeFailure } = calls
  if (running !== undefined) return running.then(() => finalSave(request, reply, session))
  if (unawaitedFailure !== undefined) throw unawaitedFailure
  if (storeFailure === undefined) return session.commit()
  // The store has failed this request once, and a second try would double the wait.
  if (reply.statusCode >= 500) abandonResponse(session, reply)
  else if (session.hasUnsavedChanges) throw storeFailure
  return undefined
}

/** The `onSend` hook. It holds the response until the session is saved, and turns it into an error if that fails. */
export function saveOnSend(
  settings: SessionSettings,
  request: FastifyRequest,
  reply: FastifyReply,
  payload: unknown,
  done: OnSendDone,
): void {
  const session = RequestSession.of(request)
  if (session === undefined) return done(null)

  const proceed = (): void => {
    done(null, session.setsCookie && !session.skipFinalSave ? settings.cookie.seal(reply, payload) : payload)
  }
  const fail = (error: unknown): void => {
    const storeFailed = error instanceof errors.Unavailable
    if (storeFailed) reply.log.error({ err: error.cause }, 'the session could not be saved')
    abandonResponse(session, reply)
    discard(payload)
    reply.code(storeFailed ? 503 : 500)
    done(asError(error))
  }

  let saving: Awaitable<unknown>
  try {
    // After `fail`, Fastify runs this hook again for the error response.
    saving = session.skipFinalSave || finalSave(request, reply, session)
  } catch (error) {
    return fail(error)
  }
  if (!isPromise(saving)) return proceed()

  holdReply(reply)
  const resume = (next: (outcome: unknown) => void) => (outcome: unknown) => {
    releaseReply(reply)
    try {
      next(outcome)
    } catch (error) {
      // `done` throws when Fastify cannot send the payload. Fastify catches that only if the hook was synchronous.
      done(asError(error))
    }
  }
  saving.then(resume(proceed), resume(fail))
}
