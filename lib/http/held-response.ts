import { finished, PassThrough, Readable } from 'node:stream'
import createError from '@fastify/error'
import type { FastifyReply } from 'fastify'
import { asError } from '../reporting/errors.js'
import { surviving } from '../reporting/survive.js'
import { isResponse } from './headers.js'
import { deferFlush, holdReply, releaseReply } from './reply-patches.js'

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

/** Another fetch library's `Response` can have a Node stream as its body. */
const bodyOf = (payload: unknown): unknown => (isResponse(payload) ? payload.body : payload)

/**
 * Starts to read a stream, as Fastify would have by now, and returns the payload to go on with. A wrapper, such as
 * `Readable.from(file)` or `new Response(file)`, listens for its source's error only once it is read. Until then that
 * error would end the process.
 */
function startReading(payload: unknown): unknown {
  if (payload instanceof Readable) payload.read(0)
  const body = isResponse(payload) && !payload.bodyUsed ? payload.body : payload
  if (!(body instanceof ReadableStream) || body.locked) return payload
  // `Response` cannot be made with every status or status text that `fetch` can give. Fastify sends no such status or text.
  if (isResponse(payload) && payload.status > 599) return payload
  const started = body.pipeThrough(new TransformStream())
  return isResponse(payload) ? new Response(started, { status: payload.status, headers: payload.headers }) : started
}

/**
 * Pipes a stream at once, as Fastify would have, into a buffer that takes its place. A stream that has a `data` listener
 * or another destination is already flowing, and what it emitted during the wait would be missing from the response.
 */
function relay(source: unknown, { log }: FastifyReply): unknown {
  if (!isStream(source)) return source
  // A `pipe` of a library's own may copy headers to the response, so such a stream is left alone unless it is flowing.
  if (source.pipe !== Readable.prototype.pipe && source.listenerCount('data') === 0) return source
  const buffer = new PassThrough({ objectMode: true, highWaterMark: 1 })
  finished(source, { readable: true, writable: false }, error => error && buffer.destroy(error))
  buffer.once(
    'close',
    surviving(log, () => buffer.writableEnded || source.destroy?.()),
  )
  return source.pipe(buffer)
}

/** Says whether Fastify has set the headers and begun to send this stream. */
function isBeingSent(payload: unknown): boolean {
  const body = bodyOf(payload)
  return body instanceof ReadableStream ? body.locked : isStream(body) && body.readableFlowing !== null
}

/** Closes a stream that will never be sent, which would otherwise keep its file or socket open. */
export function discard(reply: FastifyReply, payload: unknown): void {
  // The stream is read once below, and must not send the headers of a success.
  deferFlush(reply)
  // A stream can still fail after it is destroyed, as when its file turns out to be missing.
  const source = bodyOf(payload)
  if (isStream(source)) source.on('error', () => undefined)
  const body = bodyOf(startReading(payload))
  const close = (): void => {
    if (body instanceof ReadableStream) body.cancel().catch(() => undefined)
    else if (isStream(body) && typeof body.destroy === 'function') body.destroy()
  }
  // A web stream's first read begins a few promises later, and a wrapper that is closed before that never closes its
  // source. A tick that is asked for from a microtask comes after all the other microtasks.
  queueMicrotask(() => process.nextTick(surviving(reply.log, close)))
}

/**
 * Listens for a stream's error, which would end the process: Fastify starts listening only after `onSend`. Returns a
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
  readonly proceed: (payload: unknown) => void
  readonly fail: (payload: unknown, error: unknown) => void
  /** The hook's callback. */
  readonly done: OnSendDone
  /** Asked if `handlerTimeout` passes first. True means that the response must not leave as if the work were done. */
  readonly isEssential: () => boolean
}

/** Holds the response until `work` settles or the route's `handlerTimeout` passes, then calls `proceed` or `fail`. */
export function sendAfter(work: PromiseLike<unknown>, reply: FastifyReply, payload: unknown, outcomes: Outcomes): void {
  const { proceed, fail, done, isEssential } = outcomes
  const endDeferral = typeof payload === 'object' ? deferFlush(reply) : undefined
  const held = relay(startReading(payload), reply)
  const replayError = isStream(held) ? catchEarlyError(held) : undefined
  let timer: NodeJS.Timeout | undefined = undefined
  let isHeld = true
  holdReply(reply)

  const release = surviving(reply.log, (next: Outcomes['fail'], failure?: unknown) => {
    if (!isHeld) return
    isHeld = false
    clearTimeout(timer)
    releaseReply(reply)
    const wantsFlush = endDeferral?.()
    try {
      next(held, failure)
      if (wantsFlush && next === proceed && isBeingSent(held)) reply.raw.flushHeaders()
      replayError?.()
    } catch (error) {
      // `done` throws when Fastify cannot send the payload. Fastify catches that only if the hook was synchronous.
      done(asError(error))
    }
  })
  work.then(
    () => release(proceed),
    (error: unknown) => release(fail, error),
  )

  // Fastify's own timer skips a reply that counts as sent, as a held one does.
  const { handlerTimeout, url = '' } = reply.request.routeOptions
  // It is 0 if the route has none, and undefined in early releases of Fastify 5.
  if (!handlerTimeout) return
  timer = setTimeout(
    surviving(reply.log, () => {
      const isTimeoutsAnswer = reply.request.signal.reason instanceof HandlerTimeout
      if (isTimeoutsAnswer || !isEssential()) release(proceed)
      else release(fail, new HandlerTimeout(handlerTimeout, url))
    }),
    Math.max(SHORTEST_WAIT, handlerTimeout - reply.elapsedTime),
  )
}
