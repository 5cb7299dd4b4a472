import type {
  ContextConfigDefault,
  FastifyBaseLogger,
  FastifyInstance,
  FastifyRequest,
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
import type { Guard, Inferring, LoadOptions, WatchOptions } from '../../types/guard.js'
import type { Awaitable, Duration } from '../../types/time.js'
import { errors } from '../reporting/errors.js'
import { Options } from '../options/options.js'
import { checkRecent, checkThat, FORBIDDEN, NOT_FOUND, type Predicate, UNAUTHORIZED } from './rules/check.js'
import { allowsRequest, asHandler, asHook, type Handler, loadedByRule, requireRule } from './rules/forms.js'
import { checkLoad } from './rules/load.js'
import { protectScope } from './protect.js'
import { anyRule, ruleWith, simpleRule } from './rules/compose.js'
import { hookRules, tokenPredicates } from './rules/known-functions.js'
import type { Rule } from './rules/rule.js'
import { runWithRule, type Work } from './run.js'
import { watchRule } from './watch.js'

/** What each handler from `handle` is made of, for `dispatch`. */
const branches = new WeakMap<object, { rule: Rule; handler: Handler }>()

export function guardFrom<Narrowed>(rule: Rule): Guard<Narrowed> {
  const hook = Object.assign(asHook(rule), {
    and: (predicate: Predicate) => guardFrom(ruleWith(rule, 'and', checkThat(predicate, UNAUTHORIZED, rule.hasValue))),
    permit: (predicate: Predicate) =>
      guardFrom(ruleWith(rule, 'permit', checkThat(predicate, FORBIDDEN, rule.hasValue), true)),
    load(loader: Predicate, options: LoadOptions = {}) {
      const read = new Options('load', options, ['otherwise'])
      const hides = options.otherwise === 404
      if (![undefined, 403, 404].includes(options.otherwise)) read.fail('otherwise', 'must be the number 403 or 404')
      const next = ruleWith(rule, 'load', checkLoad(loader, hides ? NOT_FOUND : FORBIDDEN, rule.hasValue), true)
      return guardFrom({ ...next, hasValue: true, hasLoader: true, mayHide: hides || rule.mayHide === true })
    },
    loaded: (request: FastifyRequest) => loadedByRule(rule, request),
    recent(within: Duration) {
      const read = new Options('recent', { within }, ['within'])
      const ms = read.duration('within') ?? read.fail('within', "is required: write recent('10m')")
      return guardFrom(ruleWith(rule, `recent(${within})`, checkRecent(ms)))
    },
    named(name: string) {
      if (typeof name !== 'string' || name === '') throw new errors.InvalidUse("named() takes a name, such as 'admin'")
      return guardFrom({ ...rule, name })
    },
    require: (request: FastifyRequest) => requireRule(rule, request),
    run: (request: FastifyRequest, work: Work) => runWithRule(rule, request, work),
    allows: (request: FastifyRequest) => allowsRequest(rule, request),
    watch: (request: FastifyRequest, onEnd: (error: Error) => unknown, options?: WatchOptions) =>
      watchRule(rule, request, onEnd, options),
    protect(scope: FastifyInstance, ...[, done]: unknown[]) {
      if (typeof scope?.addHook !== 'function') throw new errors.InvalidUse('protect() takes a Fastify instance')
      protectScope(scope, rule, typeof done === 'function')
      return scope
    },
    handle(handler: Handler): Handler {
      if (typeof handler !== 'function') throw new errors.InvalidUse('handle() needs a route handler')
      const guarded = asHandler([rule], [handler])
      branches.set(guarded, { rule, handler })
      return guarded
    },
  })
  hookRules.set(hook, rule)
  // Guard's signatures exist to steer Fastify's inference. At run time it gets the whole request.
  return hook as unknown as Guard<Narrowed>
}

/**
 * Makes a hook that responds with 401 unless the predicate is `true` of `request.auth`. A type predicate narrows
 * `request.auth` in the handler.
 *
 * @example
 * const loggedIn = guard((auth): auth is LoggedIn => auth.username !== undefined)
 * app.get('/me', { preHandler: loggedIn }, request => request.auth.username)
 */
export function guard<Narrowed extends Auth>(predicate: (auth: Auth) => auth is Narrowed): Guard<Narrowed>
export function guard<Narrowed extends object>(predicate: (auth: object) => auth is Narrowed): Guard<Narrowed>
export function guard(predicate: (auth: Auth) => Awaitable<boolean>): Guard<Auth>
export function guard(given: unknown): unknown {
  const predicate = given as Predicate
  if (hookRules.has(predicate)) throw new errors.InvalidUse('This is already a guard: use it as it is')
  const check = checkThat(predicate, UNAUTHORIZED)
  return guardFrom(simpleRule(predicate.name || 'guard', check, tokenPredicates.has(predicate) ? [] : undefined))
}

/**
 * Makes a guard that passes if any of these does, and narrows to the union of their types. If all refuse, a
 * login that is too old wins, then a 404, a 403 and a 401.
 *
 * @example
 * app.get('/report', { preHandler: anyOf(admin, requireScopes('reports:read')) }, handler)
 */
export function anyOf<Types extends [unknown, ...unknown[]]>(
  ...alternatives: { [Index in keyof Types]: Guard<Types[Index]> }
): Guard<Types[number]> {
  const rules = alternatives.flatMap(alternative => hookRules.get(alternative) ?? [])
  if (rules.length === 0 || rules.length < alternatives.length) {
    throw new errors.InvalidUse('anyOf() takes one or more guards. Wrap a predicate in guard() first')
  }
  const rule = anyRule(rules)
  return guardFrom(rule.hasValue ? { ...rule, hasValue: false } : rule)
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
  if (typeof last !== 'function' || hookRules.has(last) || !handlers.slice(0, -1).every(each => branches.has(each))) {
    throw new errors.InvalidUse('dispatch() takes handlers made by g.handle(), and at most one plain handler, last')
  }
  const rules = handlers.flatMap(each => branches.get(each)?.rule ?? [])
  return asHandler(
    rules,
    handlers.map(each => branches.get(each)?.handler ?? each),
  )
}
