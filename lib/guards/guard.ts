import type {
  ContextConfigDefault,
  FastifyBaseLogger,
  FastifySchema,
  FastifyTypeProvider,
  FastifyTypeProviderDefault,
  RawReplyDefaultExpression,
  RawRequestDefaultExpression,
  RawServerBase,
  RawServerDefault,
  RouteGenericInterface,
  RouteHandlerMethod,
} from 'fastify'
import type { Auth } from '../../types/auth.js'
import type { Guard, Inferring } from '../../types/guard.js'
import type { Awaitable } from '../../types/time.js'
import { after } from '../awaitable.js'
import { errors } from '../errors.js'
import { both, type Check, checkThat, firstToPass, FORBIDDEN, type Predicate, UNAUTHORIZED } from './check.js'
import { asHandler, asHook, type Handler } from './enforce.js'

const guards = new WeakMap<object, Check>()
const branches = new WeakMap<object, { check: Check; handler: Handler }>()

export function guardFrom<Narrowed>(check: Check): Guard<Narrowed> {
  const hook = Object.assign(asHook(check), {
    and: (predicate: Predicate) => guardFrom(both(check, checkThat(predicate, UNAUTHORIZED))),
    permit: (predicate: Predicate) => guardFrom(both(check, checkThat(predicate, FORBIDDEN))),
    handle(handler: Handler): Handler {
      if (typeof handler !== 'function') throw new errors.InvalidUse('handle() needs a route handler')
      const guarded = asHandler([check], [handler])
      branches.set(guarded, { check, handler })
      return guarded
    },
  })
  guards.set(hook, check)
  // Guard's signatures exist to steer Fastify's inference. At run time it gets the whole request.
  return hook as unknown as Guard<Narrowed>
}

const PROTECTING_HOOKS = ['onRequest', 'preValidation', 'preHandler']

/** Throws if a guard stands in a route option that protects nothing. `onRoute` can miss a route, so this is only a help. */
export function checkGuardPlacement(route: { url: string; [option: string]: unknown }): void {
  for (const [option, value] of Object.entries(route)) {
    if (!PROTECTING_HOOKS.includes(option) && [value].flat().some(each => guards.has(each as object))) {
      throw new errors.InvalidOption(`route ${route.url}`, option, 'cannot take a guard. Use preHandler, or g.handle()')
    }
  }
}

/**
 * Makes a hook that gives 401 unless the predicate is `true` of `request.auth`. A type predicate narrows
 * `request.auth` in the handler.
 *
 * @example
 * const loggedIn = guard((auth): auth is LoggedIn => auth.username !== undefined)
 * app.get('/me', { preHandler: loggedIn }, request => request.auth.username)
 */
export function guard<Narrowed extends Auth>(predicate: (auth: Auth) => auth is Narrowed): Guard<Narrowed>
export function guard<Narrowed extends object>(predicate: (auth: object) => auth is Narrowed): Guard<Narrowed>
export function guard(predicate: (auth: Auth) => Awaitable<boolean>): Guard<Auth>
export function guard(predicate: unknown): unknown {
  if (guards.has(predicate as object)) throw new errors.InvalidUse('This is already a guard: use it as it is')
  return guardFrom(checkThat(predicate as Predicate, UNAUTHORIZED))
}

/**
 * Makes a guard that passes if any of these does, and narrows to the union of their types. A 403 wins over a 401.
 *
 * @example
 * app.get('/report', { preHandler: anyOf(admin, requireScopes('reports:read')) }, handler)
 */
export function anyOf<Types extends [unknown, ...unknown[]]>(
  ...alternatives: { [Index in keyof Types]: Guard<Types[Index]> }
): Guard<Types[number]> {
  const checks = alternatives.flatMap(alternative => guards.get(alternative) ?? [])
  if (checks.length === 0 || checks.length < alternatives.length) {
    throw new errors.InvalidUse('anyOf() takes one or more guards. Wrap a predicate in guard() first')
  }
  return guardFrom((auth, request) =>
    after(firstToPass(checks, auth, request), choice => (typeof choice === 'number' ? undefined : choice)),
  )
}

/**
 * Serves one path with several handlers: the first whose guard accepts runs. A plain handler may come last, as the
 * fallback. If a mechanism is unavailable the answer is 503, never the fallback.
 *
 * @example
 * app.get('/', dispatch(admin.handle(adminHome), loggedIn.handle(memberHome), welcome))
 */
export function dispatch<
  Server extends RawServerBase = RawServerDefault,
  Request extends RawRequestDefaultExpression<Server> = RawRequestDefaultExpression<Server>,
  Reply extends RawReplyDefaultExpression<Server> = RawReplyDefaultExpression<Server>,
  Route extends RouteGenericInterface = RouteGenericInterface,
  Config = ContextConfigDefault,
  Schema extends FastifySchema = FastifySchema,
  Provider extends FastifyTypeProvider = FastifyTypeProviderDefault,
  Logger extends FastifyBaseLogger = FastifyBaseLogger,
>(
  ...handlers: RouteHandlerMethod<Server, Request, Reply, Route, Config, Schema, Provider, Logger>[]
): Inferring<RouteHandlerMethod<Server, Request, Reply, Route, Config, Schema, Provider, Logger>>
export function dispatch(...handlers: Handler[]): unknown {
  const last = handlers.at(-1)
  if (typeof last !== 'function' || guards.has(last) || !handlers.slice(0, -1).every(each => branches.has(each))) {
    throw new errors.InvalidUse('dispatch() takes handlers made by g.handle(), and at most one plain handler, last')
  }
  return asHandler(
    handlers.flatMap(each => branches.get(each)?.check ?? []),
    handlers.map(each => branches.get(each)?.handler ?? each),
  )
}
