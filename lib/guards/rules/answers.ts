import type { FastifyRequest } from 'fastify'
import { AuthState } from '../../auth/state.js'
import type { Answer } from './progress.js'
import type { KeepAnswer } from './rule.js'

// Says whether what a predicate or a loader answered earlier in a request is still about the same thing.

export const sessionUser = (request: FastifyRequest): unknown => AuthState.of(request)?.session?.user

/** The request was logged out while a callback ran, so its answer is about someone who has gone. */
export const hasLeft = (user: unknown, request: FastifyRequest): boolean =>
  typeof user === 'string' && user !== sessionUser(request)

/** Returns values that differ once a field of the auth object, or anything in the session's data, has changed. */
export function contentsOf(auth: object, request: FastifyRequest): unknown[] {
  return [AuthState.of(request)?.session?.fingerprint, ...Object.entries(auth as Record<string, unknown>).flat()]
}

export const areSame = (some: readonly unknown[], others: readonly unknown[], isSame = Object.is): boolean =>
  some.length === others.length && some.every((each, n) => isSame(each, others[n]))

export const cannotWait = (keep: KeepAnswer): boolean => keep === 'if-same-user' || keep === 'as-loaded'

/** `given` is the loaded value that the answer must be about. A check that cannot wait asks only for the same user. */
export function stillHolds(
  earlier: Answer,
  auth: object,
  request: FastifyRequest,
  given: unknown,
  keep: KeepAnswer,
): boolean {
  // A login keeps the session's object, so the same object may by now be another user's.
  if (earlier.auth !== auth || earlier.user !== sessionUser(request)) return false
  return cannotWait(keep) || (Object.is(earlier.given, given) && areSame(earlier.contents, contentsOf(auth, request)))
}
