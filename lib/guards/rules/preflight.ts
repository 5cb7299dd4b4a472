import type { FastifyReply, FastifyRequest } from 'fastify'
import { headerLines } from '../../http/headers.js'
import { interceptNextSend } from '../../http/reply-patches.js'
import { unauthorized } from '../../reporting/errors.js'
import { progressOf } from './progress.js'

// A CORS preflight carries no credentials, and @fastify/cors may come after a scope-wide guard. So the guard lets
// it continue, but only as far as the CORS plugin: no handler runs, and no other answer is sent.

/** @fastify/cors has accepted the preflight, and set its headers. */
const isApproved = (request: FastifyRequest): boolean => Reflect.get(request, 'corsPreflightEnabled') === true

export const isPreflight = ({ method, headers }: Pick<FastifyRequest['raw'], 'method' | 'headers'>): boolean =>
  method === 'OPTIONS' && Boolean(headers.origin && headers['access-control-request-method'])

function corsIsStillToCome(request: FastifyRequest, reply: FastifyReply): boolean {
  return (
    request.server.hasPlugin('@fastify/cors') &&
    Reflect.get(request.routeOptions.config, 'cors') !== false &&
    !reply.hasHeader('access-control-allow-origin') &&
    !headerLines(reply, 'vary').some(line => /\borigin\b/i.test(line))
  )
}

/**
 * Handles a CORS preflight that a guard has refused: it answers it, or passes it on to the CORS plugin, and returns `true`.
 * It returns `false` for any other request, which the guard must then refuse.
 */
export function sparePreflight(request: FastifyRequest, reply: FastifyReply, next: () => void): boolean {
  if (!isPreflight(request)) return false
  if (isApproved(request)) {
    reply.code(204).send()
    return true
  }
  if (progressOf(request).preflight === 'too-late' || !corsIsStillToCome(request, reply)) return false
  progressOf(request).preflight = 'waiting-for-cors'
  interceptNextSend(reply, (payload, send) => {
    if (payload === undefined && isApproved(request)) return send(payload)
    reply.code(401)
    send(unauthorized('missing'))
  })
  next()
  return true
}

/**
 * Runs in `preHandler`, where a preflight that is waiting for CORS ends. Returns `true` if it has answered. Unless CORS
 * has approved the preflight, that 204 becomes a 401.
 */
export function preflightGate(request: FastifyRequest, reply: FastifyReply): boolean {
  if (request.method !== 'OPTIONS') return false
  const isWaiting = progressOf(request).preflight === 'waiting-for-cors'
  if (isWaiting) reply.code(204).send()
  else progressOf(request).preflight = 'too-late'
  return isWaiting
}
