import { createHmac, generateKeySync } from 'node:crypto'
import { LruMap } from 'toad-cache'
import type { Awaitable, Clock } from '../../types/time.js'
import { after } from '../awaitable.js'

const MOST_ENTRIES = 10_000

type Verify = (username: string, password: string) => Awaitable<unknown>

/** Remembers successes under an HMAC whose key lives only here, so the cache holds no password. */
export function rememberSuccesses(verify: Verify, lifeMs: number, now: Clock): Verify {
  const hmacKey = generateKeySync('hmac', { length: 256 })
  const validUntil = new LruMap<number>(MOST_ENTRIES)
  return (username, password) => {
    // A username holds no colon, so no two pairs join to the same text.
    const key = createHmac('sha256', hmacKey).update(`${username}:${password}`).digest('base64')
    const asked = now()
    if (asked < (validUntil.get(key) ?? -Infinity)) return true
    return after(verify(username, password), answer => {
      if (answer === true) validUntil.set(key, asked + lifeMs)
      return answer
    })
  }
}
