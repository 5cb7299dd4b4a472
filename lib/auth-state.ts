import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable } from '../types/time.js'
import { errors, unavailable } from './errors.js'
import { type Placement, prevails, type Verdict } from './precedence.js'

export const kState = Symbol('fastify-auth-suite.state')

/** The request as this package writes it. Apps see `auth` as read-only, and no state. */
interface Writable {
  auth: object | null
  [kState]?: AuthState | null
}

/**
 * A way to learn who is asking. `authenticate` gives its verdict through one of the state's methods, such as `accept`.
 * It calls none if the request has no credentials of its kind, and throws if it cannot tell.
 */
export interface Mechanism {
  /** Mechanisms of one kind read the same sort of credential, and a child scope's overrules its parent's. */
  readonly kind: string
  authenticate(request: FastifyRequest, reply: FastifyReply, state: AuthState, crossSite: boolean): Awaitable<void>
  challenge?: string | undefined
}

/** What other mechanisms may know of the request's session. */
export interface SessionView {
  readonly data: object
  /** Who the stored session belongs to, or `null` if it is anonymous. */
  readonly user: string | null
  /** Overrides a field for this request only. `undefined` makes the field absent. */
  mask(field: string, shown: string | undefined): void
}

/** What the mechanisms have found out about one request. */
export class AuthState {
  /** The request's session, once it has been loaded. */
  session: SessionView | undefined
  /** Some mechanism has called `reject`, so a session that loads later does not become `request.auth`. */
  invalid = false
  /** Set if some mechanism could not tell. A guard that refuses then gives this 503 in place of a 401 or 403. */
  unavailable: Error | undefined
  /** Challenges that say why credentials were refused, in place of the mechanisms' plain ones. */
  reasons: Map<Mechanism, string> | undefined
  /** A guard refused this CORS preflight, and let it on only so that the CORS plugin can answer. */
  refusedPreflight = false
  /** The `preHandler` hook that stops such a preflight has run. From here on, guards refuse preflights outright. */
  pastGate = false
  /** The cross-site check has refused the request. */
  refusedAsCrossSite = false
  /** A guard has run, so the response is private. */
  isGuarded = false
  /** What the running mechanism found in the request. It stays empty if only the app's callback knows. */
  credential = ''
  readonly #request: FastifyRequest
  #running: Placement | undefined
  #verdicts: Verdict[] | undefined

  private constructor(request: FastifyRequest) {
    this.#request = request
  }

  /** Gives nothing if no mechanism has run on this request. */
  static of(request: FastifyRequest): AuthState | undefined {
    return (request as Writable)[kState] ?? undefined
  }

  static start(request: FastifyRequest): AuthState {
    const writable = request as Writable
    // A scope that was made before its parent registered a mechanism gets the hooks, but not the decorators.
    writable.auth ??= null
    return (writable[kState] ??= new AuthState(request))
  }

  get auth(): object | null {
    return this.#request.auth
  }

  /** Sets `request.auth`, outside of any verdict. */
  setAuth(auth: object | null): void {
    ;(this.#request as Writable).auth = auth
  }

  /** Says which mechanism the next verdict is from. */
  begin(placement: Placement): void {
    this.#running = placement
    this.credential = ''
  }

  /** Gives `false` if a child scope has already decided about this credential. */
  #decide(outcome: Verdict['outcome'], undo?: () => void): boolean {
    if (this.#running?.hasRival !== true) return true
    return prevails({ placement: this.#running, credential: this.credential, outcome, undo }, (this.#verdicts ??= []))
  }

  /** The credentials are right, and `auth` is who they belong to. */
  accept(auth: object): void {
    let before: object | null = null
    if (!this.#decide('valid', () => this.auth === auth && this.setAuth(before))) return
    before = this.auth
    this.setAuth(auth)
  }

  /** Puts a verdict on the session's object: the name if the credentials are right, and no name if they are wrong. */
  mask(field: string, name: string | undefined): void {
    const undo = () => this.session?.mask(field, undefined)
    if (this.#decide(name === undefined ? 'invalid' : 'valid', undo)) this.session?.mask(field, name)
  }

  /** The credentials are wrong. Nobody is logged in, whatever earlier mechanisms found. */
  reject(mechanism: Mechanism, challenge?: string): void {
    if (!this.#decide('invalid')) return
    this.setAuth(null)
    this.invalid = true
    if (challenge !== undefined) (this.reasons ??= new Map()).set(mechanism, challenge)
  }

  /** The credentials are wrong, but count as absent. Gives `true` if another scope's mechanism may still need them. */
  disregard(): boolean {
    this.#decide('invalid')
    const isSame = ({ placement, credential }: Verdict) =>
      placement.kind === this.#running?.kind && credential === this.credential
    return this.#verdicts?.some(verdict => isSame(verdict) && verdict.outcome !== 'invalid') === true
  }

  /** The mechanism cannot tell. */
  fail(cause: unknown): void {
    const error = unavailable(cause)
    this.#request.log.error({ err: error.cause }, 'an authentication mechanism is unavailable')
    let before: Error | undefined = undefined
    if (!this.#decide('unavailable', () => this.unavailable === error && (this.unavailable = before))) return
    before = this.unavailable
    this.unavailable = error
  }
}

/** Checks that a callback gave an auth object. Other plugins take a returned Error for a refusal, so it must not pass. */
export function authObject(callback: string, value: unknown): object {
  if (typeof value === 'object' && value !== null && !(value instanceof Error)) return value
  throw new errors.InvalidUse(`${callback} must return the auth object, and not a primitive or an Error`)
}
