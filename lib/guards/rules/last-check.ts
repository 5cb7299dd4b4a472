import type { FastifyReply, FastifyRequest } from 'fastify'
import type { AuthState } from '../../auth/state.js'
import { requireRouteContext } from '../../http/fastify-internals.js'
import { enforceAgain, type HookDone } from './enforce.js'
import { preflightGate } from './preflight.js'
import { type RouteGuards, progressOf } from './progress.js'
import type { Rule } from './rule.js'
import { checkWrapperAnswer } from './wrapped-handler.js'

// A handler runs only if its guards accept the request at that moment. Hooks that run after a guard can log the user out,
// as Passport's does, or a child scope's mechanism can overrule what the guard saw. So each guard that has passed is
// checked again after the route's last hook.

const NO_RULES: readonly Rule[] = []
/** How many guards the route's last hook already checks, by its list of hooks. If more have passed, append `lastCheck`. */
const coveredGuards = new WeakMap<object, number>()

function lastCheck(request: FastifyRequest, reply: FastifyReply, done: HookDone): void {
  const { passed = NO_RULES, insisted } = progressOf(request)
  if (insisted === undefined) return enforceAgain(passed, request, done)
  enforceAgain([...new Set([...passed, ...insisted.hooks])], request, error => {
    if (error === undefined && insisted.handler !== undefined) checkWrapperAnswer(insisted.handler, reply)
    done(error)
  })
}

/**
 * The `preHandler` hook of each scope that has a mechanism. It keeps the later `preHandler` hooks from running for a
 * user whom an early guard no longer accepts.
 */
export function recheckEarlyGuards(request: FastifyRequest, reply: FastifyReply, done: HookDone): void {
  if (!preflightGate(request, reply)) enforceAgain(progressOf(request).passed ?? NO_RULES, request, done)
}

/** Fastify binds each hook, so only its name tells whether a list already ends with a check of ours. */
function guardsCoveredBy(hooks: readonly { name: string }[]): number {
  const name = hooks.at(-1)?.name
  return name === 'bound recheckEarlyGuards' ? Number.MAX_SAFE_INTEGER : name === 'bound fastifyAuthSuiteGuard' ? 1 : 0
}

/**
 * Makes `lastCheck` the last hook of the request's route, unless nothing runs after the guards there. Fastify has no
 * public way to do that: a route's own hooks follow its scope's, and `onRoute` misses 404 handlers and some routes.
 */
function addLastCheck(request: FastifyRequest, guardCount: number): void {
  const hooks = requireRouteContext(request).preHandler
  if (hooks === null) return
  let covered = coveredGuards.get(hooks)
  if (covered === undefined) coveredGuards.set(hooks, (covered = guardsCoveredBy(hooks)))
  if (guardCount <= covered || hooks.at(-1) === lastCheck) return
  hooks.push(lastCheck)
}

/** A rule has let the request in, and must still do so when the handler is about to run. */
export function notePass(state: AuthState, rule: Rule): void {
  if (state.readOnly !== undefined) return
  const { request } = state.reply
  const passed = (progressOf(request).passed ??= [])
  if (!passed.includes(rule)) passed.push(rule)
  addLastCheck(request, passed.length)
}

/** These guards must pass when the handler is about to run, whether or not a hook has run them by then. */
export function insistOn(request: FastifyRequest, guards: RouteGuards): void {
  progressOf(request).insisted = guards
  addLastCheck(request, Infinity)
}

/** The request has left its route for a not-found handler with other mechanisms, so that route's guards no longer apply. */
export function forgetRouteGuards(request: FastifyRequest): void {
  const progress = progressOf(request)
  progress.passed = progress.insisted = undefined
}
