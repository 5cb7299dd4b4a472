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

/**
 * Replaces the next answer by an error, unless `isAllowed` accepts its payload. Hooks answer through `reply.send`, and so
 * does Fastify for what a handler returns.
 * Test: "a preflight that waits for CORS gets no answer from another hook".
 */
export function refuseAnswerUnless(
  reply: FastifyReply,
  isAllowed: (payload: unknown) => boolean,
  errorOf: () => Error,
): void {
  const send = reply.send.bind(reply)
  let isFirst = true
  reply.send = (payload?: unknown) => {
    const isRefused = isFirst && !isAllowed(payload)
    isFirst = false
    return send(isRefused ? errorOf() : payload)
  }
}

/**
 * Calls `listener` just before each `reply.send`. Nothing else shows that a response has begun while it waits in `onSend`.
 * Test: "a run that fails while the response waits in onSend is only logged".
 */
export function beforeSend(reply: FastifyReply, listener: () => void): void {
  const send = reply.send.bind(reply)
  reply.send = (payload?: unknown) => {
    listener()
    return send(payload)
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

/** A change to a response's headers as they leave. */
interface LastChange {
  /** Takes the object that `writeHead` was given. If it returns headers, those leave and `amend` is skipped, which is quicker. */
  settle?(given: Record<string, unknown>): Record<string, unknown> | undefined
  /** It finds all the headers on `reply.raw`. */
  amend(): void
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
    if (settled !== undefined) return writeHead.call(this, status, settled, second)
    const pairs = headerPairs((typeof first === 'object' && first) || (second ?? {}))
    for (const [name] of pairs) raw.removeHeader(name)
    for (const [name, value] of pairs) {
      const lines = raw.hasHeader(name) ? [raw.getHeader(name), value].flat().map(String) : value
      raw.setHeader(name, lines as string | string[])
    }
    change.amend()
    return writeHead.call(this, status, ...(typeof first === 'string' ? [first] : []))
  }
}

export type HeaderValue = ReturnType<FastifyReply['getHeader']>

interface ReadFilter {
  /** Takes a header's name in lower case, and what the reply has for it. */
  shown(name: string, value: HeaderValue): HeaderValue
}

const kFilter = Symbol('fastify-auth-suite.filter')
type Filtered = FastifyReply & { [kFilter]: ReadFilter }

function getHeader(this: Filtered, name: string): HeaderValue {
  return this[kFilter].shown(name.toLowerCase(), inherited(this).getHeader.call(this, name))
}

function getHeaders(this: Filtered): Record<string, HeaderValue> {
  const all: Record<string, HeaderValue> = inherited(this).getHeaders.call(this)
  all['cache-control'] ??= undefined
  const shown = Object.entries(all).map(([name, value]) => [name, this[kFilter].shown(name, value)] as const)
  return Object.fromEntries(shown.filter(([, value]) => value !== undefined))
}

/**
 * Passes what `reply.getHeader` and `reply.getHeaders` return through a filter. Fastify sends a reply's headers without
 * calling either, so this changes only what hooks see.
 * Test: "a hook sees that a guarded response is private".
 */
export function filterHeaderReads(reply: FastifyReply, filter: ReadFilter): void {
  const filtered = reply as Filtered
  filtered[kFilter] = filter
  filtered.getHeader = getHeader
  filtered.getHeaders = getHeaders
}
