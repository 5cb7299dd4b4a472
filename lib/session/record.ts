import type { SessionRecord } from '../../types/store.js'
import { isObject } from '../options.js'

export const FORMAT = 1
const GRACE = 30_000
const DEFAULT_MAX_LIFETIME = 30 * 86_400_000

export interface Limits {
  readonly expiration: number
  readonly maxLifetime: number | undefined
}

type Timed = Pick<SessionRecord, 'startedAt' | 'expiration'>

export function isReadable(value: unknown): value is SessionRecord {
  return (
    isObject(value) &&
    value.format === FORMAT &&
    typeof value.id === 'string' &&
    typeof value.name === 'string' &&
    typeof value.secretHash === 'string' &&
    typeof value.retiredHashes === 'string' &&
    typeof value.data === 'string' &&
    (value.user === null || typeof value.user === 'string') &&
    (value.expiration === null || Number.isFinite(value.expiration)) &&
    Number.isSafeInteger(value.version) &&
    Number.isFinite(value.retiredAt) &&
    Number.isFinite(value.startedAt) &&
    Number.isFinite(value.updatedAt) &&
    Number.isFinite(value.expiresAt)
  )
}

/** When a session that is used at this time would end. */
export function expiryFrom(time: number, record: Timed, limits: Limits): number {
  const idle = record.expiration ?? limits.expiration
  return Math.min(time + idle, record.startedAt + (limits.maxLifetime ?? Math.max(DEFAULT_MAX_LIFETIME, idle)))
}

/** Today's limits count too, so that shortening one takes effect on sessions that already exist. */
export function endOf(record: SessionRecord, limits: Limits): number {
  return Math.min(record.expiresAt, expiryFrom(record.updatedAt, record, limits))
}

/** As of the record's last write. A length of time, so that no other clock need agree with the app's. */
export function timeToLive(record: SessionRecord): number {
  return Math.max(1, record.expiresAt - record.updatedAt)
}

export function isLive(record: SessionRecord, limits: Limits, now: number): boolean {
  return now < endOf(record, limits)
}

export function isRenewalDue(record: SessionRecord, limits: Limits, now: number): boolean {
  return expiryFrom(now, record, limits) - endOf(record, limits) >= (record.expiration ?? limits.expiration) / 30
}

/** The hashes of the secrets that were replaced a moment ago. */
export function retiredHashes(record: SessionRecord, now: number): string[] {
  return record.retiredHashes !== '' && now < record.retiredAt + GRACE ? record.retiredHashes.split(' ') : []
}
