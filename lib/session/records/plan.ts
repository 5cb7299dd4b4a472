import type { SessionRecord } from '../../../types/store.js'
import type { Clock } from '../../../types/time.js'
import { errors } from '../../reporting/errors.js'
import { ownCopy } from '../../values/own-copy.js'
import { FORMAT } from '../../stores/record/format.js'
import { startBeforeRotation, wasRotatedByLogin } from '../../stores/record/login.js'
import type { Warn } from '../../reporting/warn-once.js'
import { type Content, contentOf, type DataRules } from '../data/content.js'
import { changesBetween, withChanges, withFields } from '../data/merge.js'
import type { ParsedData } from '../data/parse-cache.js'
import { assignedContent } from '../data/user-change.js'
import { hashSecret, newSecret, type Via } from './credential.js'
import { endOf, expiryFrom, isCookieDue, isExtensionDue, isLive, type Limits, retiredHashes } from './record.js'

// Decides what a write stores. There is no I/O here, so a write that meets a conflict is simply planned again.

const MOST_RETIRED = 4

/** The settings that planning needs. The store is not among them. */
export interface PlanRules extends DataRules, Limits {
  readonly cookie: { readonly name: string }
  readonly now: Clock
  readonly warnOnce: Warn
}

/** What a method of `request.session` asks for, beyond saving the request's changes. */
export interface WriteOptions {
  /** The encoded fields of `login()`, and its "remember me" in milliseconds. */
  readonly login?: { readonly fields: ParsedData; readonly expiration: number | null }
  /** For `confirm()`, the "remember me" that the session keeps. */
  readonly confirm?: { readonly expiration: number | null }
  readonly update?: (data: object) => unknown
  readonly rotate?: boolean
  /** `update` leaves only the fields that the app has chosen to keep, so a change of user need not drop any. */
  readonly resets?: boolean
}

/** What a request asks to have written. Its content is the request's data before `login` or `update` is applied. */
export interface WriteRequest extends Content, WriteOptions {
  /** The encoding that the request started from. The request's own changes are those from here to `text`. */
  readonly baseline: string
  /** The write also extends the expiry, if that is due. */
  readonly mayExtend: boolean
  readonly via: Via
  /** No cookie can reach the browser any more. */
  readonly headersHaveLeft: boolean
}

/** What gets stored, and what the response must then tell the browser. */
export interface WritePlan {
  readonly record: SessionRecord
  /** Set if the session is new or was rotated. */
  readonly newSecret: string | undefined
  readonly sendsCredential: boolean
}

/**
 * Returns the content to store in a session that belongs to `owner`. If another request has stored `newer` data, this
 * request's changes are laid over that. Throws if the result grows too large, or is a login with no user.
 */
export function planContent(settings: PlanRules, write: WriteRequest, owner: string | null, newer?: string): Content {
  const { login, update } = write
  const merged =
    newer === undefined ? write : contentOf(settings, withChanges(newer, changesBetween(write.baseline, write.text)))
  let content = merged
  if (login)
    content = contentOf(settings, merged.text === '{}' ? login.fields : withFields(merged.text, login.fields.text))
  if (update) content = contentOf(settings, merged.text, update)

  // The user changed or logged out. Drop their data, so that the next user cannot inherit a field such as `admin`.
  if (owner !== null && content.user !== owner && !write.resets) {
    const reset = login ? contentOf(settings, login.fields) : assignedContent(settings, write, merged, content)
    if (reset.user !== content.user) {
      throw new errors.InvalidUse('To change the user, pass every field that identify reads to login()')
    }
    if (!login && reset.user !== null && changesBetween(content.text, reset.text).size > 0) {
      settings.warnOnce(
        'the user was changed by assignment, so the fields that this request did not assign were dropped. ' +
          'Use request.session.login(fields), with all that the new user needs',
      )
    }
    content = reset
  }
  if (login && content.user === null) {
    throw new errors.InvalidUse('login() got no user: pass the field that identify reads, such as login({ username })')
  }
  // UTF-8 takes at most three bytes for each unit of a string, so a short text needs no counting.
  const size = content.text.length * 3 > settings.maxSize ? Buffer.byteLength(content.text) : 0
  // A session may have been stored under a higher limit. It can still be extended and changed, but it cannot grow.
  if (size > settings.maxSize && size > Buffer.byteLength(newer ?? write.baseline))
    throw new errors.SessionTooLarge(String(size), String(settings.maxSize))
  return content
}

