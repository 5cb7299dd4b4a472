import type { FastifyReply } from 'fastify'

// Changes what hooks see when they read a response's headers. Fastify and Node send the headers without calling any of
// these methods, so what leaves stays the same.

export type HeaderValue = ReturnType<FastifyReply['getHeader']>

interface ReadFilter {
  /** Takes a header's name in lower case, and what the response has for it. */
  shown(name: string, value: HeaderValue): HeaderValue
}

/** Fastify's reply, or Node's response. */
interface Readable {
  getHeader(name: string): HeaderValue
  getHeaders(): Record<string, HeaderValue>
}

const kFilter = Symbol('fastify-auth-suite.filter')
type Filtered = Readable & { [kFilter]: ReadFilter }

const unfiltered = (response: Filtered): Readable => Object.getPrototypeOf(response) as Readable

function getHeader(this: Filtered, name: string): HeaderValue {
  return this[kFilter].shown(name.toLowerCase(), unfiltered(this).getHeader.call(this, name))
}

function getHeaders(this: Filtered): Record<string, HeaderValue> {
  const all = unfiltered(this).getHeaders.call(this)
  all['cache-control'] ??= undefined
  const shown = Object.entries(all).map(([name, value]) => [name, this[kFilter].shown(name, value)] as const)
  return Object.fromEntries(shown.filter(([, value]) => value !== undefined))
}

/** Passes what `getHeader` and `getHeaders` return through a filter. */
export function filterHeaderReads(response: Readable, filter: ReadFilter): void {
  const filtered = response as Filtered
  filtered[kFilter] = filter
  filtered.getHeader = getHeader
  filtered.getHeaders = getHeaders
}

/** Says whether the reply has this header, whatever hooks are told. */
export const reallyHasHeader = (reply: FastifyReply, name: string): boolean =>
  (Object.getPrototypeOf(reply) as FastifyReply).hasHeader.call(reply, name)

function hasHeader(this: FastifyReply, name: string): boolean {
  return name.toLowerCase() === 'set-cookie' || reallyHasHeader(this, name)
}

/** Makes `hasHeader` true of `Set-Cookie`, since some caches leave a response alone only for that. */
export function showThatCookieIsSet(reply: FastifyReply): void {
  reply.hasHeader = hasHeader
}
