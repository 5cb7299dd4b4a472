import type { FastifyBaseLogger } from 'fastify'
import { asError } from './errors.js'

const MOST_REMEMBERED = 1000

export type Warn = (warning: string) => void

/** Fastify's stand-in for a logger that is off has no level. */
export const isLogging = (log: FastifyBaseLogger): boolean => 'level' in log

/**
 * Makes a function that logs each warning only the first time. Warnings are about the app's code, so once is enough. With
 * the logger off, they are process warnings.
 */
export function onceLogger(log?: FastifyBaseLogger, level: 'warn' | 'error' = 'warn'): Warn {
  const given = new Set<string>()
  return warning => {
    if (given.has(warning)) return
    // A store's warnings may name sessions, and must not fill the memory.
    if (given.size >= MOST_REMEMBERED) given.clear()
    given.add(warning)
    if (log !== undefined && isLogging(log)) log[level](warning)
    else process.emitWarning(`fastify-auth-suite: ${warning}`)
  }
}

/** Logs an error that nobody else will see. With the logger off, it is a process warning. */
export function logFailure(log: FastifyBaseLogger | undefined, err: unknown, message: string): void {
  if (log !== undefined && isLogging(log)) log.error({ err }, message)
  else process.emitWarning(`fastify-auth-suite: ${message}: ${asError(err).message}`)
}
