import { METHODS } from 'node:http'
import type { RouteAccess } from '../../../types/guard.js'
import { lineage } from '../../auth/per-app.js'
import { errors } from '../../reporting/errors.js'
import { UNAUTHORIZED } from '../rules/check.js'
import { simpleRule } from '../rules/compose.js'
import type { Decision, RouteRecord } from './route.js'
import { type DefaultPolicy, type PublicEntry, ScopeRecord } from './scope.js'

// What `denyByDefault` decides about each route. Where registrations are nested, the innermost decides.

/** Marks the config of a route of ours that is public even if it was declared ahead of `denyByDefault`. */
export const kAlwaysPublic = Symbol('fastify-auth-suite.public')

/** For the catch-all route of @fastify/cors. It refuses all, and a guard's hook still spares a preflight. */
export const PREFLIGHTS_ONLY = simpleRule('preflights only', () => UNAUTHORIZED)

const READING_METHODS = ['GET', 'HEAD', 'OPTIONS']

const compare = (a: string, b: string): number => (a < b ? -1 : a > b ? 1 : 0)

/** Reads an entry such as `/docs/*` or `GET /*`. Returns nothing if it is malformed. */
export function publicEntry(text: unknown): PublicEntry | undefined {
  const [, method, path] = (typeof text === 'string' && /^(?:([A-Z-]+) )?(\/[^*]*\*?|\*)$/.exec(text)) || []
  return path !== undefined && (method === undefined || METHODS.includes(method)) ? { method, path } : undefined
}

/** `/docs/*` stands for `/docs` and all below it. `/*` stands only for itself, or it would open the whole app. */
function covers({ method, path: pattern }: PublicEntry, asked: string, path: string): boolean {
  if (method !== undefined && method !== asked && !(method === 'GET' && asked === 'HEAD')) return false
  return (
    pattern === path || (pattern.length > 2 && pattern.endsWith('/*') && `${path}/`.startsWith(pattern.slice(0, -1)))
  )
}

/** Says whether the option `public` lists this path. */
export const listsPath = (policy: DefaultPolicy, method: string, path: string): boolean =>
  policy.publicEntries.some(entry => covers(entry, method, path))

function entriesFor(policy: DefaultPolicy, { url, options }: RouteRecord, method: string): PublicEntry[] {
  // Fastify serves a prefix's `/` route with and without its final slash.
  const isIndex = Reflect.get(options, 'routePath') === '/'
  return policy.publicEntries.filter(
    entry => covers(entry, method, url) || (isIndex && `${entry.path}/` === url && covers(entry, method, entry.path)),
  )
}

export function addPolicy(policy: DefaultPolicy): void {
  const scope = ScopeRecord.of(policy.scope)
  if (scope.policy) throw new errors.InvalidUse('denyByDefault is registered twice in one scope. Keep one')
  scope.policy = policy
  scope.app.scopesWithPolicy.push(policy.scope)
}

function decide(policy: DefaultPolicy, route: RouteRecord, method: string): Decision | undefined {
  const { options, scope } = route
  const guards = scope.guardsSoFar()
  if (route.hasOwnGuard || guards.some(guard => lineage(guard.scope).includes(policy.scope))) return 'guarded'
  const isPublic = options.config?.public === true || entriesFor(policy, route, method).length > 0
  // A parent's guard may be weaker than this scope's fallback, so it does not take the fallback's place.
  if (guards.length > 0) return isPublic ? 'guarded' : (policy.fallback ?? 'guarded')
  if (isPublic) return route.hookRules.length > 0 ? 'guarded' : 'public'
  const isCatchAll = options.method === 'OPTIONS' && Reflect.get(options, 'routePath') === '*'
  return isCatchAll && scope.instance.hasRequestDecorator('corsPreflightEnabled') ? PREFLIGHTS_ONLY : policy.fallback
}

/** Apps list `/*` for their files, and it also matches the catch-all route of a proxy, whatever the method. */
function reportOpenWrites(policy: DefaultPolicy, route: RouteRecord): void {
  const isOpenByAccident = (method: string) =>
    !READING_METHODS.includes(method) &&
    route.decisions.get(method) === 'public' &&
    entriesFor(policy, route, method).every(entry => entry.method === undefined && entry.path === '/*')
  const writes = route.options.config?.public === true ? [] : route.methods.filter(isOpenByAccident)
  if (writes.length === 0) return
  route.scope.app.logOnce(
    `denyByDefault: '/*' in the option public also opens ${writes.join(', ')} ${route.url} to anyone. For files, ` +
      `list 'GET /*' in its place. If anyone may write there, list each method, as in '${writes[0] ?? ''} /*'`,
  )
}

/** Decides about each route, once all guards are known. Returns the boot's error if some would be left open. */
export function settle(registered: DefaultPolicy, routes: readonly RouteRecord[]): Error | undefined {
  const open: string[] = []
  for (const route of routes) {
    const policy = route.scope.decidingPolicy ?? registered
    for (const method of route.methods) {
      const decision = decide(policy, route, method)
      if (decision !== undefined) route.decisions.set(method, decision)
    }
    const undecided = route.methods.filter(method => !route.decisions.has(method))
    if (undecided.length > 0) open.push(`${undecided.join(', ')} ${route.url}`)
    reportOpenWrites(policy, route)
  }
  if (open.length === 0) return undefined
  return new errors.InvalidUse(
    'denyByDefault: these routes have no guard. Give each a guard or config: { public: true }, list it in the ' +
      `option public, or set the option fallback:\n${open.map(line => `  ${line}`).join('\n')}`,
  )
}

/** `app.routeAccess()`. */
export function listAccess(routes: readonly RouteRecord[]): RouteAccess[] {
  return routes
    .flatMap(route =>
      route.methods.map(method => ({
        method,
        url: route.url,
        guards: route.rulesFor([method]).map(rule => rule.name),
        public: route.decisions.get(method) === 'public',
      })),
    )
    .sort((a, b) => compare(a.url, b.url) || compare(a.method, b.method) || compare(a.guards.join(), b.guards.join()))
}
