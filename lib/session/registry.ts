import type { FastifyInstance } from 'fastify'
import { errors } from '../errors.js'
import type { Settings } from './settings.js'

interface Registration {
  readonly scope: object
  readonly settings: Settings
}

// By HTTP server, which all the scopes of one app share.
const registrations = new WeakMap<object, Registration[]>()

export function registrationsIn(app: { server: object }): Registration[] {
  return registrations.get(app.server) ?? []
}

/** A child scope inherits from its parent, whose hooks reach it in either order of registration. */
function overlap(one: object, other: object): boolean {
  const inherits = (child: object, parent: object) => Object.prototype.isPrototypeOf.call(parent, child)
  return one === other || inherits(one, other) || inherits(other, one)
}

export function registerSession(scope: FastifyInstance, settings: Settings): void {
  const earlier = registrationsIn(scope)
  if (earlier.some(other => overlap(other.scope, scope))) {
    throw new errors.InvalidUse(
      'session is registered twice for the same routes. Register it once in the parent scope, ' +
        'or once in each of two sibling scopes',
    )
  }
  registrations.set(scope.server, [...earlier, { scope, settings }])
}
