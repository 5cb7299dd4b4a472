import type { FastifyReply, FastifyRequest } from 'fastify'
import { AuthState } from '../auth-state.js'
import { isPromise } from '../awaitable.js'
import { asError, errors } from '../errors.js'
import { addChallenge } from '../http/auth-headers.js'
import { sealGuarded } from '../http/cache-policy.js'
import { loginLocation } from '../http/navigation.js'
import { type Check, firstToPass, type Refusal, UNAUTHORIZED } from './check.js'
import { sparePreflight } from './preflight.js'

export const kLoginPage = Symbol('fastify-auth-suite.loginPage')

export type Hook = (request: FastifyRequest, reply: FastifyReply, done: (error?: Error) => void) => void
export type Handler = (this: unknown, request: FastifyRequest, reply: FastifyReply) => unknown

function enter(request: FastifyRequest, reply: FastifyReply): AuthState {
  const state = AuthState.of(request)
  if (state === undefined) throw new errors.NoMechanism()
  if (!state.isGuarded) sealGuarded(reply)
  state.isGuarded = true
  return state
}

/** Gives the error to raise, or nothing once it has redirected to the login page. */
function refuse(request: FastifyRequest, reply: FastifyReply, state: AuthState, refusal: Refusal): Error | undefined {
  // Status and challenge go on the reply, since an app's error handler may ignore the error's own.
  if (state.unavailable !== undefined) {
    reply.code(503)
    return state.unavailable
  }
  const loginPage = Reflect.get(request.server, kLoginPage) as string | undefined
  const location = refusal.status === 401 && loginPage !== undefined ? loginLocation(loginPage, request) : undefined
  if (location !== undefined) return void reply.redirect(location, 303)
  if (refusal.challenge !== undefined) addChallenge(reply, refusal.challenge)
  reply.code(refusal.status)
  return refusal.error()
}

/**
 * Makes the hook for a check. It refuses with `done(error)` and never by sending a reply, since Fastify can run the
 * handler while a sent reply waits in `onSend`.
 */
export function asHook(check: Check): Hook {
  return function guard(request, reply, done) {
    if (typeof done !== 'function') {
      throw new errors.InvalidUse('A guard is a hook: pass it as { preHandler: g }, or use g.handle(handler)')
    }
    let state: AuthState
    const conclude = (refusal: Refusal | undefined): void => {
      if (refusal === undefined) return done()
      if (sparePreflight(request, reply, state, done)) return
      const error = refuse(request, reply, state, refusal)
      if (error !== undefined) done(error)
    }
    const abort = (thrown: unknown): void => done(asError(thrown))

    let verdict: ReturnType<Check>
    try {
      state = enter(request, reply)
      verdict = state.auth ? check(state.auth, request) : UNAUTHORIZED
    } catch (thrown) {
      return abort(thrown)
    }
    if (isPromise(verdict)) Promise.resolve(verdict).then(conclude).catch(abort)
    else conclude(verdict)
  }
}

/** Runs the handler of the first check that passes. One handler more than there are checks is the fallback. */
export function asHandler(checks: readonly Check[], handlers: readonly Handler[]): Handler {
  return function guarded(request, reply) {
    const state = enter(request, reply)
    const run = (choice: number | Refusal): unknown => {
      const passed = typeof choice === 'number'
      const handler = passed || state.unavailable === undefined ? handlers[passed ? choice : checks.length] : undefined
      if (handler !== undefined) return handler.call(this, request, reply)
      const error = refuse(request, reply, state, passed ? UNAUTHORIZED : choice)
      if (error !== undefined) throw error
      return undefined
    }

    const choice = state.auth ? firstToPass(checks, state.auth, request) : UNAUTHORIZED
    if (!isPromise(choice)) return run(choice)
    return choice.then(chosen => {
      // A handler that returns nothing will send later. If a promise resolved to nothing, Fastify would send at once.
      const result = run(chosen)
      return result === undefined ? reply : result
    })
  }
}
