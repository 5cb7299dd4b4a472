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

// The compiler prints the names of these two records in its errors, so each name says the fix.
type Unknown_until_you_merge_your_type_into_AuthTypes = { [Field in string]: unknown }
type Unknown_until_AuthTypes_has_a_session_key = { [Field in string]: unknown }

/** Whatever `request.auth` can hold: the union of {@link AuthTypes}, or a loose record while that is empty. */
export type Auth = Declared<Unknown_until_you_merge_your_type_into_AuthTypes>

/** What a callback may hand back as the auth object: an {@link Auth}, or any object while none is declared. */
export type NewAuth = Declared<object>

export type DeclaredSession<Otherwise> = AuthTypes extends { session: infer Data } ? Data : Otherwise

/** The session's data: the `session` key of `AuthTypes`, or a loose record without one. */
export type SessionData = DeclaredSession<Unknown_until_AuthTypes_has_a_session_key>

/** The same fields, as an input: under `exactOptionalPropertyTypes`, an optional one also takes `undefined`. */
export type OrUndefined<Fields> = {
  [Name in keyof Fields]: Fields[Name] | (object extends Pick<Fields, Name> ? undefined : never)
}

/** Some fields of the session's data. */
export type SessionFields = { [Name in keyof SessionData]?: OrUndefined<SessionData>[Name] }

// Fastify infers a route's generic from its hooks. This phantom key shows that generic on the request, and a guard's
// parameter type asks for `Auth` in it.
declare const route: unique symbol
// The key's type is `Route | Anything`, so TypeScript infers the route from it, and yet any two routes fit. A stricter key
// would refuse code that plain Fastify accepts, such as a request typed by a schema for a controller that names its `Body`.
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- `unknown` would swallow the union
type Anything = {}

/** The least that a hook can ask of a request and still steer the route's generic. */
export interface RequestOn<Route> {
  readonly [route]?: Route | Anything
  url: string
}

declare const proof: unique symbol

/** The mark that `protect` puts on the type of a scope's raw requests. */
export interface Proved<Narrowed> {
  readonly [proof]?: Narrowed
}

// Keep each type parameter on the left of `extends`. On the right, as in `'Auth' extends keyof Route`, TypeScript 5.9
// takes FastifyRequest for invariant, and handlers that never mention auth stop compiling.
export type ProvedByScope<Raw> = Raw extends Proved<infer Narrowed> ? Narrowed : unknown
type ProvedByRoute<Route> = Route extends { Auth?: infer Narrowed } ? Narrowed : unknown
type ProvedOrAnyAuth<Both> = Both extends object ? Both : Auth | null

declare module 'fastify' {
  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- the list must start as Fastify's does
  interface FastifyRequest<RouteGeneric, RawServer, RawRequest> {
    /** Who is asking: `Auth | null` on an open route, and the guard's type behind a guard. */
    readonly auth: ProvedOrAnyAuth<ProvedByRoute<RouteGeneric> & ProvedByScope<RawRequest>>
    readonly [route]?: RouteGeneric | Anything
  }
}

/** The `reason` of a 401 error: there were no credentials that suit the guard, or why those that came were refused. */
export type UnauthorizedReason = 'missing' | 'invalid' | 'expired' | 'revoked'

/** Options of `customAuth`. */
export interface CustomAuthOptions {
  /** Returns the auth object, `null` or `undefined` for no credentials, or `false` for wrong ones. A throw is a 503. */
  authenticate: (request: FastifyRequest) => Awaitable<NewAuth | false | null | undefined>
  /** The `WWW-Authenticate` value for each 401 in the scope, such as `'ApiKey realm="api"'`. */
  challenge?: string | undefined
  /** How long `authenticate` may take. Default `'5s'`. */
  timeout?: Duration | undefined
}
