import type { Guard } from '../../types/guard.js'
import { errors } from '../reporting/errors.js'
import { UNAUTHORIZED } from '../guards/rules/check.js'
import { guardFrom } from '../guards/guard.js'
import { simpleRule } from '../guards/rules/compose.js'
import type { Check, Refusal } from '../guards/rules/rule.js'
import { formatChallenge } from '../http/auth-headers.js'
import { isWebToken, type WebToken } from './web-token.js'

// RFC 6749, 3.3.
export const SCOPE = /^[\x21\x23-\x5b\x5d-\x7e]+$/

function grants(claim: unknown, scope: string): boolean {
  return (typeof claim === 'string' ? claim.split(' ') : Array.isArray(claim) ? claim : []).includes(scope)
}

/**
 * Makes a guard for a token that has all these scopes, in its `scope` or `scp` claim. Without one, the answer is 403
 * `insufficient_scope`.
 *
 * @example
 * app.post('/notes', { preHandler: requireScopes('notes:write') }, request => addNote(request.auth.token.sub))
 */
export function requireScopes(...scopes: [string, ...string[]]): Guard<WebToken> {
  if (scopes.length === 0 || !scopes.every(scope => typeof scope === 'string' && SCOPE.test(scope))) {
    throw new errors.InvalidUse("requireScopes() takes one argument for each scope, such as ('read', 'write')")
  }
  const refusal: Refusal = {
    status: 403,
    error: () => new errors.InsufficientScope(scopes.join(' ')),
    challenge: formatChallenge('Bearer', { error: 'insufficient_scope', scope: scopes.join(' ') }),
  }
  const check: Check = auth => {
    if (!isWebToken(auth)) return UNAUTHORIZED
    const { scope, scp } = auth.token
    return scopes.every(each => grants(scope, each) || grants(scp, each)) ? undefined : refusal
  }
  return guardFrom(simpleRule(`requireScopes(${scopes.join(', ')})`, check, scopes))
}
