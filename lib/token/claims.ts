import type { UnauthorizedReason } from '../../types/auth.js'
import type { Claims } from '../../types/token.js'

/** Why a token is refused. The description goes into the challenge, so it never quotes the token. */
export class TokenRefusal {
  readonly description: string
  readonly reason: UnauthorizedReason
  /** One of the app's callbacks has refused a token that is otherwise valid. No other registration may accept it. */
  readonly isFinal: boolean

  constructor(description: string, reason: UnauthorizedReason = 'invalid', isFinal = false) {
    this.isFinal = isFinal
    this.description = description
    this.reason = reason
  }
}

export const OTHER_ISSUER = new TokenRefusal('The token is from another issuer (iss)')
const OTHER_AUDIENCE = new TokenRefusal('The token is for another audience (aud)')
const EXPIRED = new TokenRefusal('The token has expired', 'expired')
const TOO_EARLY = new TokenRefusal('The token is not valid yet')

export interface ClaimRules {
  readonly issuers: readonly string[] | undefined
  readonly audiences: readonly string[] | undefined
  readonly required: readonly string[]
  readonly toleranceMs: number
}

const isText = (value: unknown): boolean => value === undefined || typeof value === 'string'
const isTime = (value: unknown): boolean => value === undefined || Number.isFinite(value)

const MAY_BE_NULL = ['iss', 'sub', 'aud', 'iat', 'jti']

/**
 * Some libraries, such as devise-jwt, write `null` for a claim that has no value. A null `exp` or `nbf` stays, and is
 * refused: JSON writes NaN as null, so it may be a limit that its issuer miscalculated.
 */
export function dropNulls(claims: Record<string, unknown>): void {
  for (const name in claims)
    if (claims[name] === null && MAY_BE_NULL.includes(name)) Reflect.deleteProperty(claims, name)
}

/** Other libraries sign a row's numeric id as it is. An integer too large to be exact stays, and is refused. */
export function idsToText(claims: Record<string, unknown>): void {
  if (Number.isSafeInteger(claims.sub)) claims.sub = String(claims.sub)
  if (Number.isSafeInteger(claims.jti)) claims.jti = String(claims.jti)
}

/** Names a registered claim that lacks the type that `Claims` promises, if there is one (RFC 7519, 4.1). */
export function mistypedClaim({ iss, sub, jti, aud, exp, nbf, iat }: Claims): string | undefined {
  if (!isText(iss)) return 'iss'
  if (!isText(sub)) return 'sub'
  if (!isText(jti)) return 'jti'
  if (!(Array.isArray(aud) ? aud.every(isText) : isText(aud))) return 'aud'
  if (!isTime(exp)) return 'exp'
  if (!isTime(nbf)) return 'nbf'
  return isTime(iat) ? undefined : 'iat'
}

/** Returns the reason to refuse these claims, apart from their times. */
export function claimsFault(claims: Claims, { issuers, audiences, required }: ClaimRules): TokenRefusal | undefined {
  const mistyped = mistypedClaim(claims)
  if (mistyped !== undefined) return new TokenRefusal(`A registered claim has the wrong type: ${mistyped}`)
  const named = Array.isArray(claims.aud) ? claims.aud : [claims.aud]
  if (issuers?.some(issuer => issuer === claims.iss) === false) return OTHER_ISSUER
  if (audiences?.some(audience => named.includes(audience)) === false) return OTHER_AUDIENCE
  const missing = required.find(name => !Object.hasOwn(claims, name) || claims[name] === null)
  // A header can hold only ASCII.
  return missing === undefined
    ? undefined
    : new TokenRefusal(`A required claim is missing: ${missing.replace(/[^ -~]/g, '?')}`)
}

export function timeFault({ exp, nbf }: Claims, { toleranceMs }: ClaimRules, now: number): TokenRefusal | undefined {
  if (exp !== undefined && !(now < exp * 1000 + toleranceMs)) return EXPIRED
  if (nbf !== undefined && !(now >= nbf * 1000 - toleranceMs)) return TOO_EARLY
  return undefined
}
