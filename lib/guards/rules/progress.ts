import type { FastifyRequest } from 'fastify'
import type { AuthState } from '../../auth/state.js'
import { withoutLateHeaders } from '../../http/handshake.js'
import { type Check, offers, type Rule } from './rule.js'

/** What an async predicate or a loader answered, and about whom. */
export interface Answer {
  readonly answer: unknown
  /** The value that it was given, from an earlier `load`. */
  readonly given: unknown
  readonly auth: object
  readonly user: unknown
  readonly contents: unknown[]
}

/** One call of a loader. If the loader is async, `answer` is a promise that resolves once `result` is set. */
export interface Load extends Answer {
  /** The request's parameters, query and body. */
  readonly inputs: unknown[] | undefined
  /** The request's `loadRound` at the time. */
  readonly round: number
  /** What the loader found, once it has answered. */
  result?: { readonly value: unknown }
}

/** A loader's calls in one request. */
export interface Loads {
  count: number
  /** The last call, unless it has failed. */
  newest?: Load | undefined
  /** The last call that has answered, and its number. A late answer never replaces that of a later call. */
  answered?: { readonly load: Load; readonly number: number }
}

/** Middleware that a request went past, since its scope's guards did not accept it yet. */
export interface PostponedMiddleware {
  readonly rules: readonly Rule[]
  readonly state: AuthState
  readonly run: (done: (error?: Error) => void) => void
}

/** All that the guards remember about one request. Each field names the one file that writes it. */
export class GuardProgress {
  /** check.ts: the last answer of each async predicate. */
  answers: WeakMap<Check, Answer> | undefined
  /** load.ts: the calls of each loader. */
  loads: WeakMap<Check, Loads> | undefined
  /** load.ts: it goes up when the loaders' answers may be out of date, in a way that the request does not show. */
  loadRound = 0
  /** inputs.ts: how many values of the client's have been listed for the loaders. */
  valuesListed = 0
  /** last-check.ts: the rules that have let the request in so far. */
  passed: Rule[] | undefined
  /** last-check.ts: the route's guards that must pass before the handler, whether or not a hook has run them. */
  insisted: RouteGuards | undefined
  /** forms.ts: the rules from `handle` and `dispatch` that have let the request in. */
  passedInHandler: readonly Rule[] | undefined
  /** refusal.ts: the last rule that refused the request, and its error. */
  refused: { readonly rule: Rule; readonly error: Error } | undefined
  /** refusal.ts: an error has reached Fastify, so the response is the error handler's. */
  hasFailed = false
  /** refusal.ts: a guard has redirected the browser to the login page. */
  isSentToLogin = false
  /** refusal.ts: the scopes that would have got a refused request past its guard. */
  neededScopes: readonly string[] | undefined
  /** refusal.ts: the login page that `onSend` redirects to, after an uncaught error of `require`. */
  redirect: string | undefined
  /** preflight.ts. `waiting-for-cors`: only CORS may answer it. `too-late`: guards now refuse it outright. */
  preflight: 'waiting-for-cors' | 'too-late' | undefined
  /** middleware.ts: middleware that is still to run. */
  postponed: PostponedMiddleware | undefined
  /** middleware.ts: the rules that let the request into its scope's middleware. */
  passedForMiddleware: readonly Rule[] | undefined
  /** not-found.ts: the request got as far as a not-found handler. */
  hasReachedNotFound = false
}

/** Some of a route's guards: those that are hooks, and the one from `handle`. */
export interface RouteGuards {
  readonly hooks: readonly Rule[]
  readonly handler: Rule | undefined
}

const kProgress = Symbol('fastify-auth-suite.guards')
type Tracked = FastifyRequest & { [kProgress]?: GuardProgress | null }

export const progressOf = (request: Tracked): GuardProgress => (request[kProgress] ??= new GuardProgress())

/** Says whether a route's `handle` has let the request in. A weaker one around it does not count. */
export const hasPassedInHandler = ({ passedInHandler }: GuardProgress, rule: Rule): boolean =>
  passedInHandler?.some(each => each === rule || offers(each, rule)) === true

/** Returns a copy of a request for the mechanisms to run on afresh. No guard has seen the copy. */
export function freshCopyOf(request: FastifyRequest): FastifyRequest {
  const copy = Object.create(Object.getPrototypeOf(request) as object) as FastifyRequest
  return Object.assign(copy, request, { [kProgress]: null, raw: withoutLateHeaders(request.raw) })
}
