import type { FastifyReply } from 'fastify'
import { configOf } from './fastify-internals.js'
import { hasSentHeaders, headerLines, rawHeaderLines } from './headers.js'
import { beforeHeaders } from './reply-patches.js'

// The cache policy is decided as the headers leave, and no sooner. An app may set its own `no-store` only where a
// response has no policy yet, and an early `private` of ours would keep that out.

/** What is known about a response that limits the headers that it may leave with. */
export type Limit = 'isGuarded' | 'setsCookie' | 'carriesSecret' | 'hasFailedSave'
type ResponseLimits = Record<Limit, boolean>

const kLimits = Symbol('fastify-auth-suite.limits')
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
  name === 'content-type' || name === 'content-length' || name === 'cache-control' || name === 'set-cookie'

/** Says whether the headers that `writeHead` was given can leave as they are, as most guarded responses' can. */
function isSettled(reply: FastifyReply, limits: ResponseLimits, given: Record<string, unknown>): boolean {
  if (limits.carriesSecret || limits.hasFailedSave) return false
  // Fastify passes its own object of headers to `writeHead`, so this lands in `given` unless the reply was hijacked.
  if (!reply.hasHeader('cache-control')) reply.header('cache-control', 'private')
  if (given['cache-control'] !== 'private') return false
  if (limits.setsCookie && given['set-cookie'] !== reply.getHeader('set-cookie')) return false
  for (const name in given) if (!isOnMostResponses(name) && CDN_POLICY.test(name)) return false
  return !reply.raw.getHeaderNames().some(name => CDN_POLICY.test(name))
}

/** A hijacked reply sends only what is on the raw response, and a login's cookie must leave all the same. */
export function copyCookiesToRaw(reply: FastifyReply): void {
  const { raw } = reply
  const onRaw = rawHeaderLines(raw, 'set-cookie')
  const isAbsent = (line: string) => !onRaw.some(other => other.startsWith(line.slice(0, line.indexOf('=') + 1)))
  const absent = headerLines(reply, 'set-cookie').filter(isAbsent)
  if (absent.length === 0 || hasSentHeaders(raw)) return
  raw.setHeader('set-cookie', [...onRaw, ...absent])
  const policy = reply.getHeader('cache-control')
  if (policy !== undefined && !raw.hasHeader('cache-control')) raw.setHeader('cache-control', policy)
}

function applyLimits(reply: FastifyReply, limits: ResponseLimits): void {
  const { raw, request } = reply
  if (limits.setsCookie) copyCookiesToRaw(reply)
  // @fastify/cookie adds the handler's cookies in an `onSend` hook of its own, which may run after the save.
  if (limits.hasFailedSave) raw.removeHeader('set-cookie')
  const lines = rawHeaderLines(raw, 'cache-control')
  // Caches know that `Set-Cookie` is special, but not that the session's header is. So that response is never stored.
  const isNeverStored = limits.carriesSecret || limits.hasFailedSave
  const mayBeShared = !isNeverStored && !limits.setsCookie && configOf(request).sharedCache === true
  if (mayBeShared && lines.length > 0) return
  raw.setHeader('cache-control', isNeverStored ? 'no-store' : privatePolicy(lines))
  for (const name of mayBeShared ? [] : raw.getHeaderNames()) {
    if (CDN_POLICY.test(name) && !FORBIDS_SHARING.test(String(raw.getHeader(name)))) raw.removeHeader(name)
  }
}

/** Records a limit. All limits are applied together as the headers leave, so no later hook can undo one. */
export function limitResponse(reply: FastifyReply & { [kLimits]?: ResponseLimits }, limit: Limit): void {
  if (reply[kLimits] === undefined) {
    const limits = { isGuarded: false, setsCookie: false, carriesSecret: false, hasFailedSave: false }
    reply[kLimits] = limits
    beforeHeaders(
      reply,
      given => isSettled(reply, limits, given),
      () => applyLimits(reply, limits),
    )
  }
  reply[kLimits][limit] = true
}
