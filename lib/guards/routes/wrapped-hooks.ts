import { subscribe } from 'node:diagnostics_channel'
import type { FastifyInstance, RouteOptions } from 'fastify'
import { lineage, rootOf } from '../../auth/per-app.js'
import { hooksOf } from '../../http/fastify-internals.js'
import { refuseAfterFailedBoot } from './failed-boot.js'
import { handlerRules, hookRules, PROTECTING_HOOKS, type Rule } from '../rules/rule.js'

// We know a guard by its function. Tracers, such as Sentry and @fastify/otel, replace every hook by a wrapper, both in
// `addHook` and in `onRoute`. So we look at each hook before a tracer does, and note which wrapper took its place.

/** The guards in a route's options. */
export interface DeclaredGuards {
  readonly handlerRule: Rule | undefined
  /** The handler as it was last seen, which may be a wrapper by now. */
  handler: unknown
  /** The hooks of each protecting option, as they were last seen. */
  readonly hooks: Record<string, unknown[]>
  /** The functions that an `onRoute` hook has put in a guard's place. They are assumed to call that guard. */
  readonly standIns: Map<unknown, Rule>
  /** An option that held a guard, though it protects nothing. */
  misplacedIn?: string
}

const kOriginal = Symbol('fastify-auth-suite.options')
const declared = new WeakMap<object, DeclaredGuards>()
const watchedScopes = new WeakSet<object>()

export const ruleOfHook = (hook: unknown, guards?: DeclaredGuards): Rule | undefined =>
  hookRules.get(hook as object) ?? guards?.standIns.get(hook)

/** Returns the options that these were copied from. @fastify/swagger copies those of a HEAD route to rename it. */
export const originalOf = (options: object): RouteOptions =>
  (Reflect.get(options, kOriginal) ?? options) as RouteOptions

/** Returns the guards in a route's options as they are now. */
export function declaredGuards(options: RouteOptions): DeclaredGuards {
  // An `onRoute` hook may declare a copy of a route under another URL, wrappers and all.
  const source = declared.get(originalOf(options))
  const guards: DeclaredGuards = declared.get(options) ?? {
    handlerRule:
      handlerRules.get(options.handler) ?? (source?.handler === options.handler ? source.handlerRule : undefined),
    handler: options.handler,
    hooks: {},
    standIns: new Map(source?.standIns),
  }
  guards.handler = options.handler
  declared.set(options, guards)
  for (const name of PROTECTING_HOOKS) {
    const before = guards.hooks[name] ?? []
    const now: unknown[] = [(Reflect.get(options, name) as unknown) ?? []].flat()
    for (const [index, old] of before.length === now.length ? before.entries() : []) {
      const rule = ruleOfHook(old, guards)
      if (rule !== undefined && !now.includes(old) && !ruleOfHook(now[index])) guards.standIns.set(now[index], rule)
    }
    guards.hooks[name] = now
  }
  for (const [name, value] of Object.entries(options)) {
    if (!PROTECTING_HOOKS.includes(name) && [value].flat().some(each => ruleOfHook(each))) guards.misplacedIn = name
  }
  return guards
}

/** Returns the rules of the hooks in one of a route's options. */
export function rulesIn(guards: DeclaredGuards, option: string): Rule[] {
  return (guards.hooks[option] ?? []).flatMap(hook => ruleOfHook(hook, guards) ?? [])
}

/** Returns the guards of a route that some `onRoute` hook has replaced by another function. */
export function standInRules(options: RouteOptions): Iterable<Rule> | undefined {
  const guards = declared.get(options)
  if (!guards?.standIns.size) return undefined
  return Object.values(guards.hooks).flatMap(hooks => hooks.flatMap(hook => guards.standIns.get(hook) ?? []))
}

/** An `onRoute` hook. One goes ahead of all others, and one follows each of them. */
function lookAtRoute(options: RouteOptions): void {
  declaredGuards(options)
  Reflect.set(options, kOriginal, options)
}

/** Calls `add`, which adds a guard's hook to a scope, and notes the rule of whatever function Fastify ends up storing. */
function followGuard(scope: FastifyInstance, name: string, rule: Rule, add: () => unknown): void {
  let count = 0
  // Fastify stores a hook in an `after` callback, and those run in the order in which they were added.
  scope.after(() => void (count = hooksOf(scope)[name]?.length ?? 0))
  add()
  scope.after(() => {
    const [stored, another] = hooksOf(scope)[name]?.slice(count) ?? []
    if (typeof stored === 'function' && another === undefined) hookRules.set(stored, rule)
  })
}

type AddHook = (this: FastifyInstance, name: string, hook: object) => unknown

/** Makes `scope.addHook` ours on the outside, now and whenever a tracer assigns its own. */
function interceptAddHook(scope: object, inner: AddHook): void {
  const addHook: AddHook = function (name, hook) {
    const rule = hookRules.get(hook)
    if (rule === undefined) inner.call(this, name, hook)
    else followGuard(this, name, rule, () => inner.call(this, name, hook))
    if (name === 'onRoute') hooksOf(this).onRoute?.push(lookAtRoute)
    return this
  }
  Object.defineProperty(scope, 'addHook', {
    configurable: true,
    enumerable: true,
    get: () => addHook,
    set(this: object, replacement: AddHook) {
      interceptAddHook(this, replacement)
    },
  })
}

/** Starts to follow the guards that are added to a scope and its later children. */
export function watchHooks(scope: FastifyInstance): void {
  if (lineage(scope).some(each => watchedScopes.has(each))) return
  watchedScopes.add(scope)
  interceptAddHook(scope, Reflect.get(scope, 'addHook') as AddHook)
  const onRoute = hooksOf(scope).onRoute ?? []
  onRoute.splice(0, onRoute.length, lookAtRoute, ...onRoute.flatMap(hook => [hook, lookAtRoute]))
  refuseAfterFailedBoot(rootOf(scope))
}

// Sentry wraps hooks from the moment that an app is made, and an app may add a guard before any plugin of ours has loaded.
subscribe('fastify.initialization', message => watchHooks((message as { fastify: FastifyInstance }).fastify))
