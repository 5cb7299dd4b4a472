import type { FastifyRequest } from 'fastify'
import type { AuthTypes, DeclaredSession, NewAuth, OrUndefined, SessionData } from './auth.js'
import type { CookieAttributes, CsrfOption } from './browser.js'
import type { SessionStore } from './store.js'
import type { Awaitable, Clock, Duration } from './time.js'

/** Names a user. Ids compare as strings, so `7` and `'7'` are the same user. */
export type UserId = string | number | bigint

// The compiler prints this name when `identify` returns a field of untyped data, so the name says the fix.
type UserId_once_AuthTypes_has_a_session_key = UserId | null | undefined
type Identity = AuthTypes extends { session: unknown }
  ? UserId | null | undefined
  : UserId_once_AuthTypes_has_a_session_key

interface SessionCookieOptions extends CookieAttributes {
  name?: string | undefined
  /** `false` ends the cookie when the browser closes, unless `login()` got an `expiration`. Default `true`. */
  persistent?: boolean | undefined
}

interface BaseSessionOptions {
  /**
   * Says who is logged in: `undefined`, `null` and `''` are nobody. When its answer changes, the secret is rotated.
   * Pass `false` for sessions with no login.
   */
  identify: ((data: SessionData) => Identity) | false
  /** Makes a new visitor's object, afresh each time. Stored fields are laid over it. Default `() => ({})`. */
  create?: (() => DeclaredSession<object>) | undefined
  /**
   * Asked on each request of a logged-in session. What it returns is `request.auth`, and is never saved. Return `data`
   * itself to check only. `false` or nothing ends the session. A throw is a 503, and logs nobody out.
   */
  toAuth?: ((data: SessionData, request: FastifyRequest) => Awaitable<NewAuth | false | null | undefined>) | undefined
  /** How long `toAuth` may take. Default `'5s'`. */
  timeout?: Duration | undefined
  /** A header, such as `'session-token'`, that carries sessions for clients with no cookies. See `login`. */
  header?: string | undefined
  /** The idle limit. Default `'30m'`. */
  expiration?: Duration | undefined
  /** The absolute limit, since the last login. Default `'30d'`, or the session's expiration if that is longer. */
  maxLifetime?: Duration | undefined
  /** Default `Path=/; HttpOnly; Secure; SameSite=Lax`, under a random name. With `store`, `name` is required. */
  cookie?: SessionCookieOptions | undefined
  /** Default `memoryStore()`. */
  store?: SessionStore | undefined
  /** How long one call to the store may take. Default `'2s'`. */
  storeTimeout?: Duration | undefined
  /** The most bytes of encoded data in one session. Default 65,536. */
  maxSize?: number | undefined
  /** The cross-site check. On by default. */
  csrf?: CsrfOption | undefined
  /** Replaces the clock, for tests. */
  now?: Clock | undefined
}

/** Options of `session`. `create` is required when the data has required fields. */
export type SessionOptions =
  Partial<SessionData> extends SessionData ? BaseSessionOptions : BaseSessionOptions & { create: () => SessionData }

/** `request.session`. A method whose write is dropped, because the session has ended, rejects. */
export interface Session {
  /** What gets saved, even when a token has taken `request.auth`. Throws a 503 if the store is unavailable. */
  readonly data: SessionData
  /** The public id, as `app.sessions` lists it. It is no credential. */
  readonly id: string
  /** When the session ends if it stays idle, counting this request's extension. `undefined` if none is stored. */
  readonly expiresAt: Date | undefined
  /** Returns a field of `data`. */
  get<Key extends keyof SessionData>(key: Key): SessionData[Key]
  /** Sets a field of `data`. */
  set<Key extends keyof SessionData>(key: Key, value: OrUndefined<SessionData>[Key]): void
  /**
   * Sets the fields and rotates the secret. An anonymous visitor's data stays; another user's does not.
   * `via: 'header'` starts a session that travels in the plugin's `header`, and leaves any cookie's session alone.
   *
   * @example
   * await request.session.login({ username }, { expiration: '30d' }) // "remember me"
   */
  login(
    // It has no alias, since an app that emits declarations could not name one.
    fields: { [Name in keyof SessionData]?: OrUndefined<SessionData>[Name] },
    options?: { expiration?: Duration | undefined; via?: 'cookie' | 'header' | undefined },
  ): Promise<void>
  /** Call it after checking the password again. It rotates the secret, and `recent` counts from now. */
  confirm(): Promise<void>
  /** Rotates the secret, so that copies of the cookie stop working. */
  regenerate(): Promise<void>
  /** Ends the session and clears the cookie. `data` becomes a fresh object; a write to that starts a new session. */
  destroy(): Promise<void>
  /**
   * Reads, changes and writes in one atomic step, and returns the callback's result.
   * The callback is synchronous, and runs again if another request wrote first.
   *
   * @example
   * const visits = await request.session.update(data => ++data.visits)
   */
  update<Result>(change: (data: SessionData) => Result): Promise<Result>
  /** Commits now, rather than when the reply is sent. For hijacked replies, streams and sockets. */
  save(): Promise<void>
  /** Reads the store again, keeping unsaved changes, and asks `toAuth`. Returns `false` once the session has ended, or if none is stored. */
  reload(): Promise<boolean>
}

/** One of a user's live sessions. */
export interface SessionInfo {
  /** The public id, as in `request.session.id`. */
  id: string
  /** When the user logged in. */
  startedAt: Date
  /** When it was last written or extended. */
  updatedAt: Date
  /** When it ends if it stays idle. */
  expiresAt: Date
  /** A copy of its data. */
  data: SessionData
}

/** `app.sessions`. It sees only the sessions of its own cookie name. */
export interface Sessions {
  /** Returns the user's live sessions, the newest login first. */
  list(user: UserId): Promise<SessionInfo[]>
  /** Ends that session if it is this user's, and says whether it was. */
  revoke(user: UserId, id: string): Promise<boolean>
  /** Ends all the user's sessions but the one whose id is `except`, and counts them. */
  revokeAll(user: UserId, options?: { except?: string | undefined }): Promise<number>
  /** Drops expired records now. A timer does so every minute. */
  clearExpired(): Promise<void>
}

// Inside `declare module 'fastify'`, a name means Fastify's own first. Apps that used @fastify/session have merged a
// `Session` into Fastify, so ours needs another name there. The compiler prints that name for
// `request.session.username`, so it says the fix.
type Session_whose_fields_are_in_session_data = { [Member in keyof Session]: Session[Member] }
type AuthSuiteSessions = Sessions

declare module 'fastify' {
  interface FastifyRequest {
    /** The session's controls, in a scope that has the `session` plugin. */
    readonly session: Session_whose_fields_are_in_session_data
  }
  interface FastifyInstance {
    /** Lists and ends users' sessions, in a scope that has the `session` plugin. */
    readonly sessions: AuthSuiteSessions
  }
}
