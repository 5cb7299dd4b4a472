import createError from '@fastify/error'
import type { UnauthorizedReason } from '../../types/auth.js'

// Refusals are everyday traffic and their stack says nothing, so none is captured.
const refusal = <Code extends string>(code: Code, message: string, status: number) =>
  createError<Code, number, string[]>(code, message, status, Error, false)
const fault = <Code extends string>(code: Code, message: string) => createError<Code, 500, string[]>(code, message, 500)

/** The package's coded errors. Messages reach clients, so none holds a secret or a backend's own words. */
export const errors = {
  Unauthorized: refusal('AUTH_UNAUTHORIZED', 'Authentication is required', 401),
  LoginTooOld: refusal('AUTH_LOGIN_TOO_OLD', 'Prove who you are again to do this', 401),
  Forbidden: refusal('AUTH_FORBIDDEN', 'You do not have the right to do this', 403),
  InsufficientScope: refusal('AUTH_INSUFFICIENT_SCOPE', 'The token needs the scope: %s', 403),
  CrossSite: refusal(
    'AUTH_CROSS_SITE',
    'Cross-site request refused. To admit its origin, list it in the option csrf.trustedOrigins',
    403,
  ),
  NotFound: refusal('AUTH_NOT_FOUND', 'Not found', 404),
  SessionEnded: refusal('AUTH_SESSION_ENDED', 'The session has ended or was replaced, so nothing was saved', 409),
  Unavailable: refusal('AUTH_UNAVAILABLE', 'Authentication is unavailable. Try again shortly', 503),
  InvalidOption: fault('AUTH_INVALID_OPTION', '%s: option "%s" %s'),
  InvalidUse: fault('AUTH_INVALID_USE', '%s'),
  NoMechanism: fault(
    'AUTH_NO_MECHANISM',
    'A guard ran with no mechanism before it. Register session, basicAuth, a token plugin or customAuth ' +
      "in the route's scope or a parent of it, ahead of any onRequest guard",
  ),
  UnstorableValue: fault(
    'AUTH_SESSION_UNSTORABLE',
    'Session field "%s" cannot be stored: it is %s. Use JSON values, Date, Map, Set, BigInt or bytes',
  ),
  SessionTooLarge: fault(
    'AUTH_SESSION_TOO_LARGE',
    'The session would take %s bytes, over the limit of %s. Store less, or raise the option maxSize',
  ),
  SessionTooLate: fault(
    'AUTH_SESSION_TOO_LATE',
    'This write needs a new cookie, but the headers have left. Await request.session.save() or login() before they do',
  ),
  CannotList: fault(
    'AUTH_STORE_CANNOT_LIST',
    "This session store cannot list a user's sessions. Use a store that has listByUser",
  ),
  InvalidPasswordHash: fault(
    'AUTH_INVALID_PASSWORD_HASH',
    'The stored hash is not a usable scrypt PHC string. Call verifyPassword(password, hash) with a hash from await hashPassword(). For bcrypt, argon2 or any other kind, pass the option legacy',
  ),
}

/** The `code` of an error raised by this package. */
export type AuthErrorCode = InstanceType<(typeof errors)[keyof typeof errors]>['code']

const REFUSALS = new Set<unknown>(
  Object.values(errors).flatMap(Type => (new Type().statusCode === 500 ? [] : Type.prototype)),
)

/**
 * Says whether an error is one of ours that is meant for the client: a 401, 403, 404, 409 or 503. Its code and its
 * message are safe to send. It is never true of a 500, or of another package's error.
 *
 * @example
 * socket.send(isRefusal(error) ? error.code : 'INTERNAL_SERVER_ERROR')
 */
export function isRefusal(error: unknown): error is Error & { code: AuthErrorCode; statusCode: number } {
  // With @fastify/error, `instanceof` is also true of any other package's error that has the same code.
  return error instanceof Error && REFUSALS.has(Object.getPrototypeOf(error))
}

/** The user is known, and lacks this one right. Other credentials, or another try, would not help. */
export const isLostRight = (error: unknown): error is Error & { code: AuthErrorCode } =>
  isRefusal(error) && (error.statusCode === 403 || error.statusCode === 404)

/** A 401, with the reason for the app's error handler. */
export function unauthorized(reason: UnauthorizedReason, detail?: string): Error {
  const error = Object.assign(new errors.Unauthorized(), { reason })
  if (detail !== undefined) error.message = detail
  return error
}

/** A 503 whose cause loggers find, but an error handler that serialises the whole error does not. */
export function unavailable(cause: unknown): Error {
  if (cause instanceof errors.Unavailable) return cause
  return Object.defineProperty(new errors.Unavailable(), 'cause', { value: cause })
}

/** Fastify reads a falsy error as "go on", so whatever was thrown has to become a real one. */
export function asError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error('A callback threw something that is no Error', { cause: thrown })
}
