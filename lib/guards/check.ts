import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import { after } from '../awaitable.js'
import { errors } from '../errors.js'

export interface Refusal {
  readonly status: 401 | 403
  readonly error: () => Error
  readonly challenge?: string
}

export const UNAUTHORIZED: Refusal = { status: 401, error: () => new errors.Unauthorized() }
export const FORBIDDEN: Refusal = { status: 403, error: () => new errors.Forbidden() }

/** The decision in a guard: it gives a refusal, or nothing to let the request in. */
export type Check = (auth: object, request: FastifyRequest) => Awaitable<Refusal | undefined>
export type Predicate = (auth: object, request: FastifyRequest) => unknown

/** Only `true` passes: a returned Error, or a query's empty list of rows, is truthy too. */
export function checkThat(predicate: Predicate, refusal: Refusal): Check {
  if (typeof predicate !== 'function') {
    throw new errors.InvalidUse(
      'A guard needs a predicate, such as guard(auth => auth.username !== undefined): ' +
        'an anonymous session is an auth object too',
    )
  }
  const judge = (answer: unknown) => (answer === true ? undefined : refusal)
  return (auth, request) => after(predicate(auth, request), judge)
}

export function both(first: Check, second: Check): Check {
  return (auth, request) => after(first(auth, request), refusal => refusal ?? second(auth, request))
}

/** Gives the index of the first check that passes, or else the refusal: a 403 says more than a 401, and wins. */
export function firstToPass(
  checks: readonly Check[],
  auth: object,
  request: FastifyRequest,
  index = 0,
  worst = UNAUTHORIZED,
): Awaitable<number | Refusal> {
  const check = checks[index]
  if (check === undefined) return worst
  return after(check(auth, request), refusal =>
    refusal === undefined
      ? index
      : firstToPass(checks, auth, request, index + 1, refusal.status > worst.status ? refusal : worst),
  )
}
