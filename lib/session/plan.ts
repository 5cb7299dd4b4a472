import type { SessionRecord } from '../../types/store.js'
import { isPromise } from '../awaitable.js'
import { errors } from '../errors.js'
import { changesBetween, withChanges } from './changes.js'
import { hashSecret, newSecret } from './credential.js'
import { Draft } from './draft.js'
import { endOf, expiryFrom, FORMAT, isRenewalDue, retiredHashes } from './record.js'
import type { Settings } from './settings.js'

// What a write would store. There is no I/O here, and a write that meets a conflict is planned again.

const MOST_RETIRED = 4

/** What a method of `request.session` asks for, beyond saving the request's changes. */
export interface Intent {
  readonly login?: { readonly fields: string; readonly expiration: number | null }
  readonly update?: (data: object) => unknown
  readonly regenerate?: boolean
}

export interface Content {
  readonly text: string
  readonly user: string | null
}

/** A request's data at the moment of a write, and the encoding that it started from. */
export interface Edit extends Content, Intent {
  readonly baseline: string
  /** The route lets the session's life be extended. */
  readonly renew: boolean
  /** The headers have left, so no new secret could reach the browser. */
  readonly late: boolean
}

export interface Write {
  readonly record: SessionRecord
  /** The new secret, if there is one. */
  readonly secret: string | undefined
  readonly setsCookie: boolean
}

export function contentOf(settings: Settings, text: string, change?: Intent['update']): Content {
  const draft = new Draft(settings.create(), text)
  const result = change?.(draft.data)
  if (isPromise(result)) {
    result.then(undefined, () => undefined)
    throw new errors.InvalidUse('The callback of update() must be synchronous: await what it needs beforehand')
  }
  return { text: draft.encode(), user: settings.identify(draft.data) }
}

/** Applies the edit to `newer` data if there is any, in a session that belongs to `owner`. */
export function planContent(settings: Settings, edit: Edit, owner: string | null, newer?: string): Content {
  const { login, update } = edit
  const ownChanges = () => changesBetween(edit.baseline, edit.text)
  const merged = newer === undefined ? edit : contentOf(settings, withChanges(newer, ownChanges()))
  let content = merged
  if (login) content = contentOf(settings, withChanges(merged.text, changesBetween('{}', login.fields)))
  if (update) content = contentOf(settings, merged.text, update)

  // No right outlives its owner.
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
  // UTF-8 takes at most three bytes for each unit of a string.
  const size = content.text.length * 3 > settings.maxSize ? Buffer.byteLength(content.text) : 0
  if (size > settings.maxSize) throw new errors.SessionTooLarge(String(size), String(settings.maxSize))
  return content
}

const newLife = ({ login }: Edit, now: number) => ({ startedAt: now, expiration: login?.expiration ?? null })

export function planFirst(settings: Settings, edit: Edit, content: Content, id: string): Write {
  const now = settings.now()
  const secret = newSecret()
  const life = newLife(edit, now)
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
  return { record, secret, setsCookie: true }
}

export function planNext(settings: Settings, edit: Edit, content: Content, old: SessionRecord): Write {
  const now = settings.now()
  const restarts = edit.login !== undefined || content.user !== old.user
  const secret = restarts || edit.regenerate ? newSecret() : undefined
  if (secret !== undefined && edit.late) throw new errors.SessionTooLate()
  // Few responses carry the cookie, since one that arrives late would replace a newer secret. The record's expiry
  // moves only together with the cookie's.
  const setsCookie = secret !== undefined || (edit.renew && !edit.late && isRenewalDue(old, settings, now))
  const life = restarts ? newLife(edit, now) : old
  const retired = retiredHashes(old, now)
  // Field by field: a spread would cost a tenth of the whole write.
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
  return { record, secret, setsCookie }
}
