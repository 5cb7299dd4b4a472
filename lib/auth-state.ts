import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable } from '../types/time.js'
import { errors, unavailable } from './errors.js'

export const kState = Symbol('fastify-auth-suite.state')

/** The request as this package writes it. Apps see `auth` as read-only, and no state. */
interface Writable {
  auth: object | null
  [kState]?: AuthState | null
}

/** A way to learn who is asking. It reports to the state; saying nothing is "absent", and a throw is "unavailable". */
export interface Mechanism {
  authenticate(request: FastifyRequest, reply: FastifyReply, state: AuthState, crossSite: boolean): Awaitable<void>
  challenge?: string | undefined
}

/** What the mechanisms have found out about one request. */
export class AuthState {
  /** Some mechanism found wrong credentials. */
  invalid = false
  /** The 503 that a failing guard gives, once some mechanism could not tell. */
  unavailable: Error | undefined
  /** Challenges that say why credentials were refused, in place of the mechanisms' plain ones. */
  reasons: Map<Mechanism, string> | undefined
  /** A guard refused this CORS preflight, and let it on only so that the CORS plugin can answer. */
  refusedPreflight = false
  /** The hook that stops such a preflight has run, so none may be let on any more. */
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

/** Vets what an app's callback gave as the auth object. Other plugins' callbacks return an Error to refuse. */
export function authObject(callback: string, value: unknown): object {
  if (typeof value === 'object' && value !== null && !(value instanceof Error)) return value
  throw new errors.InvalidUse(`${callback} must return the auth object, and not a primitive or an Error`)
}
