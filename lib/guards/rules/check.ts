import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../../types/time.js'
import { AuthState } from '../../auth/state.js'
import { after, isPromise } from '../../async/awaitable.js'
import { errors, unauthorized } from '../../reporting/errors.js'
import { formatChallenge } from '../../http/auth-headers.js'
import { contentsOf, hasLeft, sessionUser, stillHolds } from './answers.js'
import { progressOf } from './progress.js'
import type { Carrier, Check, KeepAnswer, Refusal } from './rule.js'

export const UNAUTHORIZED: Refusal = { status: 401, error: state => unauthorized(state.reason) }
export const FORBIDDEN: Refusal = { status: 403, error: () => new errors.Forbidden() }
export const NOT_FOUND: Refusal = { status: 404, error: () => new errors.NotFound() }

export type Predicate = (auth: object, request: FastifyRequest, value?: unknown) => unknown

/** Only `true` passes: a returned Error, or a query's empty list of rows, is truthy too. */
export function checkThat(predicate: Predicate, refusal: Refusal, takesValue = false): Check {
  if (typeof predicate !== 'function') {
    throw new errors.InvalidUse(
      'A guard needs a predicate, such as guard(auth => auth.username !== undefined): ' +
        'an anonymous session is an auth object too',
    )
  }
  const judge = (answer: unknown) => (answer === true ? undefined : refusal)
  return function check(auth, request, keep, carrier) {
    const mayKeep = keep !== 'never' && (keep !== 'if-unchanged-except-permits' || refusal.status === 401)
    const earlier = mayKeep ? progressOf(request).answers?.get(check) : undefined
    const given = takesValue ? carrier?.value : undefined
    if (earlier !== undefined && stillHolds(earlier, auth, request, given, keep)) {
      // Another guard may have loaded a newer row since. `loaded` must give the one that this step has judged.
      if (keep === 'as-loaded' && takesValue && carrier !== undefined) carrier.value = earlier.given
      return judge(earlier.answer)
    }
    const answer = takesValue ? predicate(auth, request, given) : predicate(auth, request)
    if (!isPromise(answer)) return judge(answer)
    // What changes while the predicate waits counts as a change since.
    const [user, contents] = [sessionUser(request), contentsOf(auth, request)]
    return after(answer, answer => {
      if (hasLeft(user, request)) return UNAUTHORIZED
      const answers = (progressOf(request).answers ??= new WeakMap())
      answers.set(check, { answer, given, auth, user, contents })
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
  return (auth, request, keep, carrier) =>
    after(first(auth, request, keep, carrier), refusal => refusal ?? second(auth, request, keep, carrier))
}

/** A login that is too old ranks first, since the user can mend that. A 404 is next, or a 403 would show what it hides. */
function rankOf(refusal: Refusal): number {
  return refusal.asksToConfirm === true ? Infinity : refusal.status
}

/** Returns the index of the first check that passes, or else the first refusal of the highest rank. */
export function firstToPass(
  checks: readonly Check[],
  auth: object,
  request: FastifyRequest,
  keep: KeepAnswer,
  carrier?: Carrier,
  index = 0,
  highest = UNAUTHORIZED,
): Awaitable<number | Refusal> {
  const check = checks[index]
  if (check === undefined) return highest
  return after(check(auth, request, keep, carrier), refusal => {
    if (refusal === undefined) return index
    return firstToPass(
      checks,
      auth,
      request,
      keep,
      carrier,
      index + 1,
      rankOf(refusal) > rankOf(highest) ? refusal : highest,
    )
  })
}

export function either(checks: readonly Check[]): Check {
  return (auth, request, keep) =>
    after(firstToPass(checks, auth, request, keep), choice => (typeof choice === 'number' ? undefined : choice))
}
