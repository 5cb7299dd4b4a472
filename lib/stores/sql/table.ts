import { setTimeout } from 'node:timers/promises'
import type { SessionRecord } from '../../../types/store.js'
import type { Awaitable } from '../../../types/time.js'
import type { Options } from '../../options/options.js'
import { escapeUser, recordFromText, recordToText } from '../record/text.js'

// What the SQLite and PostgreSQL tables have in common.

export const CLEAR_BATCH = 1000

export const quoteName = (name: string): string => `"${name.replaceAll('"', '""')}"`

/** Short enough for the indexes' names to fit PostgreSQL's 63 bytes, beyond which names are cut silently. */
export function tableOf(options: Options<{ table?: string | undefined }>): string {
  const table = options.text('table', /^[^\0]+$/) ?? 'auth_sessions'
  return Buffer.byteLength(table) <= 50 ? table : options.fail('table', 'must have at most 50 bytes')
}

/** In the order id, version, user_id, expires_at, record. */
export function toColumns(record: SessionRecord): [string, number, string | null, number, string] {
  const user = record.user === null ? null : escapeUser(record.user)
  return [record.id, record.version, user, record.expiresAt, recordToText(record)]
}

export function fromRow(row: unknown): SessionRecord {
  const { id, record } = row as { id: string; record: string }
  return recordFromText(id, record)
}

/** The error for a statement that the database accepted, and yet did not carry out. */
export const skipped = (statement: string): Error =>
  new Error(
    `A trigger or a row-level policy skipped the ${statement} of a session. It must let the store's writes through`,
  )

/** What an attempt returns if it met a lock. It has changed nothing, so it is safe to run again. */
export const LOCKED = Symbol('locked')

/** Repeats an attempt that met a lock, at growing intervals, so that the wait holds no connection and no thread. */
export async function retryWhileLocked<Result>(
  attempt: () => Awaitable<Result | typeof LOCKED>,
  longestWait: number,
  what: string,
  longestPause = 40,
): Promise<Result> {
  const start = performance.now()
  for (let waited = 0; waited < longestWait; waited = performance.now() - start) {
    // The pauses differ a little, so that two processes do not keep meeting each other.
    await setTimeout(1 + Math.min(2 * waited, longestPause) * (0.75 + Math.random() / 2))
    const result = await attempt()
    if (result !== LOCKED) return result
  }
  throw new Error(`${what} stayed locked for ${longestWait} ms`)
}
