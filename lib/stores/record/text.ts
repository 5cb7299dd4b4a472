import type { SessionRecord } from '../../../types/store.js'

// A record at rest is one JSON document, with the app's data last and unescaped, so that it stays readable. JSON
// escapes NUL and lone surrogates, which databases would refuse or alter.

// The layout is fixed, and a pattern reads it several times faster than JSON.parse does.
const LAYOUT = new RegExp(
  String.raw`^\{"format":(\d+),"version":(\d+),"user":(?:null|"([^"\\]*(?:\\.[^"\\]*)*)"),"expiresAt":(-?\d+),` +
    String.raw`"id":"([^"]*)","name":"([^"]*)","secretHash":"([^"]*)","retiredHashes":"([^"]*)","retiredAt":(-?\d+),` +
    String.raw`"startedAt":(-?\d+),"updatedAt":(-?\d+),"expiration":(?:null|(\d+)),"data":`,
)

/** How every record's text starts, up to and including its version. */
export const versionPrefix = (format: number, version: number): string => `{"format":${format},"version":${version},`

/** What follows the version: the two fields that an index by user depends on. */
export const indexedPart = ({ user, expiresAt }: SessionRecord): string =>
  `"user":${JSON.stringify(user)},"expiresAt":${expiresAt},`

/** Only the user needs escaping: ids and hashes are base64url, and a cookie's name is an HTTP token. */
export function recordToText(record: SessionRecord): string {
  const { id, name, secretHash, retiredHashes, retiredAt, startedAt, updatedAt, expiration, data } = record
  return (
    `${versionPrefix(record.format, record.version)}${indexedPart(record)}"id":"${id}","name":"${name}",` +
    `"secretHash":"${secretHash}","retiredHashes":"${retiredHashes}","retiredAt":${retiredAt},` +
    `"startedAt":${startedAt},"updatedAt":${updatedAt},"expiration":${expiration ?? 'null'},"data":${data}}`
  )
}

function unescapeUser(text: string): string | undefined {
  try {
    return text.includes('\\') ? (JSON.parse(`"${text}"`) as string) : text
  } catch {
    return undefined
  }
}

/** For damaged text it returns an incomplete record, which the session logs as unreadable. A throw would be a 503 for good. */
export function recordFromText(id: string, text: string): SessionRecord {
  const found = LAYOUT.exec(text)
  if (found?.[5] !== id) return { id } as SessionRecord
  return {
    format: Number(found[1]),
    version: Number(found[2]),
    user: found[3] === undefined ? null : unescapeUser(found[3]),
    expiresAt: Number(found[4]),
    id,
    name: found[6],
    secretHash: found[7],
    retiredHashes: found[8],
    retiredAt: Number(found[9]),
    startedAt: Number(found[10]),
    updatedAt: Number(found[11]),
    expiration: found[12] === undefined ? null : Number(found[12]),
    data: text.slice(found[0].length, -1),
  } as SessionRecord
}

/** A user id as a column or key holds it: a JSON string without its quotes. */
export const escapeUser = (user: string): string => JSON.stringify(user).slice(1, -1)
