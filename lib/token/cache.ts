import type { Claims } from '../../types/token.js'
import { overheadOf } from '../values/heap-size.js'
import { ownCopy } from '../values/own-copy.js'
import { SizedCache } from '../values/sized-cache.js'
import type { VerificationKey } from './signature.js'

const MOST_ENTRIES = 5000
const MOST_KEY = 2 ** 30 - 1
/** A key that no other token has, such as the id of a user's project, costs V8 a hidden class. */
const BYTES_PER_KEY = 96

/** A token that has passed, and the set of keys that it passed under. */
interface Verified {
  readonly token: string
  readonly claims: Claims
  readonly set: readonly VerificationKey[]
  readonly bytes: number
}

/**
 * Returns a small integer made of the signature's end, which is far quicker to look up than any text. The whole token is
 * still compared, so two tokens with one key only take each other's place.
 */
function keyOf(token: string): number {
  let key = 0
  for (let at = Math.max(0, token.length - 8); at < token.length; at++)
    key = (key * 131 + token.charCodeAt(at)) & MOST_KEY
  return key
}

/** Keeps the most recently used tokens, up to a count and up to a budget in bytes. */
export class TokenCache {
  readonly #entries = new SizedCache<number, Verified>(MOST_ENTRIES)

  get(token: string): Verified | undefined {
    const known = this.#entries.get(keyOf(token))
    return known?.token === token ? known : undefined
  }

  add(given: string, claims: Claims, set: readonly VerificationKey[]): void {
    const token = ownCopy(given)
    // The claims have three characters for four of the token's, and each may take two bytes.
    const bytes = 512 + Math.ceil(2.5 * token.length) + overheadOf(claims, BYTES_PER_KEY)
    this.#entries.set(keyOf(token), { token, claims, set, bytes })
  }
}
