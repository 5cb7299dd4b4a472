import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable } from '../types/time.js'
import { errors, unavailable } from './errors.js'

export const kState = Symbol('fastify-auth-suite.state')

/** The request as this package writes it. Apps see `auth` as read-only, and no state. */
interface Writable {
  auth: object | null
  [kState]?: AuthState | null
}

/**
 * A way to learn who is asking. `authenticate` calls `accept` or `reject` on the state. It calls neither if the request
 * has no credentials of its kind, and throws if it cannot tell.
 */
export interface Mechanism {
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
  /** Some mechanism found wrong credentials. */
  invalid = false
  /** Set if some mechanism could not tell. A guard that refuses then gives this 503 in place of a 401 or 403. */
  unavailable: Error | undefined
  /** Challenges that say why credentials were refused, in place of the mechanisms' plain ones. */
  reasons: Map<Mechanism, string> | undefined
  /** A guard refused this CORS preflight, and let it on only so that the CORS plugin can answer. */
  refusedPreflight = false
  /** The `preHandler` hook that stops such a preflight has run. From here on, guards refuse preflights outright. */
  pastGate = false
  readonly #request: FastifyRequest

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

  accept(auth: object): void {
    ;(this.#request as Writable).auth = auth
  }

  reject(mechanism: Mechanism, challenge?: string): void {
    ;(this.#request as Writable).auth = null
    this.invalid = true
    if (challenge !== undefined) (this.reasons ??= new Map()).set(mechanism, challenge)
  }

  fail(cause: unknown): void {
    this.unavailable = unavailable(cause)
    this.#request.log.error({ err: this.unavailable.cause }, 'an authentication mechanism is unavailable')
  }
}

/** Checks that a callback gave an auth object. Other plugins take a returned Error for a refusal, so it must not pass. */
export function authObject(callback: string, value: unknown): object {
  if (typeof value === 'object' && value !== null && !(value instanceof Error)) return value
  throw new errors.InvalidUse(`${callback} must return the auth object, and not a primitive or an Error`)
}
