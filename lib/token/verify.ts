import { LruMap } from 'toad-cache'
import type { Awaitable, Clock } from '../../types/time.js'
import type { Claims } from '../../types/token.js'
import { after } from '../awaitable.js'
import { type ClaimRules, claimsFault, copyJson, timeFault } from './claims.js'
import { type KeySource, type Verifier, verifyWithAny } from './signature.js'

const LONGEST_TOKEN = 16 * 1024
const MOST_ENTRIES = 5000

interface Verified {
  readonly token: string
  readonly claims: Claims
  readonly set: readonly Verifier[]
}

/** Gives a token's claims, as a copy of the caller's own, or else the reason to refuse it. */
export function tokenVerifier(
  keys: KeySource,
  rules: ClaimRules,
  now: Clock,
): (token: string) => Awaitable<Claims | string> {
  const verified = new LruMap<Verified>(MOST_ENTRIES)

  return token => {
    if (token.length > LONGEST_TOKEN) return 'The token is too long'
    // The end of the signature is far quicker to look up than the whole token, which is still compared.
    const tail = token.slice(-22)
    const known = verified.get(tail)
    if (known?.token === token && keys.vouchesFor(known.set)) {
      return timeFault(known.claims, rules, now()) ?? copyJson(known.claims)
    }
    return after(keys.keysFor(token), ({ candidates, set }) => {
      const claims = verifyWithAny(candidates, token)
      if (claims === undefined) return 'The token is malformed, or not signed by a known key and algorithm'
      const fault = claimsFault(claims, rules) ?? timeFault(claims, rules, now())
      if (fault !== undefined) return fault
      verified.set(tail, { token, claims, set })
      return copyJson(claims)
    })
  }
}
