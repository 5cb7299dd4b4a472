import type { FastifyReply, FastifyRequest } from 'fastify'
import { AuthState } from '../auth-state.js'
import { headerLines } from '../http/headers.js'

// A CORS preflight carries no credentials, and @fastify/cors may come after a scope-wide guard. So the guard's refusal
// is put off, and a gate ahead of the handler enforces it if the CORS plugin has not answered by then.

/** The catch-all route of @fastify/cors, which serves nothing. */
function isCorsRoute(request: FastifyRequest): boolean {
  const { method, url } = request.routeOptions
  return method === 'OPTIONS' && url === '*'
}

export function mayDeferRefusal(request: FastifyRequest, reply: FastifyReply, state: AuthState): boolean {
  const { method, headers } = request
  if (method !== 'OPTIONS' || !headers.origin || !headers['access-control-request-method']) return false
  if (!request.server.hasPlugin('@fastify/cors')) return false
  if (isCorsRoute(request)) return true
  const corsHasDeclined =
    Reflect.get(request.routeOptions.config, 'cors') === false ||
    headerLines(reply, 'vary').some(line => /\borigin\b/i.test(line))
  return !state.pastGate && !corsHasDeclined
}

export function preflightGate(request: FastifyRequest, reply: FastifyReply, done: (error?: Error) => void): void {
  const state = AuthState.of(request)
  if (state !== undefined) state.pastGate = true
  if (state?.deferredRefusal === undefined || isCorsRoute(request)) return done()
  reply.code(401)
  done(state.deferredRefusal)
}
