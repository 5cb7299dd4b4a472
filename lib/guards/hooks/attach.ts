import { subscribe } from 'node:diagnostics_channel'
import type { FastifyInstance, FastifyReply, FastifyRequest, RouteOptions } from 'fastify'
import { hooksOf, unsupportedRelease } from '../../http/fastify-internals.js'
import { isUpgrade, noteHeadersAtHijack } from '../../http/handshake.js'
import { errors } from '../../reporting/errors.js'
import { PROTECTING_HOOKS } from '../records/app.js'
import { RouteRecord } from '../records/route.js'
import { ScopeRecord } from '../records/scope.js'
import type { HookDone } from '../rules/enforce.js'
import { hookRules } from '../rules/known-functions.js'
import { insistOn } from '../rules/last-check.js'
import type { Rule } from '../rules/rule.js'
import { checkExit } from './exit-check.js'
import { refuseAfterFailedBoot } from './failed-boot.js'
import { keepMethodWrapped, type MethodWrapper, wrapMethod, wrapNextAssignment } from './method-wrappers.js'
import { enterNotFound, noteNotFoundHandler } from './not-found.js'
import { checkUnseenNotFoundHandlers } from './older-fastify.js'

// How we are told of an app's guards. An app may use a guard before any plugin of ours has loaded, so we listen from the
// moment that it is made. Until it uses us, we only listen: no request runs a hook of ours, and no route is changed.

/** An `onRoute` hook. One goes ahead of all others, and one follows each of them. */
function lookAtRoute(this: FastifyInstance, options: RouteOptions): void {
  const scope = ScopeRecord.of(this)
  scope.noteSomethingServed()
  if (scope.app.isInUse || RouteRecord.isNeededFor(options)) RouteRecord.update(this, options)
}

/** Puts `lookAtRoute` around the `onRoute` hooks that a scope had before we listened. Returns `false` if it cannot. */
function surroundRouteHooks(scope: FastifyInstance): boolean {
  const hooks = hooksOf(scope)?.onRoute
  if (hooks !== undefined && hooks[0] !== lookAtRoute)
    hooks.splice(0, hooks.length, lookAtRoute, ...hooks.flatMap(hook => [hook, lookAtRoute]))
  return hooks !== undefined
}

/** Notes a guard that was put on a scope, at the point in the boot where Fastify stores the hook. */
export function noteScopeGuard(scope: FastifyInstance, hook: string, rule: Rule): void {
  scope.after(() => void ScopeRecord.of(scope).app.scopeGuards.push({ scope, hook, rule }))
}

/** Stands outside a tracer's `addHook`, where a guard is still itself. */
const noteGuardHook: MethodWrapper = (scope, args, proceed) => {
  const [name, hook] = args as [string, object]
  const rule = PROTECTING_HOOKS.includes(name) ? hookRules.get(hook) : undefined
  if (rule !== undefined) attachTo(scope)
  const result = proceed(args)
  if (rule !== undefined) noteScopeGuard(scope, name, rule)
  return result
}

const OUTERMOST = Object.entries({ addHook: noteGuardHook, setNotFoundHandler: noteNotFoundHandler })

function wrapMethods(scope: FastifyInstance, wrap = wrapMethod): void {
  for (const [name, wrapper] of OUTERMOST) wrap(scope, name, wrapper)
}

/** Stands inside any later tracer's `addHook`, and follows each `onRoute` hook with ours. */
const followRouteHook: MethodWrapper = (scope, args, proceed) => {
  const result = proceed(args)
  if (args[0] !== 'onRoute') return result
  proceed(['onRoute', lookAtRoute])
  // A tracer's plugin adds such a hook, and then replaces the methods.
  const [{ app }, before] = [ScopeRecord.of(scope), Reflect.get(scope, 'addHook') as unknown]
  queueMicrotask(() => app.isInUse || Reflect.get(scope, 'addHook') === before || wrapMethods(scope))
  return result
}

/** Starts to listen. `message` is Fastify's announcement of a new app, which later subscribers are about to get. */
function listenToNewApp(message: { fastify: FastifyInstance }): void {
  const root = message.fastify
  const { app } = ScopeRecord.of(root)
  app.wasSeenBeingMade = true
  refuseAfterFailedBoot(root)
  // Only an earlier subscriber can have added a hook by now. A tracer's wrappers call the guards, seen or not.
  if (!surroundRouteHooks(root)) root.addHook('onRoute', lookAtRoute)
  wrapMethod(root, 'addHook', followRouteHook)
  wrapMethods(root)
  // A later subscriber, such as Sentry, reads the app from the message and assigns its own methods.
  const ours: unknown = Reflect.get(root, 'addHook')
  const forLaterSubscriber = (): FastifyInstance => {
    if (Reflect.get(root, 'addHook') === ours) wrapMethods(root, wrapNextAssignment)
    return root
  }
  Object.defineProperty(message, 'fastify', { configurable: true, enumerable: true, get: forLaterSubscriber })
}

/** The first `preHandler` hook of ours on every route and not-found handler. */
function beforeGuards(request: FastifyRequest, reply: FastifyReply, done: HookDone): void {
  if (isUpgrade(request.raw)) noteHeadersAtHijack(request, reply)
  if (request.is404) return enterNotFound(request, reply, done)
  const displaced = RouteRecord.of(request)?.displaced
  if (displaced !== undefined) insistOn(request, displaced)
  done()
}

function startUsing(first: ScopeRecord): void {
  const { app } = first
  const { root } = app
  app.isInUse = true
  if (!app.wasSeenBeingMade) {
    // These scopes may have declared routes before we listened.
    first.noteSomethingServed()
    root.addHook('onReady', done => done(checkUnseenNotFoundHandlers(root)))
    refuseAfterFailedBoot(root)
  }
  root.addHook('preHandler', beforeGuards)
  root.addHook('onResponse', checkExit)
  root.addHook('onClose', (_instance, done) => {
    app.isClosed = true
    for (const listener of app.closeListeners) listener()
    done()
  })
}

/** Called whenever a scope gets a plugin of ours, or a guard. Returns its record. */
export function attachTo(scope: FastifyInstance): ScopeRecord {
  const record = ScopeRecord.of(scope)
  const { app } = record
  for (const { instance } of record.lineage) {
    if (!app.wasSeenBeingMade && !surroundRouteHooks(instance)) throw unsupportedRelease('Fastify', "a scope's hooks")
    if (!Object.hasOwn(instance, 'addHook')) continue
    if (!app.wasSeenBeingMade && !app.isInUse) wrapMethod(instance, 'addHook', followRouteHook)
    // Some tracers define the property anew, which no accessor notices.
    wrapMethods(instance, keepMethodWrapped)
  }
  if (!app.isInUse) startUsing(record)
  return record
}

/** Lists each route that the scope and its later children declare from now on, and passes it to `onListed`. */
export function listRoutes(scope: FastifyInstance, onListed?: (route: RouteRecord) => void): void {
  attachTo(scope)
  scope.addHook('onRoute', function (options) {
    const route = RouteRecord.update(this, options)
    route.noteListed()
    if (route.misplacedIn !== undefined) {
      const fix = 'cannot take a guard. Use preHandler, or g.handle()'
      throw new errors.InvalidOption(`route ${options.url}`, route.misplacedIn, fix)
    }
    onListed?.(route)
  })
}

subscribe('fastify.initialization', message => listenToNewApp(message as { fastify: FastifyInstance }))
