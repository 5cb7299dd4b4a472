import { channel } from 'node:diagnostics_channel'
import type { AuthEvent, EventSubject, RefusedEvent, RequestSubject } from '../../types/audit.js'
import { errors } from './errors.js'

const events = channel('fastify-auth-suite')
/** One failure passes through several hands on its way to the client, and is still one event. */
const announcedFailures = new WeakSet<Error>()

/** Says whether anyone listens. Work that only an event needs is skipped otherwise. */
export const isAudited = (): boolean => events.hasSubscribers

let isPublishing = false

/** Says whether a subscriber is running. What a subscriber throws ends the process, so our getters must not throw then. */
export const isInSubscriber = (): boolean => isPublishing

export function announce(event: AuthEvent): void {
  const wasPublishing = isPublishing
  isPublishing = true
  // Node catches a subscriber's error, and throws it on the next tick.
  events.publish(event)
  isPublishing = wasPublishing
}

/** Publishes `unavailable` if the error is one of our 503s. */
export function announceFailure(error: unknown, about?: { readonly subject: EventSubject }): void {
  if (!isAudited() || !(error instanceof errors.Unavailable) || announcedFailures.has(error)) return
  announcedFailures.add(error)
  announce({ type: 'unavailable', ...about?.subject })
}

/** Publishes `refused` for the error of a guard, a watch or the cross-site check. A new 503 is published before it. */
export function announceRefusal(error: Error, about: { readonly subject: RequestSubject }, guard?: string): void {
  if (!isAudited()) return
  announceFailure(error, about)
  const { code, reason } = error as Error & Pick<RefusedEvent, 'code' | 'reason'>
  announce({ type: 'refused', code, reason, guard, ...about.subject })
}
