import { LruMap } from 'toad-cache'
import type { Claims } from '../../types/token.js'
import { cacheBudget, overheadOf } from '../values/heap-size.js'
import { ownCopy } from '../values/own-copy.js'
import type { VerificationKey } from './signature.js'

const MOST_ENTRIES = 5000
/** A key that no other token has, such as the id of a user's project, costs V8 a hidden class. */
const BYTES_PER_KEY = 96

/** A token that has passed, and the set of keys that it passed under. */
interface Verified {
  readonly token: string
  readonly claims: Claims
  readonly set: readonly VerificationKey[]
  readonly bytes: number
}

/** The end of the signature is far quicker to look up than the whole token, which is still compared. */
const keyOf = (token: string): string => token.slice(-22)

/** Keeps the most recently used tokens, up to a count and up to a budget in bytes. */
export class TokenCache {
  readonly #entries = new LruMap<Verified>(MOST_ENTRIES)
  readonly #budget = cacheBudget()
  #bytes = 0

  get(token: string): Verified | undefined {
    const known = this.#entries.get(keyOf(token))
    return known?.token === token ? known : undefined
  }

  add(given: string, claims: Claims, set: readonly VerificationKey[]): void {
    const [entries, token] = [this.#entries, ownCopy(given)]
    const key = keyOf(token)
    // The claims have three characters for four of the token's, and each may take two bytes.
    const bytes = 512 + Math.ceil(2.5 * token.length) + overheadOf(claims, BYTES_PER_KEY)
    this.#bytes += bytes - (entries.get(key)?.bytes ?? 0)
    entries.delete(key)
    while (entries.size >= MOST_ENTRIES || (entries.size > 0 && this.#bytes > this.#budget)) {
      this.#bytes -= (entries.first as { value: Verified }).value.bytes
      entries.evict()
    }
    entries.set(key, { token, claims, set, bytes })
  }
}
