import type { IncomingMessage, ServerResponse } from 'node:http'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import { lineage, perApp, rootOf } from '../auth/per-app.js'
import { placementsIn } from '../auth/placement.js'
import type { AuthState } from '../auth/state.js'
import { after, isPromise } from '../async/awaitable.js'
import { asError } from '../reporting/errors.js'
import { limitResponse } from '../http/cache-policy.js'
import { privateValue, scopesUnder } from '../http/fastify-internals.js'
import { surviving } from '../reporting/survive.js'
import { onceLogger, type Warn } from '../reporting/warn-once.js'
import { DefaultPolicy } from './routes/default-policy.js'
import { enforceAgain, type HookDone } from './rules/enforce.js'
import { isPreflight } from './rules/preflight.js'
import { progressOf } from './rules/progress.js'
import { scopeRules } from './routes/seen-routes.js'
import type { Rule } from './rules/rule.js'

// @fastify/express and @fastify/middie run their middleware in `onRequest`, and it can answer with no route, so no hook
// of ours would see it. We therefore stand at the entrance of each scope's middleware. Under `protect`, a request that
// the guard does not accept yet goes past the middleware, which runs later only if the guard then lets the request in.
// Where that cannot be done, the first answer to a stranger is logged.

type Run = (request: IncomingMessage, response: ServerResponse, next: HookDone) => void

const TOO_EARLY =
  'middleware answered a request before protect() could check it, so that middleware is open to anyone. Register your ' +
  'mechanisms before @fastify/express or @fastify/middie, or serve this from a Fastify route'
const NO_ROUTE =
  "a parent scope's middleware answered a stranger under the prefix of a guarded scope. The request matched no route " +
  'there, so no guard ran. Mount the middleware inside that scope, with protect() and a setNotFoundHandler()'
const NOT_COVERED =
  'middleware answered a stranger, and denyByDefault covers only routes. Mount the middleware in a scope that has ' +
  "protect(), with the mechanisms registered first. If it is meant for anyone, list its path in denyByDefault's public"
const NO_CORS =
  'protect() kept a CORS preflight from middleware, which could have answered it with private data. To answer ' +
  'preflights, register @fastify/cors ahead of @fastify/express or @fastify/middie'

/** What stays the same for all requests of a scope, once the app has booted. */
interface ScopeFacts {
  readonly rules: readonly Rule[]
  readonly mechanismCount: number
}

/** The scopes of the app that have `protect` or `denyByDefault`. */
const appOf = perApp<{ readonly guarded: FastifyInstance[]; logOnce?: Warn }>('middleware', () => ({ guarded: [] }))
const facts = new WeakMap<object, ScopeFacts>()
const watched = new WeakSet<object>()
const states = new WeakMap<object, AuthState>()

function factsOf(scope: FastifyInstance): ScopeFacts {
  const known = facts.get(scope) ?? {
    rules: scopeRules(scope, ['preParsing']),
    mechanismCount: placementsIn(scope).length,
  }
  facts.set(scope, known)
  return known
}

/** Returns what to log if middleware answers this request, or nothing if anyone may have that answer. */
function complaintAbout(scope: FastifyInstance, path: string, state: AuthState | undefined): string | undefined {
  if (factsOf(scope).rules.length > 0) return TOO_EARLY
  if (state?.isStranger === false) return undefined
  const isUnder = ({ prefix }: FastifyInstance) => prefix !== '' && `${path}/`.startsWith(prefix.replace(/\/?$/, '/'))
  const owner = appOf(scope).guarded.find(each => lineage(each).includes(scope) && isUnder(each))
  if (owner !== undefined && factsOf(owner).rules.length > 0) return NO_ROUTE
  const policy = DefaultPolicy.of(owner ?? scope)
  const isPublicRoute = state !== undefined && DefaultPolicy.routeOf(state.reply.request)?.byDefault === 'public'
  return policy === undefined || policy.lists(path) || isPublicRoute ? undefined : NOT_COVERED
}

/** Runs middleware that no guard stands before, and logs if it answers with content where a guard was meant to. */
function runAndReport(scope: FastifyInstance, run: Run, ...[request, response, next]: Parameters<Run>): void {
  // Middleware rewrites `url` as it goes.
  const url = request.url ?? ''
  const report = surviving(scope.log, () => {
    const isContent = (response.statusCode < 300 || response.statusCode === 304) && !isPreflight(request)
    const complaint = isContent && complaintAbout(scope, url.replace(/\?.*/s, ''), states.get(response))
    if (complaint) appOf(scope).logOnce?.(complaint)
  })
  response.once('finish', report)
  run(request, response, error => {
    response.off('finish', report)
    next(error)
  })
}

