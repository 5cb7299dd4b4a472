import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable } from '../../../types/time.js'
import { placementsIn } from '../../auth/placement.js'
import { AuthState } from '../../auth/state.js'
import { configOf, requireRouteContext } from '../../http/fastify-internals.js'
import { laterHeaderRemover } from '../../http/header-reads.js'
import { discard } from '../../http/held-response.js'
import { holdReply, interceptNextSend, releaseReply } from '../../http/reply-patches.js'
import { isUnroutable, refuseUnroutable } from '../../http/unroutable.js'
import { asError } from '../../reporting/errors.js'
import { PROTECTING_HOOKS, type ScopeGuard } from '../records/app.js'
import { ScopeRecord } from '../records/scope.js'
import { enforceHolding, type HookDone } from '../rules/enforce.js'
import { type Handler, thenHandle } from '../rules/forms.js'
import { handlerRules, hookRules } from '../rules/known-functions.js'
import { forgetRouteGuards, notePass } from '../rules/last-check.js'
import { preflightGate } from '../rules/preflight.js'
import { progressOf } from '../rules/progress.js'
import type { MethodWrapper } from './method-wrappers.js'
import { skipsNotFoundHooks } from './older-fastify.js'

// `reply.callNotFound()` moves a request to the scope of a not-found handler, and runs only that handler's `preHandler`
// hooks. So its mechanisms and its earlier guards are run here. Older releases of Fastify can skip every hook, and there
// the handler itself is wrapped.

type Step = (done: HookDone) => void

function runSteps([step, ...rest]: readonly Step[], done: HookDone): void {
  if (step === undefined) return done()
  try {
    step(error => (error ? done(error) : runSteps(rest, done)))
  } catch (thrown) {
    done(asError(thrown))
  }
}

/** Returns the guards that stand before a scope's not-found handler. */
export const notFoundGuards = ({ guards, notFound }: ScopeRecord): ScopeGuard[] => [
  ...guards,
  ...(notFound?.guards ?? []),
]

/** Says whether the handler has a guard that the request has yet to pass. */
function hasUnpassedGuard(request: FastifyRequest): boolean {
  const [scope, { passed }] = [ScopeRecord.of(request.server), progressOf(request)]
  return scope.notFound?.handlerRule !== undefined || notFoundGuards(scope).some(({ rule }) => !passed?.includes(rule))
}

/** Returns the steps that run the scope's mechanisms that the request has missed. */
function missedMechanisms(request: FastifyRequest, reply: FastifyReply): Step[] {
  const [state, wanted] = [AuthState.of(request), placementsIn(request.server)]
  if (state?.isRefusedAsCrossSite) return []
  const unseen = wanted.filter(each => !state?.hasRun(each))
  // The route that the request has left may skip the session, as routes for files do.
  const skipped = wanted.filter(each => each === state?.skipped && configOf(request).session !== false)
  if (unseen.length + skipped.length > 0 || (state?.hasRunOtherThan(wanted) && hasUnpassedGuard(request))) {
    // Another scope's users are strangers here.
    state?.keepOnly(wanted)
    forgetRouteGuards(request)
  }
  if (unseen.length > 0) {
    // The response still runs the `onSend` hooks of the route that it left. Fastify has a context for each such route.
    const context = requireRouteContext(request)
    const absent = unseen.flatMap(({ onSend }) => onSend.filter(hook => !context.onSend?.includes(hook)))
    context.onSend = [...(context.onSend ?? []), ...absent]
  }
  return [...skipped, ...unseen].map(({ decorateLate, hook }) => done => {
    decorateLate?.(request)
    // The handler that called `callNotFound` may return meanwhile, and Fastify must not then send an empty response.
    holdReply(reply)
    runSteps([next => hook(request, reply, next)], error => {
      releaseReply(reply)
      done(error)
    })
  })
}

