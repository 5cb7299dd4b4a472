import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import { announce, announceFailure, isAudited } from '../reporting/audit.js'
import { AuthState } from '../auth/state.js'
import { isPromise } from '../async/awaitable.js'
import { asError, errors } from '../reporting/errors.js'
import { limitResponse } from '../http/cache-policy.js'
import { discard, HandlerTimeout, type OnSendDone, sendAfter } from '../http/held-response.js'
import { SessionSlot } from './slot.js'

/** A write failed, so the response must not look like a success: it loses its cookies and its redirect. */
function abandonResponse(slot: SessionSlot, reply: FastifyReply): void {
  slot.abandonFinalSave()
  slot.session?.withdrawCredential()
  limitResponse(reply, 'hasFailedSave')
  reply.removeHeader('set-cookie').removeHeader('location')
}

/**
 * Publishes `write-dropped` if the response hides a loss. It is asked after the final save, and again once the response
 * `isOver`, when any change that is still unsaved has come too late.
 */
export function announceDrop(slot: SessionSlot, { request, statusCode }: FastifyReply, isOver = false): void {
  if (!isAudited() || slot.hasAnnouncedDrop || slot.finalSave === 'abandoned' || statusCode >= 500) return
  const { calls, session } = slot
  // The app was told of a dropped call, so only a response that claims success hides that one.
  const isHidden = calls?.hasDroppedCall ? statusCode < 400 : session?.hasDroppedChanges || (isOver && session?.isDirty)
  if (!isHidden) return
  slot.noteDropAnnounced()
  announce({ type: 'write-dropped', request, ...AuthState.of(request)?.subject })
}

/** Saves what the request has left unsaved. A dropped write is no error here, since no caller awaits its outcome. */
function finalSave(reply: FastifyReply, slot: SessionSlot): Awaitable<unknown> {
  const { calls, session } = slot
  if (calls === undefined) return session?.commitLast()
  // The handler may not have awaited its calls. The response waits for them, and fails if one of them did.
  const { running, unawaitedFailure, storeFailure } = calls
  if (running !== undefined) return running.then(() => finalSave(reply, slot))
  if (unawaitedFailure !== undefined) throw unawaitedFailure
  if (storeFailure === undefined || session === undefined) return session?.commitLast()
  // The store has failed this request once, and a second try would double the wait.
  if (reply.statusCode >= 500) abandonResponse(slot, reply)
  else if (session.hasUnsavedChanges) throw storeFailure
  return undefined
}

/** The `onSend` hook. It holds the response until the session is saved, and turns it into an error if that fails. */
export function saveOnSend(request: FastifyRequest, reply: FastifyReply, payload: unknown, done: OnSendDone): void {
  const slot = SessionSlot.of(request)
  // After `fail`, Fastify runs this hook again for the error response.
  if (slot === undefined || slot.finalSave === 'abandoned') return done(null)
  slot.beginFinalSave()

  const proceed = (held: unknown): void => {
    slot.stopWaitingForSave()
    announceDrop(slot, reply)
    done(null, held)
  }
  const fail = (held: unknown, error: unknown): void => {
    const storeFailed = error instanceof errors.Unavailable
    if (storeFailed) reply.log.error({ err: error.cause }, 'the session could not be saved')
    announceFailure(error, AuthState.of(request))
    abandonResponse(slot, reply)
    discard(reply, held)
    reply.code(storeFailed || error instanceof HandlerTimeout ? 503 : 500)
    done(asError(error))
  }

  let saving: Awaitable<unknown>
  try {
    saving = finalSave(reply, slot)
  } catch (error) {
    return fail(payload, error)
  }
  if (!isPromise(saving)) return proceed(payload)
  slot.waitForSave(saving)
  // Only an extension or the check of a cookie may be left unconfirmed when the route's time is up.
  const isEssential = () => slot.calls?.running !== undefined || slot.session?.isDirty === true
  sendAfter(saving, reply, payload, { proceed, fail, done, isEssential })
}
