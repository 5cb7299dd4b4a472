import type { FastifyRequest } from 'fastify'
import type { UnauthorizedReason } from './auth.js'

/** Who an event is about. Each field is there only if it is known. */
export interface EventSubject {
  /** The session's user, as `identify` names them, or else a verified token's `sub`. */
  readonly user?: string | undefined
  /** The session's public id, as in `request.session.id`. It opens nothing. */
  readonly sessionId?: string | undefined
  /** Its headers hold credentials, so pick the fields that you need and do not store it whole. */
  readonly request?: FastifyRequest | undefined
}

export interface RequestSubject extends EventSubject {
  readonly request: FastifyRequest
}

interface SessionSubject extends EventSubject {
  readonly user: string
  readonly sessionId: string
}

/** A session has gained a user, or its user has proved again who they are. */
interface LoginEvent extends SessionSubject {
  readonly type: 'login'
  readonly by: 'login' | 'assignment' | 'confirm'
  readonly request: FastifyRequest
}

/** A session has lost its user through its own request. */
interface LogoutEvent extends SessionSubject {
  readonly type: 'logout'
  readonly request: FastifyRequest
}

/** `app.sessions` or `toAuth` has ended a session. */
interface RevokeEvent extends SessionSubject {
  readonly type: 'revoke'
  readonly by: 'sessions' | 'toAuth'
}

/** A guard or the cross-site check has refused a request. */
export interface RefusedEvent extends EventSubject {
  readonly type: 'refused'
  readonly code:
    | 'AUTH_UNAUTHORIZED'
    | 'AUTH_LOGIN_TOO_OLD'
    | 'AUTH_FORBIDDEN'
    | 'AUTH_NOT_FOUND'
    | 'AUTH_INSUFFICIENT_SCOPE'
    | 'AUTH_CROSS_SITE'
    | 'AUTH_UNAVAILABLE'
  /** Only a 401 has one. */
  readonly reason: UnauthorizedReason | undefined
  /** The guard's name. The cross-site check has none. */
  readonly guard: string | undefined
  readonly request: FastifyRequest
}

/** A store, a key server or a callback has failed. The log has the cause, which may quote a secret. */
interface UnavailableEvent extends EventSubject {
  readonly type: 'unavailable'
}

/** A change to the session was not stored, though the response did not fail. */
interface WriteDroppedEvent extends EventSubject {
  readonly type: 'write-dropped'
  readonly request: FastifyRequest
}

/**
 * What the diagnostics channel `fastify-auth-suite` carries. It narrows by `type`.
 *
 * @example
 * subscribe('fastify-auth-suite', event => audit.write(event as AuthEvent))
 */
export type AuthEvent = LoginEvent | LogoutEvent | RevokeEvent | RefusedEvent | UnavailableEvent | WriteDroppedEvent
