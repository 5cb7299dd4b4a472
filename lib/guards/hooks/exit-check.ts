import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { lineage } from '../../auth/per-app.js'
import { placementsIn } from '../../auth/placement.js'
import { authenticateReadOnly } from '../../auth/read-only.js'
import { AuthState } from '../../auth/state.js'
import { configOf } from '../../http/fastify-internals.js'
import { kAlwaysPublic, listsPath } from '../records/default-policy.js'
import { RouteRecord } from '../records/route.js'
import { ScopeRecord } from '../records/scope.js'
import { isPreflight } from '../rules/preflight.js'
import { freshCopyOf, type GuardProgress, hasPassedInHandler, progressOf } from '../rules/progress.js'
import type { Rule } from '../rules/rule.js'
import { notFoundGuards } from './not-found.js'

// The rule behind all others: a success must not leave past a guard that never ran and would have refused, nor to a
// stranger where `denyByDefault` has decided nothing. A cache, middleware or any other hook can answer ahead of us. By
// now it is too late to refuse, so each such route is reported once.

/** A way in which a response may have been open, and what to log if it was. */
interface Suspicion {
  /** The guard that never ran. With none, the response was wrong only if it went to a stranger. */
  readonly rule?: Rule
  readonly what: string
}

const pathOf = (request: FastifyRequest): string => request.originalUrl.replace(/\?.*/s, '')

const skipped = (rule: Rule): Suspicion => ({
  rule,
  what:
    `was answered ahead of its guard ${rule.name}, which would have refused it. If a cache answered, leave guarded ` +
    'routes out of it. If middleware did, use protect(), and register your mechanisms before @fastify/express or @fastify/middie',
})

const OUTSIDE_SCOPE: Suspicion = {
  what:
    "is under the prefix of a protected scope, but a parent scope's middleware or hook answered a stranger, so no guard " +
    'ran. Mount the middleware inside that scope, with protect() and a setNotFoundHandler()',
}
const UNDECIDED_HOOK: Suspicion = {
  what:
    'was answered to a stranger by middleware or a hook, and denyByDefault covers only routes that it has seen. Mount ' +
    'middleware in a scope that has protect(), after the mechanisms. If it is for anyone, list its path in the option public',
}
const UNDECIDED_NOT_FOUND: Suspicion = {
  what:
    'was answered to a stranger by a not-found handler, which denyByDefault does not cover. Give setNotFoundHandler() ' +
    '{ preHandler: guard }, or { config: { public: true } } if it is for anyone',
}

/** Returns the guards that were declared for the request, and that have not let it in. */
function rulesNotRun(request: FastifyRequest, scope: ScopeRecord, route: RouteRecord | undefined): Rule[] {
  const progress = progressOf(request)
  const { passed, passedForMiddleware } = progress
  const { hooks, handler } = request.is404
    ? { hooks: notFoundGuards(scope).map(({ rule }) => rule), handler: scope.notFound?.handlerRule }
    : (route?.guardsOf(request.method) ?? { hooks: scope.guards.map(({ rule }) => rule), handler: undefined })
  const notRun = hooks.filter(rule => !passed?.includes(rule) && !passedForMiddleware?.includes(rule))
  return handler === undefined || hasPassedInHandler(progress, handler) ? notRun : [...notRun, handler]
}

/** Returns the innermost of these scopes that lies below the request's own, and has its path under its prefix. */
function ownerByPrefix(request: FastifyRequest, scopes: FastifyInstance[]): FastifyInstance | undefined {
  const path = `${pathOf(request)}/`
  return scopes.findLast(
    each =>
      each.prefix !== '' && path.startsWith(each.prefix.replace(/\/?$/, '/')) && lineage(each).includes(request.server),
  )
}

/** Says why a response that no guard was declared for should not go to a stranger, if it should not. */
function whyNotForStrangers(
  request: FastifyRequest,
  scope: ScopeRecord,
  progress: GuardProgress,
): Suspicion | undefined {
  const { app } = scope
  const config = configOf(request)
  if (progress.hasReachedNotFound && config.public === true) return undefined
  const isUnrouted = request.is404 && !progress.hasReachedNotFound
  const protectedScopes = isUnrouted ? app.scopeGuards.flatMap(each => (each.hook === 'protect' ? each.scope : [])) : []
  if (isUnrouted && ownerByPrefix(request, protectedScopes)) return OUTSIDE_SCOPE
  if (app.scopesWithPolicy.length === 0 || kAlwaysPublic in config) return undefined
  const owner = isUnrouted ? ownerByPrefix(request, app.scopesWithPolicy) : undefined
  const policy = (owner ? ScopeRecord.of(owner) : scope).decidingPolicy
  if (policy === undefined || listsPath(policy, request.method, pathOf(request))) return undefined
  return progress.hasReachedNotFound ? UNDECIDED_NOT_FOUND : UNDECIDED_HOOK
}

