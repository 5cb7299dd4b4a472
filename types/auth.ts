import type { FastifyRequest } from 'fastify'
import type { Awaitable, Duration } from './time.js'

/**
 * Merge your auth objects into this interface, one key for each kind. The `session` key types the session's data.
 *
 * @example
 * declare module 'fastify-auth-suite' {
 *   interface AuthTypes { session: Visitor; token: WebToken }
 * }
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- apps fill it
export interface AuthTypes {}

type Declared<Otherwise> = [keyof AuthTypes] extends [never] ? Otherwise : AuthTypes[keyof AuthTypes]

/** Whatever `request.auth` can hold: the union of {@link AuthTypes}, or a loose record while that is empty. */
export type Auth = Declared<Record<string, unknown>>

/** What a callback may hand back as the auth object: an {@link Auth}, or any object while none is declared. */
export type NewAuth = Declared<object>

export type DeclaredSession<Otherwise> = AuthTypes extends { session: infer Data } ? Data : Otherwise

/** The session's data: the `session` key of `AuthTypes`, or a loose record without one. */
export type SessionData = DeclaredSession<Record<string, unknown>>

// Fastify infers a route's generic from its hooks. This phantom key shows that generic on the request, and a guard's
// parameter type asks for `Auth` in it.
declare const route: unique symbol

/** The least that a hook can ask of a request and still steer the route's generic. */
export interface RequestOn<Route> {
  readonly [route]?: Route
  url: string
}

type AuthOf<Route> = 'Auth' extends keyof Route ? Exclude<Route['Auth' & keyof Route], undefined> : Auth | null

declare module 'fastify' {
  interface FastifyRequest<RouteGeneric> {
    /** Who is asking: `Auth | null` on an open route, and the guard's type behind a guard. */
    readonly auth: AuthOf<RouteGeneric>
    readonly [route]?: RouteGeneric
  }
}

/** Options of `customAuth`. */
export interface CustomAuthOptions {
  /** Gives the auth object, `null` or `undefined` for no credentials, or `false` for wrong ones. A throw is a 503. */
  authenticate: (request: FastifyRequest) => Awaitable<NewAuth | false | null | undefined>
  /** The `WWW-Authenticate` value for each 401 in the scope, such as `'ApiKey realm="api"'`. */
  challenge?: string | undefined
  /** How long `authenticate` may take. Default `'5s'`. */
  timeout?: Duration | undefined
}
