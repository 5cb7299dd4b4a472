import type { FastifyReply } from 'fastify'
import { headerLines } from './headers.js'
import { amendCacheControl } from './reply-patches.js'

/** Gives the policy that keeps a response out of shared caches, and leaves the rest of the app's as it is. */
function privatePolicy(lines: string[]): string {
  const directives = lines.flatMap(line => line.match(/(?:"[^"]*"|[^,])+/g) ?? []).map(directive => directive.trim())
  // `private="field"` leaves all other fields cacheable (RFC 9111, 5.2.2.7).
  const kept = directives.filter(directive => !/^(public|private|s-maxage)\b/i.test(directive))
  const isNeverStored = kept.length === directives.length && kept.some(directive => /^no-store$/i.test(directive))
  return (isNeverStored ? kept : ['private', ...kept]).join(', ')
}

/** Makes the reply's present cache policy private. */
export function keepPrivate(reply: FastifyReply): void {
  const policy = reply.getHeader('cache-control')
  if (policy === 'private') return
  reply.header('cache-control', policy === undefined ? 'private' : privatePolicy(headerLines(reply, 'cache-control')))
}

/** For a response that sets a cookie. It leaves as private, whoever sets a policy later. */
export function sealPrivate(reply: FastifyReply): void {
  keepPrivate(reply)
  amendCacheControl(reply, privatePolicy, 'private')
}

function guardedPolicy(lines: string[], { request }: FastifyReply): string {
  return request.routeOptions.config.sharedCache === true && lines.length > 0 ? lines.join(', ') : privatePolicy(lines)
}

/** For a response behind a guard. It leaves as private, unless the route's config says `sharedCache: true`. */
export function sealGuarded(reply: FastifyReply): void {
  if (!reply.hasHeader('cache-control')) reply.header('cache-control', 'private')
  amendCacheControl(reply, guardedPolicy, 'private')
}
