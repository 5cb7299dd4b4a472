import type { FastifyBaseLogger } from 'fastify'

/**
 * Wraps the callback of a timer, a listener or a promise that nobody awaits. What such a callback throws would end the
 * process, and other plugins change the request and response under us, so any of them can throw. It is logged instead.
 */
export function surviving<Args extends unknown[]>(
  log: FastifyBaseLogger,
  callback: (...args: Args) => unknown,
): (...args: Args) => void {
  return (...args) => {
    try {
      callback(...args)
    } catch (err) {
      log.error({ err }, 'fastify-auth-suite caught an error that would have ended the process')
    }
  }
}
