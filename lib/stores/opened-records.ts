import type { SessionRecord } from '../../types/store.js'
import { ownCopy } from '../values/own-copy.js'
import { SizedCache } from '../values/sized-cache.js'

interface Opened {
  readonly sealed: SessionRecord
  readonly data: string
  readonly bytes: number
}

/** It lists each field, so that the compiler asks for one that is added later. */
function ownCopyOf(record: SessionRecord): SessionRecord {
  return {
    format: record.format,
    version: record.version,
    user: record.user && ownCopy(record.user),
    expiresAt: record.expiresAt,
    id: ownCopy(record.id),
    name: ownCopy(record.name),
    secretHash: ownCopy(record.secretHash),
    retiredHashes: ownCopy(record.retiredHashes),
    retiredAt: record.retiredAt,
    startedAt: record.startedAt,
    updatedAt: record.updatedAt,
    expiration: record.expiration,
    data: ownCopy(record.data),
  }
}

/**
 * Remembers what recent sealed records hold, since opening one costs a key derivation and a decryption. It decides
 * nothing: the store is asked every time, and an entry is used only for a record that is the same in every field.
 */
export class OpenedRecords {
  readonly #entries = new SizedCache<string, Opened>()

  /** Takes a record that was just sealed or opened, and its plain data. */
  keep(record: SessionRecord, data: string): void {
    const sealed = ownCopyOf(record)
    const { user, name, retiredHashes } = sealed
    const characters = (user?.length ?? 0) + name.length + retiredHashes.length + sealed.data.length + data.length
    // Each character may take two bytes.
    this.#entries.set(sealed.id, { sealed, data, bytes: 1024 + 2 * characters })
  }

  /** Returns the plain data of a sealed record, if this very record was kept. */
  dataOf(record: SessionRecord): string | undefined {
    const known = this.#entries.get(record.id)
    if (known === undefined) return undefined
    let field: keyof SessionRecord
    for (field in known.sealed) if (known.sealed[field] !== record[field]) return undefined
    return known.data
  }
}
