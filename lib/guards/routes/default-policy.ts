import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { RouteAccess } from '../../../types/guard.js'
import { lineage } from '../../auth/per-app.js'
import { errors } from '../../reporting/errors.js'
import { configOf } from '../../http/fastify-internals.js'
import { UNAUTHORIZED } from '../rules/check.js'
import { routeRules, rulesOf, scopeRules, type SeenRoute } from './seen-routes.js'
import { type Rule, simpleRule } from '../rules/rule.js'

const kRoute = Symbol('fastify-auth-suite.route')
/** Marks the config of a route of ours that is public even if it was declared ahead of `denyByDefault`. */
export const kAlwaysPublic = Symbol('fastify-auth-suite.public')
const policies = new WeakMap<object, DefaultPolicy>()

/** For the catch-all route of @fastify/cors. It refuses all, and a guard's hook still spares a preflight. */
export const PREFLIGHTS_ONLY = simpleRule('preflights only', () => UNAUTHORIZED)

const methodsOf = ({ options }: SeenRoute): string[] => [options.method].flat()
const compare = (a: string, b: string): number => (a < b ? -1 : a > b ? 1 : 0)

/** `/docs/*` stands for `/docs` and all below it. `/*` stands only for itself, or it would open the whole app. */
function matchesPath(pattern: string, path: string): boolean {
  return (
    pattern === path || (pattern.length > 2 && pattern.endsWith('/*') && `${path}/`.startsWith(pattern.slice(0, -1)))
  )
}

function matches(pattern: string, { url, options }: SeenRoute): boolean {
  // Fastify serves a prefix's `/` route with and without its final slash.
  return matchesPath(pattern, url) || (Reflect.get(options, 'routePath') === '/' && `${pattern}/` === url)
}

/** One registration of `denyByDefault`. Where they are nested, the innermost decides about a route. */
export class DefaultPolicy {
  readonly #scope: object
  readonly #fallback: Rule | undefined
  readonly #publicPatterns: readonly string[]
  readonly #routes: SeenRoute[] = []
  #isSettled = false

  constructor(scope: FastifyInstance, fallback: Rule | undefined, publicPatterns: readonly string[]) {
    if (policies.has(scope)) throw new errors.InvalidUse('denyByDefault is registered twice in one scope. Keep one')
    policies.set(scope, this)
    this.#scope = scope
    this.#fallback = fallback
    this.#publicPatterns = publicPatterns
  }

  /** Returns the route of a request. It is `undefined` for a 404, and for a route that `onRoute` missed. */
  static routeOf(request: FastifyRequest): SeenRoute | undefined {
    return (configOf(request) as { [kRoute]?: SeenRoute })[kRoute]
  }

  add(route: SeenRoute): void {
    this.#routes.push(route)
    // A copy, since routes may share one config. The property is how a request finds its route.
    route.options.config = Object.assign({}, route.options.config, { [kRoute]: route })
  }

  /** Returns the registration that decides about a scope's routes, if there is one. */
  static of(scope: object): DefaultPolicy | undefined {
    return lineage(scope)
      .flatMap(each => policies.get(each) ?? [])
      .at(-1)
  }

  /** Decides about each route, once all hooks are known. Throws if some would be left open. */
  settle(): void {
    const open: string[] = []
    for (const route of this.#routes) {
      route.byDefault = (DefaultPolicy.of(route.scope) ?? this).#decide(route)
      if (route.byDefault === undefined) open.push(`${methodsOf(route).join(', ')} ${route.url}`)
    }
    if (open.length > 0) {
      throw new errors.InvalidUse(
        'denyByDefault: these routes have no guard. Give each a guard or config: { public: true }, list it in the ' +
          `option public, or set the option fallback:\n${open.map(line => `  ${line}`).join('\n')}`,
      )
    }
    this.#isSettled = true
  }

  /** Says whether the option `public` lists this path. */
  lists(path: string): boolean {
    return this.#publicPatterns.some(pattern => matchesPath(pattern, path))
  }

  #decide(route: SeenRoute): SeenRoute['byDefault'] {
    const inScope = scopeRules(route.scope).length
    const inParents = scopeRules(Object.getPrototypeOf(this.#scope) as object).length
    if (inScope > inParents || routeRules(route.options).length > 0) return 'guarded'
    const isPublic = route.options.config?.public === true || this.#publicPatterns.some(each => matches(each, route))
    // A parent's guard may be weaker than this scope's fallback, so it does not take the fallback's place.
    if (inParents > 0) return isPublic ? 'guarded' : (this.#fallback ?? 'guarded')
    if (isPublic) return 'public'
    const isCatchAll = route.options.method === 'OPTIONS' && Reflect.get(route.options, 'routePath') === '*'
    return isCatchAll && route.scope.hasRequestDecorator('corsPreflightEnabled') ? PREFLIGHTS_ONLY : this.#fallback
  }

  /** `app.routeAccess()`. */
  list(): RouteAccess[] {
    if (!this.#isSettled) throw new errors.InvalidUse('routeAccess() needs all routes: await app.ready() first')
    return this.#routes
      .flatMap(route =>
        methodsOf(route).map(method => ({
          method,
          url: route.url,
          guards: rulesOf(route).map(rule => rule.name),
          public: route.byDefault === 'public',
        })),
      )
      .sort((a, b) => compare(a.url, b.url) || compare(a.method, b.method) || compare(a.guards.join(), b.guards.join()))
  }
}