/** Says whether all rules pass, and refuses nobody. A `permit` that throws for want of the body is asked again later. */
function passesAll([rule, ...rest]: readonly Rule[], state: AuthState): Awaitable<boolean> {
  if (rule === undefined || state.auth === null) return rule === undefined
  try {
    const passes = after(
      rule.check(state.auth, state.reply.request, 'identity'),
      refusal => !refusal && passesAll(rest, state),
    )
    return isPromise(passes) ? passes.then(undefined, () => false) : passes
  } catch {
    return false
  }
}

function whenJudged(
  rules: readonly Rule[],
  state: AuthState,
  proceed: (passes: boolean) => void,
  fail: HookDone,
): void {
  const outcome = passesAll(rules, state)
  if (!isPromise(outcome)) return proceed(outcome)
  outcome.then(proceed).then(
    undefined,
    surviving(state.reply.log, (thrown: unknown) => fail(asError(thrown))),
  )
}

function enterMiddleware(owner: FastifyInstance, run: Run, ...[raw, response, next]: Parameters<Run>): void {
  const state = states.get(response)
  const scope = state?.reply.server ?? owner
  const { rules, mechanismCount } = factsOf(scope)
  if (state === undefined || rules.length === 0 || state.mechanismsRun < mechanismCount) {
    return runAndReport(scope, run, raw, response, next)
  }
  const { request } = state.reply
  limitResponse(state.reply, 'isGuarded')
  const proceed = (passes: boolean): void => {
    if (passes) return run(raw, response, next)
    if (isPreflight(raw) && !scope.hasPlugin('@fastify/cors')) appOf(scope).logOnce?.(NO_CORS)
    progressOf(request).postponed = { rules, state, run: done => run(raw, response, done) }
    next()
  }
  whenJudged(rules, state, proceed, next)
}

/** Puts us at the entrance of a scope's middleware, if it can have any. */
function watchScope(scope: FastifyInstance): void {
  if (watched.has(scope)) return
  watched.add(scope)
  const engines = {
    handle: Reflect.get(scope, 'express') as unknown,
    run: privateValue(scope, 'fastify-middie-instance'),
  }
  for (const [method, engine] of Object.entries(engines as Record<string, Record<string, Run> | undefined>)) {
    const run = engine?.[method]?.bind(engine)
    if (engine === undefined || run === undefined || watched.has(engine)) continue
    watched.add(engine)
    engine[method] = (...args) => enterMiddleware(scope, run, ...args)
  }
}

/** Called for a scope that has `protect` or `denyByDefault`. */
export function watchMiddleware(scope: FastifyInstance): void {
  const app = appOf(scope)
  app.logOnce ??= onceLogger(scope.log, 'error')
  if (app.guarded.push(scope) > 1) return
  scope.addHook('onReady', done => {
    for (const each of scopesUnder(rootOf(scope))) watchScope(each)
    done()
  })
}

/** Called as each mechanism starts. Middleware gets only the raw request and response, and we must find the state. */
export function prepareForMiddleware(state: AuthState): void {
  const { server, raw } = state.reply
  if (!('use' in server) || appOf(server).guarded.length === 0) return
  // After a failed boot, our `onReady` hook may never have run.
  watchScope(server)
  states.set(raw, state)
}

/** Runs the middleware that a request went past, if a hook has since logged the user in. The body is still unread. */
export function resumeBeforeBody(request: FastifyRequest, done: HookDone): void {
  const progress = progressOf(request)
  const waiting = progress.postponed
  if (waiting === undefined) return done()
  const proceed = (passes: boolean): void => {
    if (!passes || progress.postponed === undefined) return done()
    progress.postponed = undefined
    waiting.run(done)
  }
  whenJudged(waiting.rules, waiting.state, proceed, done)
}

/** Enforces the scope's guards on a request that went past its middleware, and then runs that middleware. */
export function resumeBeforeHandler(request: FastifyRequest, done: HookDone): void {
  const progress = progressOf(request)
  const waiting = progress.postponed
  if (waiting === undefined) return done()
  progress.postponed = undefined
  enforceAgain(waiting.rules, request, error => (error ? done(error) : waiting.run(done)), 'identity')
}
