import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../../types/time.js'
import { AuthState } from '../../auth/state.js'
import { after, isPromise } from '../../async/awaitable.js'
import { errors, unauthorized } from '../../reporting/errors.js'
import { formatChallenge } from '../../http/auth-headers.js'
import { type Answer, progressOf } from './progress.js'
import type { Check, KeepAnswer, Refusal } from './rule.js'

export const UNAUTHORIZED: Refusal = { status: 401, error: state => unauthorized(state.reason) }
export const FORBIDDEN: Refusal = { status: 403, error: () => new errors.Forbidden() }

export type Predicate = (auth: object, request: FastifyRequest) => unknown

const sessionUser = (request: FastifyRequest): unknown => AuthState.of(request)?.session?.user

/** Returns values that differ once a field of the auth object, or anything in the session's data, has changed. */
function contentsOf(auth: object, request: FastifyRequest): unknown[] {
  return [AuthState.of(request)?.session?.fingerprint, ...Object.entries(auth as Record<string, unknown>).flat()]
}

function stillHolds(earlier: Answer, auth: object, request: FastifyRequest, keep: KeepAnswer): boolean {
  // A login keeps the session's object, so the same object may by now be another user's.
  if (earlier.auth !== auth || earlier.user !== sessionUser(request)) return false
  if (keep === 'if-same-user') return true
  const contents = contentsOf(auth, request)
  if (keep === 'from-now-on') earlier.contents = contents
  return (
    contents.length === earlier.contents.length && contents.every((each, n) => Object.is(each, earlier.contents[n]))
  )
}

/** Only `true` passes: a returned Error, or a query's empty list of rows, is truthy too. */
export function checkThat(predicate: Predicate, refusal: Refusal): Check {
  if (typeof predicate !== 'function') {
    throw new errors.InvalidUse(
      'A guard needs a predicate, such as guard(auth => auth.username !== undefined): ' +
        'an anonymous session is an auth object too',
    )
  }
  const judge = (answer: unknown) => (answer === true ? undefined : refusal)
  return function check(auth, request, keep) {
    const mayKeep = keep !== 'never' && (keep !== 'if-unchanged-except-permits' || refusal.status === 401)
    const earlier = mayKeep ? progressOf(request).answers?.get(check) : undefined
    if (earlier !== undefined && stillHolds(earlier, auth, request, keep)) return judge(earlier.answer)
    const answer = predicate(auth, request)
    if (!isPromise(answer)) return judge(answer)
    const user = sessionUser(request)
    return after(answer, answer => {
      // The request was logged out while the predicate ran, so the answer is about someone who has gone.
      if (typeof user === 'string' && user !== sessionUser(request)) return UNAUTHORIZED
      const answers = (progressOf(request).answers ??= new WeakMap())
      answers.set(check, { answer, auth, user, contents: contentsOf(auth, request) })
      return judge(answer)
    })
  }
}

/** Passes if the user proved who they are at most `ms` ago. */
export function checkRecent(ms: number): Check {
  const error = () => Object.assign(new errors.LoginTooOld(), { reason: 'expired' })
  const refusal: Refusal = { status: 401, error, asksToConfirm: true }
  // RFC 9470, 3.
  const parameters = { error: 'insufficient_user_authentication', max_age: String(Math.floor(ms / 1000)) }
  const tokenRefusal = { ...refusal, challenge: formatChallenge('Bearer', parameters) }
  return (_auth, request) => {
    const proof = AuthState.of(request)?.proof
    if ((proof?.loginAge ?? Infinity) <= ms) return undefined
    return proof?.isToken === true ? tokenRefusal : refusal
  }
}

export function both(first: Check, second: Check): Check {
  return (auth, request, keep) => after(first(auth, request, keep), refusal => refusal ?? second(auth, request, keep))
}

/** A login that is too old ranks first, since the user can mend that. Then comes a 403, and then a 401. */
function rankOf(refusal: Refusal): number {
  return refusal.asksToConfirm === true ? 2 : refusal.status === 403 ? 1 : 0
}

/** Returns the index of the first check that passes, or else the first refusal of the highest rank. */
export function firstToPass(
  checks: readonly Check[],
  auth: object,
  request: FastifyRequest,
  keep: KeepAnswer,
  index = 0,
  highest = UNAUTHORIZED,
): Awaitable<number | Refusal> {
  const check = checks[index]
  if (check === undefined) return highest
  return after(check(auth, request, keep), refusal => {
    if (refusal === undefined) return index
    return firstToPass(checks, auth, request, keep, index + 1, rankOf(refusal) > rankOf(highest) ? refusal : highest)
  })
}

export function either(checks: readonly Check[]): Check {
  return (auth, request, keep) =>
    after(firstToPass(checks, auth, request, keep), choice => (typeof choice === 'number' ? undefined : choice))
}
