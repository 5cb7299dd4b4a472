import type { FastifyReply } from 'fastify'
import { hasSentHeaders } from './headers.js'

// Overrides of a reply's own members. Each rests on a behaviour of Fastify that is no documented API, so check
// these first when Fastify is upgraded. Each names the test that fails if the behaviour changes.

const kHeld = Symbol('fastify-auth-suite.held')
type Held = FastifyReply & { [kHeld]?: boolean }

const inherited = (reply: Held): FastifyReply => Object.getPrototypeOf(reply) as FastifyReply

const sent = {
  configurable: true,
  get(this: Held): boolean {
    return this[kHeld] === true || Reflect.get(inherited(this), 'sent', this)
  },
}

// Fastify's `then` resolves at once if `sent` is true. `await reply` must still wait for the real end of the response.
function then(this: Held, ...callbacks: Parameters<FastifyReply['then']>): void {
  const held = this[kHeld] === true
  this[kHeld] = false
  inherited(this).then.apply(this, callbacks)
  this[kHeld] = held
}

/**
 * Makes `reply.sent` true until {@link releaseReply}. Fastify leaves it false while an `onSend` hook waits, so an
 * async hook that sent a 401 and forgot `return reply` would let the handler run during a session's save.
 * Test: "a refused request never runs its handler while a slow store saves".
 */
export function holdReply(reply: Held): void {
  reply[kHeld] = true
  reply.then = then
  Object.defineProperty(reply, 'sent', sent)
}

export function releaseReply(reply: Held): void {
  reply[kHeld] = false
}

/**
 * Ignores `raw.flushHeaders` until the function that this returns is called, which then says whether it was asked for. An
 * event stream flushes at its first read, and a held stream is read before its headers are ready.
 * Test: "an event stream that flushes the headers at its first read".
 */
export function deferFlush({ raw }: FastifyReply): () => boolean {
  let wasAsked = false
  const original: unknown = Reflect.get(raw, 'flushHeaders')
  raw.flushHeaders = () => void (wasAsked = true)
  return () => {
    Reflect.set(raw, 'flushHeaders', original)
    return wasAsked
  }
}

const kHasBegun = Symbol('fastify-auth-suite.hasBegun')
const kSend = Symbol('fastify-auth-suite.send')
type Noticed = FastifyReply & { [kHasBegun]?: boolean; [kSend]?: FastifyReply['send'] }

function noticedSend(this: Required<Noticed>, payload?: unknown): FastifyReply {
  this[kHasBegun] = true
  return this[kSend](payload)
}

/**
 * Starts to notice `reply.send`. Nothing else shows that a response has begun while it waits in `onSend`.
 * Test: "a run that fails while the response waits in onSend is only logged".
 */
export function noticeSend(reply: Noticed): void {
  if (reply[kHasBegun] !== undefined) return
  reply[kHasBegun] = false
  reply[kSend] = (reply as { send: FastifyReply['send'] }).send
  reply.send = noticedSend
}

export const hasBegunSending = (reply: Noticed): boolean => reply[kHasBegun] === true

/**
 * Passes the next answer to `intercept`, which must send it or another. Hooks answer through `reply.send`, and so does
 * Fastify for what a handler returns.
 * Test: "a preflight that waits for CORS gets no answer from another hook".
 */
export function interceptNextSend(
  reply: FastifyReply,
  intercept: (payload: unknown, send: (payload: unknown) => void) => void,
): void {
  const send = reply.send.bind(reply)
  let isFirst = true
  reply.send = (payload?: unknown) => {
    if (!isFirst) return send(payload)
    isFirst = false
    intercept(payload, answer => void send(answer))
    return reply
  }
}

/**
 * Ignores a second response. While an error that we have sent waits in `onSend`, the app may send its own answer, and
 * writing that one too would end the process.
 * Test: "an answer that follows the failure of a run is dropped".
 */
export function ignoreSecondResponse({ raw }: FastifyReply): void {
  for (const name of ['writeHead', 'write', 'end']) {
    const original = Reflect.get(raw, name) as (...args: unknown[]) => unknown
    const isLate = () => (name === 'writeHead' ? hasSentHeaders(raw) : raw.writableEnded)
    Reflect.set(raw, name, (...args: unknown[]) => (isLate() ? raw : original.apply(raw, args)))
  }
}
