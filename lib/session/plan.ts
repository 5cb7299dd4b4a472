import type { SessionRecord } from '../../types/store.js'
import { isPromise } from '../awaitable.js'
import { errors } from '../errors.js'
import { hashSecret, newSecret } from './credential.js'
import { changesBetween, TrackedData, withChanges } from './data.js'
import { endOf, expiryFrom, FORMAT, isExtensionDue, retiredHashes } from './record.js'
import type { SessionSettings } from './settings.js'

// Decides what a write stores. There is no I/O here, so a write that meets a conflict is simply planned again.

const MOST_RETIRED = 4

/** What a method of `request.session` asks for, beyond saving the request's changes. */
export interface WriteOptions {
  /** The encoded fields of `login()`, and its "remember me" in milliseconds. */
  readonly login?: { readonly fields: string; readonly expiration: number | null }
  readonly update?: (data: object) => unknown
  readonly rotate?: boolean
}

/** A session's encoded data, and the user that `identify` finds in it. */
export interface Content {
  readonly text: string
  readonly user: string | null
}

/** What a request asks to have written. Its content is the request's data at that moment. */
export interface WriteRequest extends Content, WriteOptions {
  /** The encoding that the request started from. The request's own changes are those from here to `text`. */
  readonly baseline: string
  /** The write also extends the expiry, if that is due. */
  readonly mayExtend: boolean
  /** No cookie can reach the browser any more. */
  readonly headersHaveLeft: boolean
}

/** What gets stored, and what the response must then tell the browser. */
export interface WritePlan {
  readonly record: SessionRecord
  /** Set if the session is new or was rotated. */
  readonly newSecret: string | undefined
  readonly setsCookie: boolean
}

/** Decodes `text` over a new visitor's object, lets `change` alter that, and gives the content of the result. */
export function contentOf(settings: SessionSettings, text: string, change?: WriteOptions['update']): Content {
  const tracked = new TrackedData(settings.create(), text)
  const result = change?.(tracked.data)
  if (isPromise(result)) {
    result.then(undefined, () => undefined)
    throw new errors.InvalidUse('The callback of update() must be synchronous: await what it needs beforehand')
  }
  return { text: tracked.encode(), user: settings.identify(tracked.data) }
}

/**
 * Gives the content to store in a session that belongs to `owner`. If another request has stored `newer` data, this
 * request's changes are laid over that. Throws if the result is too large, or is a login with no user.
 */
export function planContent(
  settings: SessionSettings,
  write: WriteRequest,
  owner: string | null,
  newer?: string,
): Content {
  const { login, update } = write
  const ownChanges = () => changesBetween(write.baseline, write.text)
  const merged = newer === undefined ? write : contentOf(settings, withChanges(newer, ownChanges()))
  let content = merged
  if (login) content = contentOf(settings, withChanges(merged.text, changesBetween('{}', login.fields)))
  if (update) content = contentOf(settings, merged.text, update)

  // The user changed or logged out. Drop their data, so that the next user cannot inherit a field such as `admin`.
  if (owner !== null && content.user !== owner) {
    const kept = new Map([...ownChanges(), ...changesBetween(merged.text, content.text)])
    const reset = contentOf(settings, login?.fields ?? withChanges('{}', kept))
    if (reset.user !== content.user) {
      throw new errors.InvalidUse('To change the user, pass every field that identify reads to login()')
    }
    content = reset
  }
  if (login && content.user === null) {
    throw new errors.InvalidUse('login() got no user: pass the field that identify reads, such as login({ username })')
  }
  // UTF-8 takes at most three bytes for each unit of a string, so a short text needs no counting.
  const size = content.text.length * 3 > settings.maxSize ? Buffer.byteLength(content.text) : 0
  if (size > settings.maxSize) throw new errors.SessionTooLarge(String(size), String(settings.maxSize))
  return content
}

const newLife = ({ login }: WriteRequest, now: number) => ({ startedAt: now, expiration: login?.expiration ?? null })

/** Plans the first record of a session, with a new secret. */
export function planFirst(settings: SessionSettings, write: WriteRequest, content: Content, id: string): WritePlan {
  const now = settings.now()
  const secret = newSecret()
  const life = newLife(write, now)
  const record: SessionRecord = {
    format: FORMAT,
    version: 1,
    user: content.user,
    expiresAt: expiryFrom(now, life, settings),
    id,
    name: settings.cookie.name,
    secretHash: hashSecret(secret),
    retiredHashes: '',
    retiredAt: 0,
    startedAt: life.startedAt,
    updatedAt: now,
    expiration: life.expiration,
    data: content.text,
  }
  return { record, newSecret: secret, setsCookie: true }
}

/**
 * Plans the record that replaces `old`. A login or a change of user rotates the secret and restarts the session's
 * lifetime. Throws if the secret must be rotated and the headers have left.
 */
export function planNext(
  settings: SessionSettings,
  write: WriteRequest,
  content: Content,
  old: SessionRecord,
): WritePlan {
  const now = settings.now()
  const restarts = write.login !== undefined || content.user !== old.user
  const secret = restarts || write.rotate ? newSecret() : undefined
  if (secret !== undefined && write.headersHaveLeft) throw new errors.SessionTooLate()
  // A cookie that reaches the browser late would replace a newer one, so an ordinary write sends none. The record's
  // expiry is extended only when the cookie's is.
  const setsCookie =
    secret !== undefined || (write.mayExtend && !write.headersHaveLeft && isExtensionDue(old, settings, now))
  const life = restarts ? newLife(write, now) : old
  const retired = retiredHashes(old, now)
  // The fields are listed one by one, since spreading `old` would cost a tenth of the whole write.
  const record: SessionRecord = {
    format: FORMAT,
    version: old.version + 1,
    user: content.user,
    expiresAt: setsCookie ? expiryFrom(now, life, settings) : endOf(old, settings),
    id: old.id,
    name: old.name,
    secretHash: secret === undefined ? old.secretHash : hashSecret(secret),
    retiredHashes: (secret === undefined ? retired : [old.secretHash, ...retired].slice(0, MOST_RETIRED)).join(' '),
    retiredAt: secret === undefined ? old.retiredAt : now,
    startedAt: life.startedAt,
    updatedAt: now,
    expiration: life.expiration,
    data: content.text,
  }
  return { record, newSecret: secret, setsCookie }
}
