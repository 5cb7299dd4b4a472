import type { SessionRecord } from '../../../types/store.js'
import { isObject } from '../../options/options.js'

/** The layout of the records that this release writes. */
export const FORMAT = 1

/** Says whether a value has the form of a session's id. */
export const isSessionId = (id: unknown): id is string => typeof id === 'string' && /^[\w-]{22}$/.test(id)

/** Says whether what a store returned is a whole record, of a format that this release reads. */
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
