import { randomFillSync } from 'node:crypto'

// Each call for random bytes has a high fixed cost, so they are fetched in bulk, as Node's own `randomUUID` does.
const pool = Buffer.alloc(3072)
let used = pool.length

/** Returns this many random bytes, in base64url. */
export function randomText(bytes: number): string {
  if (used + bytes > pool.length) {
    randomFillSync(pool)
    used = 0
  }
  return pool.toString('base64url', used, (used += bytes))
}
