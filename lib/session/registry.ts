import type { FastifyInstance } from 'fastify'
import { lineage, perApp } from '../auth/per-app.js'
import { errors } from '../reporting/errors.js'
import type { SessionSettings } from './settings.js'

interface Registration {
  readonly scope: object
  readonly settings: SessionSettings
}

/** Returns every registration of `session` in the app, in any scope. */
export const registrationsIn = perApp<Registration[]>('sessions', () => [])

/** Says whether two scopes share routes. */
const overlap = (one: object, other: object): boolean => lineage(one).includes(other) || lineage(other).includes(one)

/** Notes a registration. Throws if some routes would then have two sessions. */
export function registerSession(scope: FastifyInstance, settings: SessionSettings): void {
  const earlier = registrationsIn(scope)
  if (earlier.some(other => overlap(other.scope, scope))) {
    throw new errors.InvalidUse(
      'session is registered twice for the same routes. Register it once in the parent scope, ' +
        'or once in each of two sibling scopes',
    )
  }
  earlier.push({ scope, settings })
}
