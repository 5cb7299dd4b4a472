import type { FastifyRequest } from 'fastify'
import type { Warn } from '../warn-once.js'

/**
 * @fastify/jwt puts a token's claims in `request.user`. The function that this makes has a request warn when that is
 * read and nothing has set it. It cannot throw, since apps and loggers test and assign that name for their own ends. It
 * is for requests with a valid token only, so `'user' in request` never becomes true of an anonymous one.
 */
export function userReadWarner(warnOnce: Warn): (request: FastifyRequest) => void {
  const unset: PropertyDescriptor = {
    configurable: true,
    get: () => warnOnce("request.user is not set by fastify-auth-suite. A token's claims are in request.auth.token"),
    set(value: unknown) {
      Object.defineProperty(this, 'user', { value, enumerable: true, writable: true, configurable: true })
    },
  }
  return request => {
    if (!('user' in request)) Object.defineProperty(request, 'user', unset)
  }
}
