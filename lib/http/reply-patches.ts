import type { FastifyReply } from 'fastify'
import { isObject } from '../options/options.js'
import { hasSentHeaders } from './headers.js'

// Every override of a reply's own members. Each rests on a behaviour of Fastify that is no documented API, so check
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

type WriteHead = (this: unknown, status: number, ...rest: unknown[]) => unknown

/** `writeHead` takes its headers as an object, as a list of pairs, or as a flat list of names and values. */
function headerPairs(headers: object): [string, unknown][] {
  if (!Array.isArray(headers)) return Object.entries(headers)
  if (Array.isArray(headers[0])) return headers as [string, unknown][]
  return headers.flatMap((name: string, index) =>
    index % 2 === 0 ? [[name, headers[index + 1]] as [string, unknown]] : [],
  )
}

/** Sets the headers that `writeHead` was given on the response, where they replace those of the same names. */
function moveToRaw(raw: FastifyReply['raw'], headers: object): void {
  const pairs = headerPairs(headers)
  for (const [name] of pairs) raw.removeHeader(name)
  for (const [name, value] of pairs) {
    const lines = raw.hasHeader(name) ? [raw.getHeader(name), value].flat().map(String) : value
    raw.setHeader(name, lines as string | string[])
  }
}

/** A change to a response's headers as they leave. */
interface LastChange {
  /** Takes the object that `writeHead` was given. If it returns headers, those leave and `amend` is skipped, which is quicker. */
  settle?(given: Record<string, unknown>): Record<string, unknown> | undefined
  /** It finds all the headers on `reply.raw`. */
  amend(): void
  /** The headers have left. */
  afterwards?(): void
}

/**
 * Changes the headers as they leave. No hook runs that late: a later `onSend` hook, a returned `Response` and a hijacked
 * reply can all set headers, and they all end in `raw.writeHead`.
 * Test: "a guarded response is private, whoever sets the header".
 */
export function beforeHeaders({ raw }: FastifyReply, change: LastChange): void {
  const { writeHead } = raw as { writeHead: WriteHead }
  // V8 takes a function that is written straight into a property for long-lived, and the whole request would then
  // outlive its garbage collection. Declaring it first makes a login about a fifth cheaper.
  ;(raw as { writeHead: WriteHead }).writeHead = writeAmended
  function writeAmended(this: unknown, status: number, first: unknown, second: unknown): unknown {
    if (hasSentHeaders(raw)) return writeHead.call(this, status, first, second)
    const settled = isObject(first) ? change.settle?.(first) : undefined
    if (settled === undefined) {
      moveToRaw(raw, (typeof first === 'object' && first) || (second ?? {}))
      change.amend()
    }
    const result = writeHead.call(this, status, settled ?? (typeof first === 'string' ? first : undefined))
    change.afterwards?.()
    return result
  }
}
