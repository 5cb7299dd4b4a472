import { createCipheriv, createDecipheriv, createHmac } from 'node:crypto'
import type { SessionRecord } from '../../types/store.js'
import { randomText } from '../values/random-text.js'

// The sealed text, which docs/formats.md specifies. It is a stored format, so nothing here may change.

const START = '"sealed1.'
const INFO = 'fastify-auth-suite sealed1'
const [SALT_BYTES, SALT_LENGTH, NONCE_BYTES, TAG_BYTES] = [24, 32, 12, 16]
const GCM = { authTagLength: TAG_BYTES }
const [FIRST_BLOCK, SECOND_BLOCK] = [Buffer.from(`${INFO}\x01`), Buffer.from(`${INFO}\x02`)]

/**
 * GCM allows only 2^32 random nonces under one key. So each write derives a key and a nonce of its own from a salt. They
 * are the 44 bytes of `hkdfSync('sha256', key, salt, INFO, 44)`. A busy server pays less for the three HMACs that those
 * consist of (RFC 5869, 2.2 and 2.3) than for that call.
 */
export function derive(key: Uint8Array, salt: string): [key: Buffer, nonce: Buffer] {
  const extracted = createHmac('sha256', salt).update(key).digest()
  const first = createHmac('sha256', extracted).update(FIRST_BLOCK).digest()
  const second = createHmac('sha256', extracted).update(first).update(SECOND_BLOCK).digest()
  return [first, second.subarray(0, NONCE_BYTES)]
}

/** Every field but the data, as one text that no other set of values has. */
function authenticatedPart(record: SessionRecord): Buffer {
  const { format, version, user, expiresAt, id, name, secretHash, retiredHashes, retiredAt } = record
  const times = [retiredAt, record.startedAt, record.updatedAt, record.expiration]
  return Buffer.from(JSON.stringify([format, version, user, expiresAt, id, name, secretHash, retiredHashes, ...times]))
}

/** The text is a JSON string, since a store may place a record's data inside a JSON document. */
const textOf = (salt: string, sealed: Buffer): string => `${START}${salt}.${sealed.toString('base64url')}"`

/** Returns the text that stands in place of the record's data. */
export function seal(record: SessionRecord, key: Uint8Array): string {
  const salt = randomText(SALT_BYTES)
  const cipher = createCipheriv('aes-256-gcm', ...derive(key, salt), GCM).setAAD(authenticatedPart(record))
  return textOf(salt, Buffer.concat([cipher.update(record.data, 'utf8'), cipher.final(), cipher.getAuthTag()]))
}

/** Returns the data of a sealed record, or `undefined` unless one of the keys sealed this very record. */
export function unseal(record: SessionRecord, keys: readonly Uint8Array[]): string | undefined {
  const salt = record.data.slice(START.length, START.length + SALT_LENGTH)
  const sealed = Buffer.from(record.data.slice(START.length + SALT_LENGTH + 1, -1), 'base64url')
  // Node's decoder skips what it does not know, so several texts have the same bytes. Only one of them was written.
  if (sealed.length < TAG_BYTES || textOf(salt, sealed) !== record.data) return undefined
  for (const key of keys) {
    const decipher = createDecipheriv('aes-256-gcm', ...derive(key, salt), GCM)
    decipher.setAAD(authenticatedPart(record)).setAuthTag(sealed.subarray(-TAG_BYTES))
    const data = decipher.update(sealed.subarray(0, -TAG_BYTES))
    try {
      decipher.final()
      return data.toString()
    } catch {
      // Another key has sealed it, or it was altered.
    }
  }
  return undefined
}
