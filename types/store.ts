import type { SessionFields } from './auth.js'
import type { Awaitable } from './time.js'

/**
 * One session at rest. It holds only JSON values, and nothing that works as a cookie. A store returns every field
 * as it came, fields of later formats included. Times are in milliseconds since 1970, on the app's clock.
 */
export interface SessionRecord {
  /** The layout of this record. */
  readonly format: number
  /** 1 at creation, and one more with each write. */
  readonly version: number
  /** Who is logged in. Any text, NUL and lone surrogates included. */
  readonly user: string | null
  /** When the store may drop the record. As a time to live, use `expiresAt - updatedAt`. */
  readonly expiresAt: number
  /** The key: 22 characters of base64url. */
  readonly id: string
  /** The name of the cookie that the session belongs to. */
  readonly name: string
  /** SHA-256 of the cookie's secret, in base64url. */
  readonly secretHash: string
  /** Hashes of the secrets that were just replaced, joined by spaces. They open nothing. */
  readonly retiredHashes: string
  /** When a secret was last replaced, or 0. */
  readonly retiredAt: number
  /** When the user last changed, logged in or confirmed, or else when the session was created. */
  readonly startedAt: number
  /** When this version was written. */
  readonly updatedAt: number
  /** This session's own idle limit in milliseconds ("remember me"), if it has one. */
  readonly expiration: number | null
  /** The app's data, as JSON text. */
  readonly data: string
}

/** Where sessions are kept. Check your own with `storeConformance` from `fastify-auth-suite/testing`. */
export interface SessionStore {
  /** Returns the record as of now, never from a cache. A miss is `undefined`; only a failure throws. */
  load(id: string): Awaitable<SessionRecord | undefined>
  /** Adds a record under an id that has never been used. */
  create(record: SessionRecord): Awaitable<void>
  /**
   * Replaces the record in one atomic step if the stored one has `expectedVersion`, and returns `true`.
   * Returns `false`, having written nothing, if it is gone or has another version. Throws if the outcome is unknown.
   */
  save(record: SessionRecord, expectedVersion: number): Awaitable<boolean>
  /** Removes the record, whatever its version. A miss is no error. */
  destroy(id: string): Awaitable<void>
  /** Drops the records whose `expiresAt` is `now` or earlier. A store that expires them itself may do nothing. */
  clear(now: number): Awaitable<void>
  /** Returns every record of this user. Expired ones may be among them. */
  listByUser?(user: string): Awaitable<SessionRecord[]>
  /** Runs before a new session's `create`. An object that it returns is that session's first data, with no user. */
  firstData?(id: string): unknown
  /** Runs at boot, to make a table for instance. A failure stops the boot. `warn` writes to the app's log. */
  prepare?(warn?: (message: string) => void): Awaitable<void>
  /**
   * Asked when a call has failed or timed out. A likely cause that it returns is added to the logged error.
   * `keepsTimingOut` is true if an earlier call has timed out too, with no answer since.
   */
  explainFailure?(keepsTimingOut?: boolean): string | undefined
}

/** A key-value backend with no compare-and-swap, for `simpleStore`. */
export interface SimpleBackend {
  /** Returns the record that `save` got, or nothing. */
  load(id: string): Awaitable<SessionRecord | null | undefined>
  /** Writes the record, over any earlier one. */
  save(id: string, record: SessionRecord): unknown
  /** Drops the records whose `expiresAt` is `now` or earlier. */
  clear(now: number): unknown
  /** Runs once before a session's first `save`. An object that it returns is the session's first data, with no user. */
  // eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- most give nothing
  create?(id: string): Awaitable<SessionFields | void>
  /** Removes the record. Without it, logout saves an empty, expired record. */
  destroy?(id: string): unknown
}
