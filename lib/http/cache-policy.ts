import type { FastifyReply } from 'fastify'
import { configOf } from './fastify-internals.js'
import { filterHeaderReads, type HeaderValue, filterHasCookie } from './header-reads.js'
import { rawHeaderLines, sendableLines } from './headers.js'
import { beforeHeaders } from './last-change.js'
import { PendingCredentials } from './pending-credentials.js'
import { hasBegunSending } from './reply-patches.js'

// The cache policy is set as the headers leave, and no sooner. An app may set its own `no-store` only where a response has
// no policy yet, and an early `private` of ours would keep that out. But a cache in a hook must see that the response is
// private, so `getHeader` and `getHeaders` show the policy that it will leave with, while `hasHeader` stays false.

/** What is known about a response that limits the headers that it may leave with. */
export type Limit = 'isGuarded' | 'setsCookie' | 'carriesSecret' | 'hasFailedSave'

const kLimits = Symbol('fastify-auth-suite.limits')
type Limited = FastifyReply & { [kLimits]?: ResponseLimits }

/** CDNs and proxies obey these in place of `Cache-Control`: those of RFC 9213, and Varnish's, Akamai's and nginx's. */
const CDN_POLICY = /(.-cache|^surrogate|^edge)-control$|^x-accel-expires$/i
const FORBIDS_SHARING = /^0$|(^|,) *(no-store|private) *(,|$)/i

/** Returns the policy that keeps a response out of shared caches, and leaves the rest of the app's as it is. */
function privatePolicy(lines: string[]): string {
  const directives = lines.flatMap(line => line.match(/(?:"[^"]*"|[^,])+/g) ?? []).map(directive => directive.trim())
  // `private="field"` leaves all other fields cacheable (RFC 9111, 5.2.2.7).
  const kept = directives.filter(directive => !/^(public|private|s-maxage)\b/i.test(directive))
  const isNeverStored = kept.length === directives.length && kept.some(directive => /^no-store$/i.test(directive))
  return (isNeverStored ? kept : ['private', ...kept]).join(', ')
}

const isOnMostResponses = (name: string): boolean =>
  name === 'content-type' || name === 'content-length' || name === 'cache-control'

/** The limits on one response, and the credentials that it is to carry. They are applied as its headers leave. */
class ResponseLimits implements Record<Limit, boolean> {
  isGuarded = false
  setsCookie = false
  carriesSecret = false
  hasFailedSave = false
  credentials: PendingCredentials | undefined
  readonly #reply: FastifyReply
  /** A hook was shown our policy in place of none. It may have meant to set `no-store` if there was none. */
  #hasShownDefault = false

  constructor(reply: FastifyReply) {
    this.#reply = reply
    beforeHeaders(reply, this)
    filterHeaderReads(reply, this)
  }

  /** Caches know that `Set-Cookie` is special, but not that the session's header is. So that response is never stored. */
  get #isNeverStored(): boolean {
    return this.carriesSecret || this.hasFailedSave
  }

  get #mayBeShared(): boolean {
    return !this.#isNeverStored && !this.setsCookie && configOf(this.#reply.request).sharedCache === true
  }

  /** Returns what a hook that reads a header sees. */
  shown(name: string, value: HeaderValue): HeaderValue {
    // Some caches leave a response alone only if it sets a cookie, so ours shows as an empty list.
    if (name === 'set-cookie' && this.credentials?.hasCookie) return this.credentials.shown(name, value) ?? []
    if (name !== 'cache-control') return this.credentials ? this.credentials.shown(name, value) : value
    if (this.#mayBeShared) return value
    if (this.#isNeverStored) return 'no-store'
    this.#hasShownDefault ||= value === undefined
    return privatePolicy([value ?? []].flat().map(String))
  }

  /** Returns the headers to send, if those that `writeHead` was given need little change. Most responses' do. */
  settle(given: Record<string, unknown>): Record<string, unknown> | undefined {
    const reply = this.#reply
    if (this.#isNeverStored || this.#hasShownDefault) return undefined
    // Fastify passes its own object of headers to `writeHead`, so this lands in `given` unless the reply was hijacked.
    if (!reply.hasHeader('cache-control')) reply.header('cache-control', 'private')
    if (given['cache-control'] !== 'private') return undefined
    for (const name in given) if (!isOnMostResponses(name) && CDN_POLICY.test(name)) return undefined
    if (reply.raw.getHeaderNames().some(name => CDN_POLICY.test(name))) return undefined
    return this.credentials ? this.credentials.addedTo(given) : given
  }

  /** Applies the limits to the raw response, which has all the headers by now. */
  amend(): void {
    const { raw } = this.#reply
    this.copyToRaw()
    // @fastify/cookie adds the handler's cookies in an `onSend` hook of its own, which may run after the save.
    if (this.hasFailedSave) raw.removeHeader('set-cookie')
    const lines = rawHeaderLines(raw, 'cache-control')
    if (this.#mayBeShared && lines.length > 0) return
    // A bare `private` is ours, even if a hook that was shown it has set it again.
    const policy = this.#isNeverStored ? 'no-store' : privatePolicy(lines)
    raw.setHeader('cache-control', this.#hasShownDefault && policy === 'private' ? 'private, no-store' : policy)
    for (const name of this.#mayBeShared ? [] : raw.getHeaderNames()) {
      if (CDN_POLICY.test(name) && !FORBIDS_SHARING.test(String(raw.getHeader(name)))) raw.removeHeader(name)
    }
  }

  beforeMiddleware(): void {
    this.credentials?.hideFromMiddleware()
  }

  afterwards(): void {
    this.credentials?.hideOnRaw()
  }

  /** A hijacked reply sends only what is on the raw response, and a login's cookie must leave all the same. */
  copyToRaw(): void {
    const reply = this.#reply
    if (this.credentials?.writeToRaw() !== true) return
    if (reply.hasHeader('cache-control') && !reply.raw.hasHeader('cache-control'))
      reply.raw.setHeader('cache-control', sendableLines(reply, 'cache-control'))
  }
}

/** Records a limit. All limits are applied together as the headers leave, so no later hook can undo one. */
export function limitResponse(reply: Limited, limit: Limit): void {
  ;(reply[kLimits] ??= new ResponseLimits(reply))[limit] = true
}

/** Returns the credentials that a response is to carry, if it has been given any. */
export const credentialsOn = (reply: Limited): PendingCredentials | undefined => reply[kLimits]?.credentials

/** Prepares a response to carry a credential in a cookie, or in a header. */
export function carryCredential(reply: Limited, limit: 'setsCookie' | 'carriesSecret'): PendingCredentials {
  const limits = (reply[kLimits] ??= new ResponseLimits(reply))
  limits[limit] = true
  if (limit === 'setsCookie') filterHasCookie(reply)
  return (limits.credentials ??= new PendingCredentials(reply))
}

/** Puts the credentials on the raw response now, for code that is about to take that response over. */
export function exposeCredentials(reply: Limited): void {
  if (hasBegunSending(reply)) return
  reply[kLimits]?.copyToRaw()
  reply[kLimits]?.credentials?.hideAgainAtSend()
}
