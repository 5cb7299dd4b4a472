import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { placementsIn } from '../../auth/placement.js'
import { AuthState } from '../../auth/state.js'
import { requireRouteContext } from '../../http/fastify-internals.js'
import { isUnroutable, refuseUnroutable } from '../../http/unroutable.js'
import { asError } from '../../reporting/errors.js'
import { PROTECTING_HOOKS, type ScopeGuard } from '../records/app.js'
import { ScopeRecord } from '../records/scope.js'
import type { HookDone } from '../rules/enforce.js'
import { asHook, type Handler } from '../rules/forms.js'
import { handlerRules, hookRules } from '../rules/known-functions.js'
import { forgetRouteGuards } from '../rules/last-check.js'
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

/** Returns the steps that run the scope's mechanisms that the request has missed. */
function missedMechanisms(request: FastifyRequest, reply: FastifyReply): Step[] {
  const [state, wanted] = [AuthState.of(request), placementsIn(request.server)]
  const missed = state?.isRefusedAsCrossSite ? [] : wanted.filter(each => !state?.hasRun(each))
  if (missed.length === 0) return []
  // The request comes from a sibling scope, whose users are not this scope's.
  state?.keepOnly(wanted)
  forgetRouteGuards(request)
  // The response still runs the `onSend` hooks of the route that it left. Fastify has a context for each such route.
  const context = requireRouteContext(request)
  const absent = missed.flatMap(({ onSend }) => onSend.filter(hook => !context.onSend?.includes(hook)))
  context.onSend = [...(context.onSend ?? []), ...absent]
  return missed.map(({ decorateLate, hook }) => done => {
    decorateLate?.(request)
    hook(request, reply, done)
  })
}

/** Returns the steps that the request must still take, for the mechanisms and for the guards in these hooks. */
function missedSteps(request: FastifyRequest, reply: FastifyReply, isWanted: (hook: string) => boolean): Step[] {
  const progress = progressOf(request)
  progress.hasReachedNotFound = true
  const mechanisms = missedMechanisms(request, reply)
  // An error handler may answer a guard's refusal with `callNotFound`, to hide that the route exists.
  const guards = notFoundGuards(ScopeRecord.of(request.server)).filter(
    ({ hook, rule }) => isWanted(hook) && rule !== progress.refusedBy && !progress.passed?.includes(rule),
  )
  return [
    ...mechanisms,
    ...guards.map<Step>(
      ({ rule }) =>
        done =>
          asHook(rule)(request, reply, done),
    ),
  ]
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
    if (steps.length === 0) return handler.call(this, request, reply)
    const passed = new Promise<void>((resolve, reject) => runSteps(steps, error => (error ? reject(error) : resolve())))
    // A handler that returns nothing will send later. If a promise resolved to nothing, Fastify would send at once.
    return passed.then(() => {
      const result = handler.call(this, request, reply)
      return result === undefined ? reply : result
    })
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
