import type { Claims } from '../../types/token.js'

export interface ClaimRules {
  readonly issuers: readonly string[] | undefined
  readonly audiences: readonly string[] | undefined
  readonly required: readonly string[]
  readonly toleranceMs: number
}

const isText = (value: unknown): boolean => value === undefined || typeof value === 'string'
const isTime = (value: unknown): boolean => value === undefined || Number.isFinite(value)

/** Gives the reason to refuse these claims, apart from their times. It also checks the types that `Claims` promises. */
export function claimsFault(claims: Claims, { issuers, audiences, required }: ClaimRules): string | undefined {
  const { iss, aud } = claims
  const named = Array.isArray(aud) ? aud : [aud]
  const wellTyped =
    isText(iss) &&
    isText(claims.sub) &&
    isText(claims.jti) &&
    named.every(isText) &&
    isTime(claims.exp) &&
    isTime(claims.nbf) &&
    isTime(claims.iat)
  if (!wellTyped) return 'A registered claim has the wrong type'
  if (issuers?.some(issuer => issuer === iss) === false) return 'The token is from another issuer'
  if (audiences?.some(audience => named.includes(audience)) === false) return 'The token is for another audience'
  if (required.some(name => !Object.hasOwn(claims, name) || claims[name] === null)) return 'A required claim is missing'
  return undefined
}

export function timeFault({ exp, nbf }: Claims, { toleranceMs }: ClaimRules, now: number): string | undefined {
  if (exp !== undefined && !(now < exp * 1000 + toleranceMs)) return 'The token has expired'
  if (nbf !== undefined && !(now >= nbf * 1000 - toleranceMs)) return 'The token is not valid yet'
  return undefined
}

/** A deep copy of parsed JSON, many times faster than `structuredClone`. */
export function copyJson<Value>(value: Value): Value {
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return value.map(copyJson) as Value
  const copy = { ...value }
  for (const key in copy) if (typeof copy[key] === 'object') copy[key] = copyJson(copy[key])
  return copy
}
