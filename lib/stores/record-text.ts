import type { SessionRecord } from '../../types/store.js'

// A record at rest is one JSON document, with the app's data last and unescaped, so that it stays readable. JSON
// escapes NUL and lone surrogates, which databases would refuse or alter.

const DATA = ',"data":'

/** How every record's text starts, up to and including its version. */
export const versionPrefix = (format: number, version: number): string => `{"format":${format},"version":${version},`

/** What follows the version: the two fields that an index by user depends on. */
export const indexedPart = ({ user, expiresAt }: SessionRecord): string =>
  `"user":${JSON.stringify(user)},"expiresAt":${expiresAt},`

export function recordToText(record: SessionRecord): string {
  const { format, version, id, name, secretHash, retiredHashes, retiredAt, startedAt, updatedAt, expiration } = record
  const rest = JSON.stringify({ id, name, secretHash, retiredHashes, retiredAt, startedAt, updatedAt, expiration })
  return `${versionPrefix(format, version)}${indexedPart(record)}${rest.slice(1, -1)}${DATA}${record.data}}`
}

/** Damaged text gives a record with only its id, which the session logs as unreadable. A throw would be a 503 for good. */
export function recordFromText(id: string, text: string): SessionRecord {
  try {
    // No string can hold this mark, since its quotes would be escaped.
    const split = text.indexOf(DATA)
    const record = JSON.parse(`${text.slice(0, split)}}`) as { id: unknown; data: string }
    record.data = text.slice(split + DATA.length, -1)
    if (split !== -1 && record.id === id) return record as SessionRecord
  } catch {
    // Handled as any other damage.
  }
  return { id } as SessionRecord
}

/** A user id as a column or key holds it: a JSON string without its quotes. */
export const escapeUser = (user: string): string => JSON.stringify(user).slice(1, -1)
