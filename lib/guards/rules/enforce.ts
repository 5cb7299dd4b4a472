import type { FastifyReply, FastifyRequest } from 'fastify'
import { AuthState } from '../../auth/state.js'
import { isPromise } from '../../async/awaitable.js'
import { asError, errors } from '../../reporting/errors.js'
import { limitResponse } from '../../http/cache-policy.js'
import { requireRouteContext } from '../../http/fastify-internals.js'
import { holdReply, releaseReply } from '../../http/reply-patches.js'
import { surviving } from '../../reporting/survive.js'
import { UNAUTHORIZED } from './check.js'
import { sparePreflight } from './preflight.js'
import { refuse } from './refusal.js'
import type { Check, KeepAnswer, Refusal, Rule } from './rule.js'

export type HookDone = (error?: Error) => void
export type Hook = (request: FastifyRequest, reply: FastifyReply, done: HookDone) => void

/** Returns the state that a guard judges. From here on, the response is private. */
export function enter(request: FastifyRequest): AuthState {
  const state = AuthState.of(request)
  if (state === undefined) throw new errors.NoMechanism()
  if (state.readOnly !== undefined) return state
  // Without the route's hooks there could be no last check, and a handler could run after a logout.
  requireRouteContext(state.reply.request)
  limitResponse(state.reply, 'isGuarded')
  return state
}

export const calledByHand = (): Error =>
  new errors.InvalidUse(
    'A guard is a hook: pass it as { preHandler: g }. In a hook or handler of your own, call g.require(request)',
  )

/** Says whether a callback is one such as `() => {}`, which cannot see an error. Its caller would go on to the handler. */
function ignoresErrors(done: HookDone): boolean {
  return done.length === 0 && !/\.\.\.|arguments|\[native code\]/.test(done.toString())
}

/** Drops an async check that nobody will wait for. Its rejection would otherwise end the process. */
export function abandon(outcome: ReturnType<Check>): void {
  if (isPromise(outcome)) outcome.then(undefined, () => undefined)
}

/**
 * Runs a rule, or one of its checks, in a hook. It raises an error with `done(error)` and never sends one itself, since
 * Fastify can run the handler while a sent reply waits in `onSend`.
 */
export function enforce(
  rule: Rule,
  check: Check,
  keep: KeepAnswer,
  request: FastifyRequest,
  done: HookDone,
  onPass?: (state: AuthState, rule: Rule) => void,
): void {
  let state: AuthState
  let outcome: ReturnType<Check>
  try {
    state = enter(request)
    outcome = state.auth ? check(state.auth, request, keep) : UNAUTHORIZED
  } catch (thrown) {
    if (ignoresErrors(done)) throw calledByHand()
    return done(asError(thrown))
  }
  if (outcome === undefined) {
    onPass?.(state, rule)
    return done()
  }
  if (ignoresErrors(done)) {
    abandon(outcome)
    throw calledByHand()
  }

  const conclude = (refusal: Refusal | undefined): void => {
    if (refusal === undefined) {
      onPass?.(state, rule)
      return done()
    }
    if (sparePreflight(request, state.reply, done)) return
    const error = refuse(request, state, rule, refusal)
    if (error !== undefined) done(error)
  }
  if (!isPromise(outcome)) return conclude(outcome)
  Promise.resolve(outcome)
    .then(conclude)
    .catch(surviving(request.log, (thrown: unknown) => done(asError(thrown))))
}

/**
 * Enforces a rule after a handler has begun. Until an async predicate has answered, the reply counts as sent. Fastify would
 * otherwise send an empty response as soon as that handler's promise resolves.
 */
export function enforceHolding(
  rule: Rule,
  reply: FastifyReply,
  done: HookDone,
  onPass?: (state: AuthState, rule: Rule) => void,
): void {
  const check: Check = (...args) => {
    const outcome = rule.check(...args)
    if (!isPromise(outcome)) return outcome
    holdReply(reply)
    return Promise.resolve(outcome).finally(() => releaseReply(reply))
  }
  enforce(rule, check, 'never', reply.request, done, onPass)
}

/** Enforces rules in order. An async predicate that has answered is asked again only if something has changed. */
export function enforceAgain(
  rules: readonly Rule[],
  request: FastifyRequest,
  done: HookDone,
  keep: KeepAnswer = 'if-unchanged',
  index = 0,
): void {
  const rule = rules[index]
  if (rule === undefined) return done()
  const next: HookDone = error => (error ? done(error) : enforceAgain(rules, request, done, keep, index + 1))
  enforce(rule, rule.check, keep, request, next)
}