function suspicionsOf(request: FastifyRequest, scope: ScopeRecord): Suspicion[] {
  const [route, progress] = [RouteRecord.of(request), progressOf(request)]
  const notRun = rulesNotRun(request, scope, route)
  if (notRun.length > 0) return notRun.map(skipped)
  const hasPassed = progress.passed ?? progress.passedInHandler ?? progress.passedForMiddleware
  if (hasPassed || route?.decisionFor(request.method)) return []
  const suspicion = whyNotForStrangers(request, scope, progress)
  return suspicion ? [suspicion] : []
}

/** Returns what the scope's mechanisms find. If the answer came ahead of some, they run now, and only read. */
async function findingsOn(request: FastifyRequest): Promise<AuthState | undefined> {
  const state = AuthState.of(request)
  if (placementsIn(request.server).every(each => state?.hasRun(each))) return state
  // It rejects for a request that the cross-site check refuses, and that is a stranger's.
  return authenticateReadOnly(freshCopyOf(request), { isUnrouted: false, isAfterResponse: true }).catch(() => undefined)
}

async function wasOpen({ rule }: Suspicion, state: AuthState | undefined): Promise<boolean> {
  // In an outage nobody can tell who was asking.
  if (state?.unavailable !== undefined) return false
  if (!state?.auth) return true
  return rule === undefined
    ? state.isStranger
    : (await rule.check(state.auth, state.reply.request, 'if-unchanged')) !== undefined
}

async function reportIfOpen(
  request: FastifyRequest,
  { app, instance }: ScopeRecord,
  suspicions: Suspicion[],
): Promise<void> {
  // Clients choose the paths of 404s, so those of one scope count as one.
  const { url } = request.routeOptions
  const keyOf = ({ what }: Suspicion) => `${url === undefined ? instance.prefix : `${request.method} ${url}`} ${what}`
  if (suspicions.some(each => app.reportedExits.has(keyOf(each)))) return
  const state = await findingsOn(request)
  for (const suspicion of suspicions) {
    // A predicate may throw for want of what the skipped hooks would have done, such as reading the body.
    if (!(await wasOpen(suspicion, state).catch(() => false))) continue
    if (app.reportedExits.has(keyOf(suspicion))) return
    app.reportedExits.add(keyOf(suspicion))
    return app.logOnce(`${request.method} ${url ?? JSON.stringify(pathOf(request).slice(0, 200))} ${suspicion.what}`)
  }
}

/** The quick answer for most guarded requests, which allocates nothing. */
function hasPassedAll(request: FastifyRequest): boolean {
  const { passed, passedInHandler } = progressOf(request)
  const guards = RouteRecord.of(request)?.guardsOf(request.method)
  if (
    guards === undefined ||
    (guards.handler === undefined ? passed === undefined : passedInHandler?.[0] !== guards.handler)
  )
    return false
  for (const rule of guards.hooks) if (passed?.includes(rule) !== true) return false
  return true
}

/** The root scope's `onResponse` hook. That also runs after a hijacked reply, and after middleware has answered. */
export function checkExit(request: FastifyRequest, { statusCode }: FastifyReply, done: () => void): void {
  if (hasPassedAll(request)) return done()
  const isSuccess = (statusCode >= 200 && statusCode < 300) || statusCode === 304
  // @fastify/cors can also be told to answer an OPTIONS request that is no preflight.
  const isForCors = request.method === 'OPTIONS' && (isPreflight(request) || statusCode === 204)
  // An app's error handler or hook may turn a refusal into a 200.
  const { hasFailed, isSentToLogin } = progressOf(request)
  if (!isSuccess || isForCors || hasFailed || isSentToLogin) return done()
  const scope = ScopeRecord.of(request.server)
  const suspicions = suspicionsOf(request, scope)
  if (suspicions.length > 0 && configOf(request).sharedCache !== true) {
    reportIfOpen(request, scope, suspicions).catch((err: unknown) =>
      request.log.error({ err }, 'the exit check failed'),
    )
  }
  done()
}
