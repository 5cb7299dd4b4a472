import type { FastifyPluginAsync, FastifyReply, FastifyRequest } from 'fastify'
import { errors } from '../lib/reporting/errors.js'
import { DefaultPolicy, kAlwaysPublic, PREFLIGHTS_ONLY } from '../lib/guards/routes/default-policy.js'
import type { HookDone } from '../lib/guards/rules/enforce.js'
import { asHook } from '../lib/guards/rules/forms.js'
import { insistOn } from '../lib/guards/rules/last-check.js'
import { watchMiddleware } from '../lib/guards/middleware.js'
import { protectRoutes } from '../lib/guards/protect.js'
import { watchRoutes } from '../lib/guards/routes/seen-routes.js'
import { hookRules } from '../lib/guards/rules/rule.js'
import { standInRules } from '../lib/guards/routes/wrapped-hooks.js'
import { Options } from '../lib/options/options.js'
import { definePlugin } from '../lib/wiring/define-plugin.js'
import type { DenyByDefaultOptions } from '../types/guard.js'

function undecided({ method, routeOptions }: FastifyRequest, wasSeen: boolean): Error {
  const route = `the route ${method} ${routeOptions.url ?? ''}`
  return new errors.InvalidUse(
    wasSeen
      ? `The app failed to boot, so denyByDefault refuses ${route}. Fix the boot's first error`
      : `denyByDefault did not see ${route} being declared, so it is refused. ` +
          'Write await app.register(denyByDefault) before the routes and plugins of its scope',
  )
}

const sparePreflights = asHook(PREFLIGHTS_ONLY)

/** A `preParsing` hook. Some hosts, such as @fastify/aws-lambda, go on serving an app whose boot has failed. */
function refuseUndecided(request: FastifyRequest, reply: FastifyReply, _payload: unknown, done: HookDone): void {
  const route = DefaultPolicy.routeOf(request)
  if (route === undefined && kAlwaysPublic in request.routeOptions.config) return done()
  if (route?.byDefault === undefined) return done(request.is404 ? undefined : undecided(request, route !== undefined))
  if (route.byDefault === PREFLIGHTS_ONLY) return sparePreflights(request, reply, done)
  // These count as the route's guards, though we cannot be sure that what took their place calls them.
  insistOn(request, standInRules(route.options))
  done()
}

/**
 * Makes every route of the scope need a guard, or `config: { public: true }`. Any other route gets `fallback`. With no
 * `fallback`, the boot stops and lists them. Await it before declaring routes.
 *
 * @example
 * await app.register(denyByDefault, { fallback: loggedIn, public: ['/docs/*'] })
 */
export const denyByDefault: FastifyPluginAsync<DenyByDefaultOptions> = definePlugin('denyByDefault', (app, given) => {
  const options = new Options('denyByDefault', given, ['fallback', 'public'])
  const { fallback: guard, public: patterns = [] } = given
  const rule = guard === undefined ? undefined : (hookRules.get(guard) ?? options.fail('fallback', 'must be a guard'))
  if (!Array.isArray(patterns) || !patterns.every(each => typeof each === 'string' && /^(\/[^*]*\*?|\*)$/.test(each))) {
    options.fail('public', "must list routes as they are declared, such as ['/metrics', '/docs/*']")
  }
  // A copy tells this registration's fallback from a nested one's that uses the same guard.
  const fallback = rule && { ...rule }
  const policy = new DefaultPolicy(app, fallback, patterns)
  watchRoutes(app, route => policy.add(route))
  watchMiddleware(app)
  app.addHook('preParsing', refuseUndecided)
  app.addHook('onReady', async () => Promise.resolve(policy.settle()))
  app.decorate('routeAccess', () => policy.list())
  if (fallback) protectRoutes(app, fallback, request => DefaultPolicy.routeOf(request)?.byDefault === fallback)
})
