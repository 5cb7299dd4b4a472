import type { SessionRecord } from '../../../types/store.js'

/** Returns the next version of a record as an empty, expired one. Saving it ends the session: no secret opens it. */
export function tombstone(record: SessionRecord): SessionRecord {
  return {
    ...record,
    user: null,
    secretHash: '',
    retiredHashes: '',
    data: '{}',
    expiresAt: 0,
    version: record.version + 1,
  }
}

/**
 * Returns the tombstone for a caller that will destroy the record next. It expired long ago, but keeps its user and has a
 * minute to live in the store. So `destroy` still finds it, and can take it out of that user's index.
 */
export function tombstoneToDestroy(record: SessionRecord): SessionRecord {
  return { ...tombstone(record), user: record.user, updatedAt: 0, expiresAt: 60_000 }
}
