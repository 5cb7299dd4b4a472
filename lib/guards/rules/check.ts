import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../../types/time.js'
import { AuthState } from '../../auth/state.js'
import { after, isPromise } from '../../async/awaitable.js'
import { errors, unauthorized } from '../../reporting/errors.js'
import { formatChallenge } from '../../http/auth-headers.js'

/** Why a guard keeps a request out. */
export interface Refusal {
  readonly status: 401 | 403
  readonly error: (state: AuthState) => Error
  readonly challenge?: string | undefined
  /** The user is known, and must prove again who they are. */
  readonly asksToConfirm?: boolean
}

export const UNAUTHORIZED: Refusal = { status: 401, error: state => unauthorized(state.reason) }
export const FORBIDDEN: Refusal = { status: 403, error: () => new errors.Forbidden() }

/**
 * When an async predicate's earlier answer in this request is used, and the predicate is not asked again:
 * - `none`: never;
 * - `unchanged`: if the auth object is as it was then;
 * - `identity`: the same, but not for a `permit`, whose earlier answer may date from before the body was read;
 * - `same-user`: if it is still the same user. This is for `require`, which cannot wait for a new answer.
 */
export type Reuse = 'none' | 'unchanged' | 'identity' | 'same-user'

/** The decision in a guard: it returns a refusal, or nothing to let the request in. */
export type Check = (auth: object, request: FastifyRequest, reuse: Reuse) => Awaitable<Refusal | undefined>
export type Predicate = (auth: object, request: FastifyRequest) => unknown

const sessionUser = (request: FastifyRequest): unknown => AuthState.of(request)?.session?.user

/** What an async predicate answered, and about whom. */
interface Answer {
  readonly answer: unknown
  readonly auth: object
  readonly user: unknown
  readonly contents: unknown[]
}

/** Returns values that differ once a field of the auth object, or anything in the session's data, has changed. */
function contentsOf(auth: object, request: FastifyRequest): unknown[] {
  return [AuthState.of(request)?.session?.fingerprint, ...Object.entries(auth as Record<string, unknown>).flat()]
}

function stillHolds(earlier: Answer, auth: object, request: FastifyRequest, reuse: Reuse): boolean {
  // A login keeps the session's object, so the same object may by now be another user's.
  if (earlier.auth !== auth || earlier.user !== sessionUser(request)) return false
  if (reuse === 'same-user') return true
  const contents = contentsOf(auth, request)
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
  const answers = new WeakMap<FastifyRequest, Answer>()
  return (auth, request, reuse) => {
    const mayReuse = reuse !== 'none' && (reuse !== 'identity' || refusal.status === 401)
    const earlier = mayReuse ? answers.get(request) : undefined
    if (earlier !== undefined && stillHolds(earlier, auth, request, reuse)) return judge(earlier.answer)
    const answer = predicate(auth, request)
    if (!isPromise(answer)) return judge(answer)
    const user = sessionUser(request)
    return after(answer, answer => {
      // The request was logged out while the predicate ran, so the answer is about someone who has gone.
      if (typeof user === 'string' && user !== sessionUser(request)) return UNAUTHORIZED
      answers.set(request, { answer, auth, user, contents: contentsOf(auth, request) })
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
  return (auth, request, reuse) =>
    after(first(auth, request, reuse), refusal => refusal ?? second(auth, request, reuse))
}

/** Returns the index of the first check that passes, or else the refusal that says most: a 403, then a specific 401. */
export function firstToPass(
  checks: readonly Check[],
  auth: object,
  request: FastifyRequest,
  reuse: Reuse,
  index = 0,
  worst = UNAUTHORIZED,
): Awaitable<number | Refusal> {
  const check = checks[index]
  if (check === undefined) return worst
  return after(check(auth, request, reuse), refusal => {
    if (refusal === undefined) return index
    const saysMore = worst === UNAUTHORIZED || refusal.status > worst.status
    return firstToPass(checks, auth, request, reuse, index + 1, saysMore ? refusal : worst)
  })
}

export function either(checks: readonly Check[]): Check {
  return (auth, request, reuse) =>
    after(firstToPass(checks, auth, request, reuse), choice => (typeof choice === 'number' ? undefined : choice))
}
