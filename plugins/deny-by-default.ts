import type { FastifyPluginAsync, FastifyReply, FastifyRequest } from 'fastify'
import { listRoutes } from '../lib/guards/hooks/attach.js'
import { protectRoutes } from '../lib/guards/protect.js'
import {
  addPolicy,
  kAlwaysPublic,
  listAccess,
  PREFLIGHTS_ONLY,
  publicEntry,
  settle,
} from '../lib/guards/records/default-policy.js'
import { type Decision, RouteRecord } from '../lib/guards/records/route.js'
import type { HookDone } from '../lib/guards/rules/enforce.js'
import { asHook } from '../lib/guards/rules/forms.js'
import { hookRules } from '../lib/guards/rules/known-functions.js'
import { Options } from '../lib/options/options.js'
import { errors } from '../lib/reporting/errors.js'
import { definePlugin } from '../lib/wiring/define-plugin.js'
import type { DenyByDefaultOptions } from '../types/guard.js'

const HOW_TO_LIST = "must list routes as they are declared, such as ['/metrics', '/docs/*', 'GET /*']"

const decisionOn = (request: FastifyRequest): Decision | undefined =>
  RouteRecord.of(request)?.decisionFor(request.method)

function undecided({ method, routeOptions }: FastifyRequest, hasBooted: boolean): Error {
  const route = `the route ${method} ${routeOptions.url ?? ''}`
  return new errors.InvalidUse(
    hasBooted
      ? `denyByDefault did not see ${route} being declared, so it is refused. ` +
          'Write await app.register(denyByDefault) before the routes and plugins of its scope'
      : `The app failed to boot, so denyByDefault refuses ${route}. Fix the boot's first error`,
  )
}

const sparePreflights = asHook(PREFLIGHTS_ONLY)

/**
 * Makes every route of the scope need a guard, or `config: { public: true }`. Any other route gets `fallback`. With no
 * `fallback`, the boot stops and lists them. Await it before declaring routes.
 *
 * @example
 * await app.register(denyByDefault, { fallback: loggedIn, public: ['/docs/*'] })
 */
export const denyByDefault: FastifyPluginAsync<DenyByDefaultOptions> = definePlugin('denyByDefault', (app, given) => {
  const options = new Options('denyByDefault', given, ['fallback', 'public'])
  const { fallback: guard, public: listed = [] } = given
  const rule = guard === undefined ? undefined : (hookRules.get(guard) ?? options.fail('fallback', 'must be a guard'))
  if (!Array.isArray(listed)) options.fail('public', HOW_TO_LIST)
  const publicEntries = listed.map(each => publicEntry(each) ?? options.fail('public', HOW_TO_LIST))
  // A copy tells this registration's fallback from a nested one's that uses the same guard.
  const fallback = rule && { ...rule }
  const policy = { scope: app, fallback, publicEntries }
  const routes: RouteRecord[] = []
  let isSettled = false
  addPolicy(policy)
  listRoutes(app, route => routes.push(route))

  // Some hosts, such as @fastify/aws-lambda, go on serving an app whose boot has failed.
  function refuseUndecided(request: FastifyRequest, reply: FastifyReply, _payload: unknown, done: HookDone): void {
    const decision = decisionOn(request)
    if (decision === PREFLIGHTS_ONLY) return sparePreflights(request, reply, done)
    if (decision !== undefined || request.is404 || kAlwaysPublic in request.routeOptions.config) return done()
    done(undecided(request, isSettled))
  }
  app.addHook('preParsing', refuseUndecided)
  app.addHook('onReady', done => {
    const failure = settle(policy, routes)
    isSettled = failure === undefined
    done(failure)
  })
  app.decorate('routeAccess', () => {
    if (!isSettled) throw new errors.InvalidUse('routeAccess() needs all routes: await app.ready() first')
    return listAccess(routes)
  })
  if (fallback) protectRoutes(app, fallback, request => decisionOn(request) === fallback)
})