/** An error handler may answer a guard's refusal with `callNotFound`, to hide that a route exists. That may only be a 404. */
function allowOnlyNotFound(reply: FastifyReply, refusal: Error, done: HookDone): void {
  const removeHeaders = laterHeaderRemover(reply)
  interceptNextSend(reply, (payload, send) => {
    if (reply.statusCode === 404) return send(payload)
    discard(reply, payload)
    removeHeaders()
    send(refusal)
  })
  done()
}

/** Returns the steps that the request must still take, for the mechanisms and for the guards in these hooks. */
function missedSteps(request: FastifyRequest, reply: FastifyReply, isWanted: (hook: string) => boolean): Step[] {
  const progress = progressOf(request)
  progress.hasReachedNotFound = true
  const mechanisms = missedMechanisms(request, reply)
  const { passed, refused } = progress
  const guards = notFoundGuards(ScopeRecord.of(request.server)).flatMap(({ hook, rule }): Step[] => {
    if (!isWanted(hook) || passed?.includes(rule)) return []
    return [
      done =>
        rule === refused?.rule
          ? allowOnlyNotFound(reply, refused.error, done)
          : enforceHolding(rule, reply, done, notePass),
    ]
  })
  return [...mechanisms, ...guards]
}

/** Returns a promise only if a step has to wait. */
function takeSteps(steps: readonly Step[]): Awaitable<void> {
  let outcome: { error: Error | undefined } | undefined
  let finish: HookDone = error => (outcome = { error })
  runSteps(steps, error => finish(error))
  if (outcome?.error) throw outcome.error
  if (outcome === undefined)
    return new Promise((resolve, reject) => (finish = error => (error ? reject(error) : resolve())))
}

/** Runs ahead of the guards among a not-found handler's `preHandler` hooks. */
export function enterNotFound(request: FastifyRequest, reply: FastifyReply, done: HookDone): void {
  runSteps(
    missedSteps(request, reply, hook => hook === 'onRequest' || hook === 'preValidation'),
    done,
  )
}

/** Wraps a not-found handler, so that its mechanisms and guards run even if Fastify has run none of its hooks. */
function withoutRelyingOnHooks(scope: ScopeRecord, handler: Handler): Handler {
  function notFound(this: unknown, request: FastifyRequest, reply: FastifyReply): unknown {
    const isOurs = notFoundGuards(scope).length > 0 || (scope.app.isInUse && placementsIn(scope.instance).length > 0)
    if (isOurs && isUnroutable(request)) return refuseUnroutable(reply)
    const steps = isOurs ? missedSteps(request, reply, () => true) : []
    // A guard also passes on a preflight that it has refused, and that ends at the gate.
    return thenHandle(takeSteps(steps), reply, () =>
      preflightGate(request, reply) ? reply : handler.call(this, request, reply),
    )
  }
  return Object.defineProperty(notFound, 'name', { value: handler.name })
}

/** Stands outside a tracer's `setNotFoundHandler`, and notes the guards in its arguments. */
export const noteNotFoundHandler: MethodWrapper = (instance: FastifyInstance, args, proceed) => {
  const scope = ScopeRecord.of(instance)
  const index = typeof args[0] === 'function' ? 0 : 1
  const [options, handler] = [index === 1 ? (args[0] as Record<string, unknown> | undefined) : undefined, args[index]]
  const guards = PROTECTING_HOOKS.flatMap(hook =>
    [options?.[hook] ?? []].flat().flatMap(each => {
      const rule = hookRules.get(each)
      return rule ? { scope: instance, hook, rule } : []
    }),
  )
  const isWrapped = typeof handler === 'function' && skipsNotFoundHooks(instance)
  const result = proceed(isWrapped ? args.with(index, withoutRelyingOnHooks(scope, handler as Handler)) : args)
  // The outermost of our wrappers writes last, and only it saw the guards themselves.
  scope.notFound = { guards, handlerRule: handlerRules.get(handler as object) }
  scope.noteSomethingServed()
  return result
}
