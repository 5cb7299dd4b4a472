import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable } from '../../../types/time.js'
import type { AuthState } from '../../auth/state.js'
import { isPromise } from '../../async/awaitable.js'
import { isUnroutable, refuseUnroutable } from '../../http/unroutable.js'
import { errors } from '../../reporting/errors.js'
import { firstToPass, UNAUTHORIZED } from './check.js'
import { anyRule } from './compose.js'
import { abandon, calledByHand, enforce, enter, type Hook } from './enforce.js'
import { handlerRules } from './known-functions.js'
import { notePass } from './last-check.js'
import { refusalToThrow, refuse } from './refusal.js'
import { progressOf } from './progress.js'
import type { Carrier, KeepAnswer, Refusal, Rule } from './rule.js'

// The forms in which an app uses a rule on one route: as a hook, as a handler, and as a call.

export type Handler = (this: unknown, request: FastifyRequest, reply: FastifyReply, value?: unknown) => unknown

/** Makes the hook for a rule. A rule that passes here must still pass when the handler is about to run. */
export function asHook(rule: Rule, keep: KeepAnswer = 'never'): Hook {
  return function fastifyAuthSuiteGuard(request, _reply, done) {
    if (typeof done !== 'function') throw calledByHand()
    enforce(rule, rule.check, keep, request, done, notePass)
  }
}

/** Like `enter`, for a method of a guard that the app calls with a request. */
export function enterByCall(method: string, request: FastifyRequest): AuthState {
  if (typeof request?.raw === 'object') return enter(request)
  throw new errors.InvalidUse(`${method}() takes Fastify's request. For Node's own request, use rawAuth() first`)
}

/** Returns the refusal, if there is one. It throws if an async predicate has yet to answer. */
function judgeAtOnce(method: string, rule: Rule, state: AuthState): Refusal | undefined {
  const outcome = state.auth ? rule.check(state.auth, state.reply.request, 'if-same-user') : UNAUTHORIZED
  if (!isPromise(outcome)) return outcome
  abandon(outcome)
  throw new errors.InvalidUse(
    `${method}() cannot wait for an async predicate. Use run(), or run this guard first as a hook or through protect()`,
  )
}

/** Returns `request.auth` if the rule accepts it, and otherwise throws. */
export function requireRule(rule: Rule, request: FastifyRequest): object | null {
  const state = enterByCall('require', request)
  const refusal = judgeAtOnce('require', rule, state)
  if (refusal !== undefined) throw refusalToThrow(request, state, rule, refusal)
  notePass(state, rule)
  return state.auth
}

export function allowsRequest(rule: Rule, request: FastifyRequest): boolean {
  return judgeAtOnce('allows', rule, enterByCall('allows', request)) === undefined
}

/** Returns what the rule's last `load` found, if the rule accepts the request. It refuses nobody. */
export function loadedByRule(rule: Rule, request: FastifyRequest): unknown {
  const { auth, reply } = enterByCall('loaded', request)
  if (rule.hasValue !== true)
    throw new errors.InvalidUse('loaded() needs a guard that was made with load(). anyOf() has no value')
  const carrier: Carrier = {}
  const outcome = auth ? rule.check(auth, reply.request, 'as-loaded', carrier) : UNAUTHORIZED
  if (outcome === undefined) return carrier.value
  abandon(outcome)
  throw new errors.InvalidUse(
    `loaded() needs a request that ${rule.name} has accepted. Put that guard on the route, or use its handle() or run(). ` +
      'Read the row ahead of any login(), reload() or destroy()',
  )
}

/** Resolves to `request.auth` once the rule has accepted it, and otherwise rejects with what `require` would throw. */
export async function awaitRule(
  rule: Rule,
  state: AuthState,
  keep: KeepAnswer,
  carrier?: Carrier,
): Promise<{ auth: object | null }> {
  const { auth, reply } = state
  const refusal = auth ? await rule.check(auth, reply.request, keep, carrier) : UNAUTHORIZED
  if (refusal !== undefined) throw refusalToThrow(reply.request, state, rule, refusal)
  return { auth }
}

/** Runs a handler once a value is there, and returns what Fastify must get from it. */
export function thenHandle<Value>(
  value: Awaitable<Value>,
  reply: FastifyReply,
  handle: (value: Value) => unknown,
): unknown {
  if (!isPromise(value)) return handle(value)
  return value.then(given => {
    // A handler that returns nothing will send later. If a promise resolved to nothing, Fastify would send at once.
    const result = handle(given)
    return result === undefined ? reply : result
  })
}

/** Runs the handler of the first rule that passes. One handler more than there are rules is the fallback. */
export function asHandler(rules: readonly Rule[], handlers: readonly Handler[]): Handler {
  const checks = rules.map(rule => rule.check)
  const whole = anyRule(rules)
  const anyHasValue = rules.some(rule => rule.hasValue)
  const onlyWhole = [whole]
  const guarded: Handler = function guarded(request, reply) {
    // @fastify/websocket passes the socket first.
    if (typeof request?.raw !== 'object')
      throw new errors.InvalidUse(
        'handle() is for HTTP handlers. Give a WebSocket route its guard as { preHandler: g }',
      )
    if (isUnroutable(request)) return refuseUnroutable(reply)
    const state = enter(request)
    const carrier: Carrier | undefined = anyHasValue ? {} : undefined
    const run = (choice: number | Refusal): unknown => {
      const passed = typeof choice === 'number'
      const progress = progressOf(request)
      if (passed) progress.passedInHandler = progress.passedInHandler?.concat(whole) ?? onlyWhole
      const handler = passed || state.unavailable === undefined ? handlers[passed ? choice : checks.length] : undefined
      if (carrier && passed && rules[choice]?.hasValue) return handler?.call(this, request, reply, carrier.value)
      if (handler !== undefined) return handler.call(this, request, reply)
      const error = refuse(request, state, whole, passed ? UNAUTHORIZED : choice)
      if (error !== undefined) throw error
      return undefined
    }

    const choice = state.auth ? firstToPass(checks, state.auth, request, 'never', carrier) : UNAUTHORIZED
    return thenHandle(choice, reply, run)
  }
  if (rules.length === handlers.length) handlerRules.set(guarded, whole)
  return guarded
}
