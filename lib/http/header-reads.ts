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
/** The prototype of a filtered response. Reading a property is quicker than asking for the prototype. */
const kParent = Symbol('fastify-auth-suite.parent')
type Filtered = Readable & { [kFilter]: ReadFilter; [kParent]?: object }

/** Returns the prototype that has the real methods. An app may have made a view of the response, which inherits ours. */
function unfiltered<Response extends object>(response: Response & { [kParent]?: object }): Response {
  const parent = response[kParent]
  return parent === undefined ? response : unfiltered(parent as Response)
}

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
  filtered[kParent] = Object.getPrototypeOf(response) as object
  filtered.getHeader = getHeader
  filtered.getHeaders = getHeaders
}

/** Says whether the reply has this header, whatever hooks are told. */
export const reallyHasHeader = (reply: FastifyReply, name: string): boolean =>
  unfiltered(reply).hasHeader.call(reply, name)

function hasHeader(this: FastifyReply, name: string): boolean {
  return name.toLowerCase() === 'set-cookie' ? this.getHeader(name) !== undefined : reallyHasHeader(this, name)
}

/** Makes `hasHeader` agree with `getHeader` about `Set-Cookie`. */
export function filterHasCookie(reply: FastifyReply): void {
  reply.hasHeader = hasHeader
}

/** Returns a function that removes the headers that are added from now on, for an answer that must be taken back. */
export function laterHeaderRemover(reply: FastifyReply): () => void {
  const names = () => Object.keys(unfiltered(reply).getHeaders.call(reply))
  const earlier = names()
  return () => {
    for (const name of names()) if (!earlier.includes(name)) reply.removeHeader(name)
  }
}