/**
 * Says whether a write whose session has ended is a login that may still be stored, as a new session. `old` is the
 * record that the request loaded, and `current` is that record now, if it is still there.
 */
export function mayLogInAfterEnd(
  settings: PlanRules,
  write: WriteRequest,
  old: SessionRecord,
  current: SessionRecord | undefined,
): boolean {
  const now = settings.now()
  // `update()` promises to work on the present data, so it must not decide a login from the request's old copy.
  const isVisitorsLogin = old.user === null && write.update === undefined
  const userOf = () => planContent(settings, write, old.user).user
  // The record is gone. Unless it simply expired, a logout or a lockout removed it, and that wins.
  if (current === undefined) return isVisitorsLogin && !isLive(old, settings, now) && userOf() !== null
  const wasLoggedOut = current.user === null && current.startedAt > old.startedAt
  if (isVisitorsLogin) return !wasLoggedOut && userOf() !== null
  // What is left is the second click on a login button: a moment ago, the first one logged in the very same user.
  const wasJustLoggedIn = wasRotatedByLogin(current) && retiredHashes(current, now).includes(old.secretHash)
  const isLogin = (write.login ?? write.confirm) !== undefined || current.user !== old.user
  return current.user !== null && wasJustLoggedIn && isLogin && userOf() === current.user
}

const newLife = ({ login, confirm }: WriteRequest, now: number) => ({
  startedAt: now,
  expiration: (login ?? confirm)?.expiration ?? null,
})

/** Plans the first record of a session, with a new secret. */
export function planFirst(settings: PlanRules, write: WriteRequest, content: Content, id: string): WritePlan {
  const now = settings.now()
  const secret = newSecret(write.via)
  const life = newLife(write, now)
  const record: SessionRecord = {
    format: FORMAT,
    version: 1,
    user: content.user && ownCopy(content.user),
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
  return { record, newSecret: secret, sendsCredential: true }
}

/**
 * Plans the record that replaces `old`. A login, a confirmation or a change of user rotates the secret and restarts the session's
 * lifetime. Throws if the secret must be rotated and the headers have left.
 */
export function planNext(settings: PlanRules, write: WriteRequest, content: Content, old: SessionRecord): WritePlan {
  const now = settings.now()
  const restarts = (write.login ?? write.confirm) !== undefined || content.user !== old.user
  const secret = restarts || write.rotate ? newSecret(write.via) : undefined
  if (secret !== undefined && write.headersHaveLeft) throw new errors.SessionTooLate()
  // A cookie that reaches the browser late would replace a newer one, so a write sends one only for a new secret or
  // when one is due. The record's expiry is extended only when the cookie's is.
  const isExtended =
    secret !== undefined || (write.mayExtend && !write.headersHaveLeft && isExtensionDue(old, settings, now))
  // A header has no expiry of its own, so it is sent only with a new secret.
  const resendsCookie =
    write.via === 'cookie' && !write.headersHaveLeft && (isExtended || isCookieDue(old, settings, now))
  const sendsCredential = secret !== undefined || resendsCookie
  const life = restarts ? newLife(write, now) : old
  const startedAt = secret !== undefined && !restarts ? startBeforeRotation(old, now) : life.startedAt
  const retired = retiredHashes(old, now)
  // The fields are listed one by one, since spreading `old` would cost a tenth of the whole write.
  const record: SessionRecord = {
    format: FORMAT,
    version: old.version + 1,
    user: content.user === old.user ? old.user : content.user && ownCopy(content.user),
    expiresAt: isExtended ? expiryFrom(now, life, settings) : endOf(old, settings),
    id: old.id,
    name: old.name,
    secretHash: secret === undefined ? old.secretHash : hashSecret(secret),
    retiredHashes: (secret === undefined ? retired : [old.secretHash, ...retired].slice(0, MOST_RETIRED)).join(' '),
    retiredAt: secret === undefined ? old.retiredAt : now,
    startedAt,
    updatedAt: now,
    expiration: life.expiration,
    data: content.text,
  }
  return { record, newSecret: secret, sendsCredential }
}
