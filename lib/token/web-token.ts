import type { Claims } from '../../types/token.js'
import { tokenPredicates } from '../guards/rules/known-functions.js'

/** What a verified token puts in `request.auth`. Extend it in `toAuth` to add to it and keep `requireScopes`. */
export class WebToken {
  /** The verified claims: this request's own copy. */
  readonly token: Claims
  // Keeps a session that merely has a `token` field from passing for one in the types.
  declare private readonly verified: true

  constructor(claims: Claims) {
    this.token = claims
  }
}

/**
 * Says whether `request.auth` came from a verified token. No session data can pass for one.
 *
 * @example
 * app.get('/whoami', { preHandler: guard(isWebToken) }, request => request.auth.token.sub)
 */
export function isWebToken(auth: unknown): auth is WebToken {
  return auth instanceof WebToken
}
tokenPredicates.add(isWebToken)
