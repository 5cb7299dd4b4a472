import type { FastifyReply, FastifyRequest } from 'fastify'
import { announceFailure, announceRefusal } from '../../reporting/audit.js'
import { AuthState } from '../../auth/state.js'
import { addChallenge } from '../../http/auth-headers.js'
import { loginLocation } from '../../http/navigation.js'
import { progressOf } from './progress.js'
import type { Refusal, Rule } from './rule.js'

// Turns a guard's refusal into a response. The status and challenge go on the reply and not only on the error, since an
// app's error handler may ignore the error's own.

export const kLoginPage = Symbol('fastify-auth-suite.loginPage')

/** The errors that `require` has thrown. The app may catch one, so the reply is left alone until it reaches Fastify. */
const thrown = new WeakMap<object, Refusal>()

function errorFor(request: FastifyRequest, state: AuthState, rule: Rule, refusal: Refusal): Error {
  request.log.info({ guard: rule.name }, 'a guard refused the request')
  const scopes = rule.alternatives.find(each => each?.length)
  if (scopes !== undefined) progressOf(request).neededScopes = scopes
  const error = state.unavailable ?? refusal.error(state)
  progressOf(request).refused = { rule, error }
  announceRefusal(error, state, rule.name)
  return error
}

/** Prepares the reply for the error. Returns the login page's address if the browser is to be sent there instead. */
function prepare(request: FastifyRequest, reply: FastifyReply, state: AuthState, refusal: Refusal): string | undefined {
  if (state.unavailable !== undefined) return void reply.code(503)
  reply.code(refusal.status)
  if (refusal.challenge !== undefined) addChallenge(reply, refusal.challenge)
  const loginPage = refusal.status === 401 ? (Reflect.get(request.server, kLoginPage) as string | undefined) : undefined
  return loginPage === undefined ? undefined : loginLocation(loginPage, request, refusal.asksToConfirm === true)
}

/** Returns the error to raise, or nothing once it has redirected to the login page. */
export function refuse(request: FastifyRequest, state: AuthState, rule: Rule, refusal: Refusal): Error | undefined {
  const error = errorFor(request, state, rule, refusal)
  const location = prepare(request, state.reply, state, refusal)
  if (location === undefined) return error
  progressOf(request).isSentToLogin = true
  return void state.reply.redirect(location, 303)
}

/** Returns the error for `require` to throw. */
export function refusalToThrow(request: FastifyRequest, state: AuthState, rule: Rule, refusal: Refusal): Error {
  const error = errorFor(request, state, rule, refusal)
  thrown.set(error, refusal)
  return error
}

/** An `onError` hook. It treats an uncaught error of `require` as the guard's hook would have. */
export function answerThrownRefusal(
  request: FastifyRequest,
  reply: FastifyReply,
  error: Error,
  done: () => void,
): void {
  progressOf(request).hasFailed = true
  const [state, refusal] = [AuthState.of(request), thrown.get(error)]
  const location = state && refusal && prepare(request, reply, state, refusal)
  if (location !== undefined) progressOf(request).redirect = location
  // A handler's own call, such as `verifyPassword`, may have failed.
  announceFailure(error, state)
  done()
}

/** An `onSend` hook. `onError` may not send, so the redirect for such an error is made here. */
export function redirectThrownRefusal(
  request: FastifyRequest,
  reply: FastifyReply,
  payload: unknown,
  done: (error: null, payload: unknown) => void,
): void {
  const location = reply.statusCode === 401 ? progressOf(request).redirect : undefined
  if (location === undefined) return done(null, payload)
  reply.code(303).header('location', location).removeHeader('content-type')
  done(null, '')
}
