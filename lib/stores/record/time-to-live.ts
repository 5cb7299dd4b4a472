import type { SessionRecord } from '../../../types/store.js'

/**
 * Returns the milliseconds that a record had left when it was written. Stores and browsers get this in place of a time
 * of expiry, so that their clocks need not agree with the app's.
 */
export function timeToLive(record: SessionRecord): number {
  return Math.max(1, record.expiresAt - record.updatedAt)
}
