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
