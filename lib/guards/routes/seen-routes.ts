import type { FastifyInstance, RouteOptions } from 'fastify'
import { errors } from '../../reporting/errors.js'
import { hooksOf } from '../../http/fastify-internals.js'
import { PROTECTING_HOOKS, type Rule } from '../rules/rule.js'
import { declaredGuards, ruleOfHook, rulesIn, watchHooks } from './wrapped-hooks.js'

// Keeps a list of an app's routes, and finds the guards on each. `onRoute` can miss a route, so nothing may be let in
// for being absent from this list.

/** A route as `onRoute` showed it. */
export interface SeenRoute {
  readonly scope: FastifyInstance
  /** Fastify's own object, which later `onRoute` hooks may still change. */
  readonly options: RouteOptions
  /** Fastify changes `options.url` afterwards if the route is a prefix's `/`. */
  readonly url: string
  /** What `denyByDefault` decided. A rule is its fallback. Until this is set, `denyByDefault` refuses the route. */
  byDefault?: Rule | 'public' | 'guarded'
}

const seenRoutes = new WeakMap<object, SeenRoute>()
const GUARDING_HOOKS = ['preParsing', ...PROTECTING_HOOKS]

/** Notes each route that the scope and its later children declare from now on, and passes it to `onSeen`. */
export function watchRoutes(app: FastifyInstance, onSeen?: (route: SeenRoute) => void): void {
  watchHooks(app)
  app.addHook('onRoute', function (options) {
    const route = seenRoutes.get(options) ?? { scope: this, options, url: options.url }
    seenRoutes.set(options, route)
    const { misplacedIn } = declaredGuards(options)
    if (misplacedIn !== undefined) {
      const fix = 'cannot take a guard. Use preHandler, or g.handle()'
      throw new errors.InvalidOption(`route ${options.url}`, misplacedIn, fix)
    }
    onSeen?.(route)
  })
}

/** Takes the options that `onRoute` hooks got. */
export const seenRoute = (options: object): SeenRoute | undefined => seenRoutes.get(options)

/**
 * Returns the rule of each guard that `addHook` or `protect` has put on a scope or its parents. If Fastify ever hides a
 * scope's hooks, these go unseen, and `denyByDefault` takes their routes for unguarded. That fails closed.
 */
export function scopeRules(scope: object, names = GUARDING_HOOKS): Rule[] {
  return names.flatMap(name => hooksOf(scope)[name] ?? []).flatMap(hook => ruleOfHook(hook) ?? [])
}

/** Returns the rules in a route's own options. */
export function routeRules(options: RouteOptions, names = GUARDING_HOOKS, withHandler = true): Rule[] {
  const guards = declaredGuards(options)
  // A WebSocket goes to `wsHandler`, past the guard in `handler`.
  const handlerRule = withHandler && Reflect.get(options, 'wsHandler') === undefined ? guards.handlerRule : undefined
  return [...names.flatMap(name => rulesIn(guards, name)), ...(handlerRule ? [handlerRule] : [])]
}

/** Returns every rule that a request to the route must pass. The list is complete only once the app is ready. */
export function rulesOf({ scope, options, byDefault }: SeenRoute): Rule[] {
  const asHooks = GUARDING_HOOKS.flatMap(name => [...scopeRules(scope, [name]), ...routeRules(options, [name], false)])
  return [...new Set([...asHooks, ...routeRules(options, []), ...(typeof byDefault === 'object' ? [byDefault] : [])])]
}
