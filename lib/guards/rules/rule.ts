import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../../types/time.js'
import type { AuthState } from '../../auth/state.js'

/** Why a guard keeps a request out. */
export interface Refusal {
  readonly status: 401 | 403 | 404
  readonly error: (state: AuthState) => Error
  readonly challenge?: string | undefined
  /** The user is known, and must prove again who they are. */
  readonly asksToConfirm?: boolean
}

/**
 * When an async predicate's earlier answer in this request is used, and the predicate is not asked again:
 * - `never`;
 * - `if-unchanged`: if the auth object and the session's data are as they were then;
 * - `if-unchanged-except-permits`: the same, but a `permit`'s earlier answer may date from before the body was read;
 * - `if-same-user`: if it is still the same user. This is for `require`, which cannot wait for a new answer;
 * - `as-loaded`: the same, and it also holds for a loader that could answer again at once. This is for `loaded`.
 *
 * A loader keeps its answer more often than this, so that it runs once for a request. load.ts says when.
 */
export type KeepAnswer = 'never' | 'if-unchanged' | 'if-unchanged-except-permits' | 'if-same-user' | 'as-loaded'

/** Carries a loaded value along one run of a guard's checks, and out to its caller. Runs that overlap each have their own. */
export interface Carrier {
  value?: unknown
}

/** The decision in a guard: it returns a refusal, or nothing to let the request in. */
export type Check = (
  auth: object,
  request: FastifyRequest,
  keep: KeepAnswer,
  carrier?: Carrier,
) => Awaitable<Refusal | undefined>

/** The scopes that a guard asks of a token. It is `undefined` if the guard may accept other mechanisms too. */
export type TokenScopes = readonly string[] | undefined

/** All that is known about a guard. */
export interface Rule {
  /** For `routeAccess()` and the log. */
  readonly name: string
  readonly check: Check
  /** The part of `check` ahead of any `permit`, which can run before the body is read. It may be the whole. */
  readonly early: Check
  /** For OpenAPI: a request passes by meeting any one of these. */
  readonly alternatives: readonly TokenScopes[]
  /** When its check passes, the carrier holds what its last `load` found. */
  readonly hasValue?: boolean
  /** It has a `load` somewhere, though `anyOf` may hide the value. */
  readonly hasLoader?: boolean
  /** For OpenAPI: it may refuse with a 404. */
  readonly mayHide?: boolean
  /** The rules that were passed to `anyOf`, if that made this one. */
  readonly choices?: readonly Rule[]
}

/** Says whether a rule was made by `anyOf` of this choice and others. */
export const offers = (rule: Rule, choice: Rule): boolean =>
  rule.choices?.some(each => each === choice || offers(each, choice)) === true
