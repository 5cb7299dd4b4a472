import type { Readable } from 'node:stream'
import createError from '@fastify/error'
import type { FastifyReply } from 'fastify'
import { asError } from '../errors.js'
import { isResponse } from './headers.js'
import { holdReply, releaseReply } from './reply-patches.js'

// Lets an `onSend` hook wait for I/O, while the response fails and times out as it would without the wait.

export type OnSendDone = (error: Error | null, payload?: unknown) => void

/** Fastify's own error. Its timer skips a reply that is held, so the error is raised here in its place. */
export const HandlerTimeout = createError<'FST_ERR_HANDLER_TIMEOUT', 503, [number, string]>(
  'FST_ERR_HANDLER_TIMEOUT',
  "Request timed out after %s ms on route '%s'",
  503,
)

/** Even when the route's time is up, a healthy store gets this long to answer. */
const SHORTEST_WAIT = 100

/** The same test as Fastify's, which also takes the streams of other libraries. */
export const isStream = (payload: unknown): payload is Readable =>
  typeof (payload as Partial<Readable> | null)?.pipe === 'function'

/** Closes a stream that will never be sent, which would otherwise keep its file or socket open. */
export function discard(payload: unknown): void {
  const body = isResponse(payload) ? payload.body : payload
  if (body instanceof ReadableStream) body.cancel().catch(() => undefined)
  if (!isStream(body)) return
  // A stream can still fail after it is destroyed, as when its file turns out to be missing.
  body.on('error', () => undefined)
  if (typeof body.destroy === 'function') body.destroy()
}

/**
 * Listens for a stream's error, which would end the process: Fastify starts listening only after `onSend`. Gives a
 * function to call once Fastify has the stream.
 */
function catchEarlyError(stream: Readable): () => void {
  let failure: Error | undefined
  stream.on('error', error => (failure ??= error))
  return () => {
    // Node's own streams keep their error for Fastify to find. Older libraries' streams must emit it again.
    if (failure !== undefined && !stream.errored) stream.emit('error', failure)
  }
}

interface Outcomes {
  readonly proceed: () => void
  readonly fail: (error: unknown) => void
  /** The hook's callback. */
  readonly done: OnSendDone
  /** Asked if `handlerTimeout` passes first. True means that the response must not leave as if the work were done. */
  readonly isEssential: () => boolean
}

/** Holds the response until `work` settles or the route's `handlerTimeout` passes, then calls `proceed` or `fail`. */
export function sendAfter(work: PromiseLike<unknown>, reply: FastifyReply, payload: unknown, outcomes: Outcomes): void {
  const { proceed, fail, done, isEssential } = outcomes
  const replayError = isStream(payload) ? catchEarlyError(payload) : undefined
  let timer: NodeJS.Timeout | undefined = undefined
  let isHeld = true
  holdReply(reply)

  function release(next: (outcome: unknown) => void, outcome?: unknown): void {
    if (!isHeld) return
    isHeld = false
    clearTimeout(timer)
    releaseReply(reply)
    try {
      next(outcome)
      replayError?.()
    } catch (error) {
      // `done` throws when Fastify cannot send the payload. Fastify catches that only if the hook was synchronous.
      done(asError(error))
    }
  }
  work.then(
    () => release(proceed),
    (error: unknown) => release(fail, error),
  )

  const { handlerTimeout, url = '' } = reply.request.routeOptions
  // It is 0 if the route has none, and undefined in early releases of Fastify 5.
  if (!handlerTimeout) return
  timer = setTimeout(
    () => {
      const isTimeoutsAnswer = reply.request.signal.reason instanceof HandlerTimeout
      if (isTimeoutsAnswer || !isEssential()) release(proceed)
      else release(fail, new HandlerTimeout(handlerTimeout, url))
    },
    Math.max(SHORTEST_WAIT, handlerTimeout - reply.elapsedTime),
  )
}
