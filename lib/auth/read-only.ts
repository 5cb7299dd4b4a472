import type { FastifyRequest } from 'fastify'
import { errors } from '../reporting/errors.js'
import { placementsIn } from './placement.js'
import { AuthState, type ReadOnlyRun } from './state.js'

/**
 * Runs the mechanisms of a request's scope, outside Fastify's hooks, and resolves to what they found. It rejects if the
 * cross-site check refuses the request.
 */
export function authenticateReadOnly(request: FastifyRequest, run: ReadOnlyRun): Promise<AuthState> {
  const placements = placementsIn(request.server)
  const state = AuthState.startReading(request, run)
  return new Promise((resolve, reject) => {
    function runNext(error?: Error): void {
      const placement = placements.shift()
      if (error !== undefined) reject(error)
      else if (placement === undefined) resolve(state)
      else placement.hook(request, state.reply, runNext)
    }
    runNext(placements.length === 0 ? new errors.NoMechanism() : undefined)
  })
}
