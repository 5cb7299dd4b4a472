import type { IncomingMessage, ServerResponse } from 'node:http'
import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../../types/time.js'
import { after, isPromise } from '../../async/awaitable.js'
import { placementsIn } from '../../auth/placement.js'
import type { AuthState } from '../../auth/state.js'
import { limitResponse } from '../../http/cache-policy.js'
import { privateValue, unsupportedRelease } from '../../http/fastify-internals.js'
import { asError } from '../../reporting/errors.js'
import { surviving } from '../../reporting/survive.js'
import { ScopeRecord } from '../records/scope.js'
import { enforceAgain, type HookDone } from '../rules/enforce.js'
import { outdateLoads } from '../rules/load.js'
import { isPreflight } from '../rules/preflight.js'
import { type PostponedMiddleware, progressOf } from '../rules/progress.js'
import type { Rule } from '../rules/rule.js'

// @fastify/express and @fastify/middie run their middleware in `onRequest`, and it can answer with no route, so no hook
// of ours would see it. We therefore stand at the entrance of each scope's middleware. Under `protect`, a request that
// the guard does not accept yet goes past the middleware, which runs later only if the guard then lets the request in.
// Middleware that runs ahead of the mechanisms cannot be guarded, and the check at the exit reports its answers.

type Run = (request: IncomingMessage, response: ServerResponse, next: HookDone) => void
type Engine = Partial<Record<string, Run>>

const NO_CORS =
  'protect() kept a CORS preflight from middleware, which could have answered it with private data. To answer ' +
  'preflights, register @fastify/cors ahead of @fastify/express or @fastify/middie'

/** Middleware gets only Node's request and response, so this leads from that response to its state. */
const states = new WeakMap<object, AuthState>()

const protectingRules = ({ guards }: ScopeRecord): Rule[] =>
  guards.flatMap(({ hook, rule }) => (hook === 'protect' ? rule : []))

/** Says whether all rules pass, and refuses nobody. A `permit` that throws for want of the body is asked again later. */
function passesAll([rule, ...rest]: readonly Rule[], state: AuthState): Awaitable<boolean> {
  if (rule === undefined || state.auth === null) return rule === undefined
  try {
    const passes = after(
      rule.check(state.auth, state.reply.request, 'if-unchanged-except-permits'),
      refusal => !refusal && passesAll(rest, state),
    )
    return isPromise(passes) ? passes.then(undefined, () => false) : passes
  } catch {
    return false
  }
}

function whenJudged({ rules, state }: PostponedMiddleware, proceed: (passes: boolean) => void, fail: HookDone): void {
  // Hooks may be still to come that a loader depends on, such as one that sets the tenant. So the route loads afresh.
  const outcome = after(passesAll(rules, state), passes => (outdateLoads(state.reply.request), passes))
  if (!isPromise(outcome)) return proceed(outcome)
  outcome.then(proceed).then(
    undefined,
    surviving(state.reply.log, (thrown: unknown) => fail(asError(thrown))),
  )
}

function enterMiddleware(run: Run, ...[raw, response, next]: Parameters<Run>): void {
  const state = states.get(response)
  if (state === undefined) return run(raw, response, next)
  const { request, server } = state.reply
  if (!placementsIn(server).every(each => state.hasRun(each))) return run(raw, response, next)
  const [scope, progress] = [ScopeRecord.of(server), progressOf(request)]
  const rules = protectingRules(scope)
  const middleware: PostponedMiddleware = {
    rules,
    state,
    run(done) {
      progress.postponed = undefined
      progress.passedForMiddleware = rules
      run(raw, response, done)
    },
  }
  limitResponse(state.reply, 'isGuarded')
  const proceed = (passes: boolean): void => {
    if (passes) return middleware.run(next)
    if (isPreflight(raw) && !server.hasPlugin('@fastify/cors')) scope.app.logOnce(NO_CORS)
    progress.postponed = middleware
    next()
  }
  whenJudged(middleware, proceed, next)
}

/** Puts us at the entrance of a scope's middleware. Throws if it has a plugin for middleware whose entrance is hidden. */
export function guardMiddleware(scope: ScopeRecord): void {
  const { instance, app } = scope
  if (scope.isMiddlewareGuarded) return
  const entrances = [
    ['@fastify/express', Reflect.get(instance, 'express') as Engine | undefined, 'handle'],
    ['@fastify/middie', privateValue(instance, 'fastify-middie-instance') as Engine | undefined, 'run'],
  ] as const
  for (const [plugin, engine, method] of entrances) {
    const run = typeof engine?.[method] === 'function' ? engine[method].bind(engine) : undefined
    if (run === undefined && instance.hasPlugin(plugin)) throw unsupportedRelease(plugin, 'its middleware')
    if (engine === undefined || run === undefined || app.guardedEngines.has(engine)) continue
    app.guardedEngines.add(engine)
    engine[method] = (...args) => enterMiddleware(run, ...args)
  }
  scope.isMiddlewareGuarded = true
}

/** Called as each mechanism starts, which is before any middleware that can be guarded. */
export function prepareForMiddleware(state: AuthState): void {
  const { server } = state.reply
  if (!('use' in server)) return
  const scope = ScopeRecord.of(server)
  if (!scope.guards.some(({ hook }) => hook === 'protect')) return
  guardMiddleware(scope)
  states.set(state.reply.raw, state)
}

/** Runs the middleware that a request went past, if a hook has since logged the user in. The body is still unread. */
export function resumeBeforeBody(request: FastifyRequest, done: HookDone): void {
  const waiting = progressOf(request).postponed
  if (waiting === undefined) return done()
  whenJudged(waiting, passes => (passes ? waiting.run(done) : done()), done)
}

/** Enforces the scope's guards on a request that went past its middleware, and then runs that middleware. */
export function resumeBeforeHandler(request: FastifyRequest, done: HookDone): void {
  const waiting = progressOf(request).postponed
  if (waiting === undefined) return done()
  // A guard also passes on a preflight that it has refused, so that CORS can answer it.
  const resume: HookDone = error =>
    error || progressOf(request).preflight === 'waiting-for-cors' ? done(error) : waiting.run(done)
  enforceAgain(waiting.rules, request, resume, 'if-unchanged-except-permits')
}
