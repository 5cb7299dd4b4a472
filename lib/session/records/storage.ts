import type { FastifyBaseLogger } from 'fastify'
import type { SessionRecord } from '../../../types/store.js'
import type { Awaitable } from '../../../types/time.js'
import { announceFailure, isAudited } from '../../reporting/audit.js'
import { after, Timeout } from '../../async/awaitable.js'
import { errors, unavailable } from '../../reporting/errors.js'
import type { KeyedQueue } from '../../async/keyed-queue.js'
import { isObject } from '../../options/options.js'
import { isReadable } from '../../stores/record/format.js'
import { tombstoneToDestroy } from '../../stores/record/tombstone.js'
import { contentOf } from '../data/content.js'
import { changesBetween, withFields } from '../data/merge.js'
import type { ParseCache } from '../data/parse-cache.js'
import { TrackedData } from '../data/tracked.js'
import { fieldsToJson } from '../data/values.js'
import type { BoundedStore } from './bounded-store.js'
import { type Credential, hashSecret } from './credential.js'
import { planContent, planFirst, planNext, type PlanRules, type WritePlan, type WriteRequest } from './plan.js'
import { isLive, retiredHashes } from './record.js'

// Loads and saves sessions. Every function that calls the store throws a 503 if the store fails.

const MOST_ATTEMPTS = 100

/** The store of one `session` plugin, and the rules of its records. */
export interface Records extends PlanRules {
  readonly store: BoundedStore
  /** Writes that met a conflict wait here to be tried again, by session id. */
  readonly conflicts: KeyedQueue
  readonly parsed: ParseCache
}

/** A live record, with its decoded data. */
export interface LoadedSession {
  readonly record: SessionRecord
  readonly tracked: TrackedData
}

/** What a request's cookies led to. */
export type Lookup =
  /** One of them holds the present secret of this session. */
  | (LoadedSession & { readonly secret: string })
  /** One holds a secret that was rotated away under 30 seconds ago. */
  | 'retired-cookie'
  /** There was no cookie, or none that opens anything. */
  | 'no-session'

/** Decodes what a store returned. Returns `undefined` unless that is a readable, live record of this cookie name. */
export function openRecord(settings: Records, record: unknown, log: FastifyBaseLogger): LoadedSession | undefined {
  if (record === undefined || record === null) return undefined
  if (isReadable(record)) {
    if (record.name !== settings.cookie.name || !isLive(record, settings, settings.now())) return undefined
    const fresh = settings.create()
    try {
      return {
        record,
        tracked: new TrackedData(fresh, settings.maxSize, settings.parsed.parse(record.id, record.data)),
      }
    } catch {
      // The error is left out of the log, since the parser's message quotes the data.
    }
  }
  log.warn({ sessionId: (record as Partial<SessionRecord>).id }, 'an unreadable session record counts as no session')
  return undefined
}

/** Loads a session by its id, checking no secret. Returns `undefined` if it is gone, expired or unreadable. */
export function loadSession(
  settings: Records,
  id: string,
  log: FastifyBaseLogger,
): Awaitable<LoadedSession | undefined> {
  return after(settings.store.load(id), record => openRecord(settings, record, log))
}

/** Tries a request's cookies in order, until one opens a session. */
export function findSession(settings: Records, cookies: Credential[], log: FastifyBaseLogger): Awaitable<Lookup> {
  const cookie = cookies[0]
  if (cookie === undefined) return 'no-session'
  return after(settings.store.load(cookie.id), stored => {
    const loaded = openRecord(settings, stored, log)
    const hash = hashSecret(cookie.secret)
    if (loaded?.record.secretHash === hash)
      return { record: loaded.record, tracked: loaded.tracked, secret: cookie.secret }
    const isRetired = loaded !== undefined && retiredHashes(loaded.record, settings.now()).includes(hash)
    return after(findSession(settings, cookies.slice(1), log), other =>
      other === 'no-session' && isRetired ? 'retired-cookie' : other,
    )
  })
}

/**
 * Stores a new session, and returns what was stored. A visitor whose data is still the default gets no record. `owner` is
 * the user of the session that the request's data came from.
 */
export function createSession(
  settings: Records,
  write: WriteRequest,
  id: string,
  owner: string | null = null,
): Awaitable<WritePlan | 'nothing-to-store'> {
  let content = planContent(settings, write, owner)
  if (content.user === null && changesBetween(write.baseline, content.text).size === 0) return 'nothing-to-store'
  if (write.headersHaveLeft) throw new errors.SessionTooLate()
  return after(settings.store.firstData(id), first => {
    if (isObject(first)) {
      const start = withFields(write.baseline, JSON.stringify(fieldsToJson(first)))
      if (contentOf(settings, start).user !== null) {
        throw new errors.InvalidUse("simpleStore's create() may not return a user: every visitor would be logged in")
      }
      content = planContent(settings, write, owner, start)
    }
    const plan = planFirst(settings, write, content, id)
    return after(settings.store.create(plan.record), () => plan)
  })
}

/**
 * Tries one compare-and-swap over the `old` record, whose data is `newer` if another request has changed it. Returns
 * what was stored, or `'conflict'` if the store no longer holds that version. Nothing was written then.
 */
export function trySave(
  settings: Records,
  write: WriteRequest,
  old: SessionRecord,
  newer?: string,
): Awaitable<WritePlan | 'conflict'> {
  const plan = planNext(settings, write, planContent(settings, write, old.user, newer), old)
  return after(settings.store.save(plan.record, old.version), saved => (saved ? plan : 'conflict'))
}

/** It is called with a session's last record, once the store has confirmed that this very call ended the session. */
type OnEnded = (record: SessionRecord) => void

/** Ends a session by a compare-and-swap, and returns `false` after a conflict. The caller must then call `destroy`. */
const saveTombstone = ({ store }: Records, record: SessionRecord): Awaitable<boolean> =>
  store.save(tombstoneToDestroy(record), record.version)

/** Ends a session, but only if the store still holds this very version. Returns `false` if it does not. */
export async function endUnchanged(settings: Records, record: SessionRecord, onEnded: OnEnded): Promise<boolean> {
  // `destroy` ignores versions, so a compare-and-swap ends the session, and `destroy` only tidies up.
  if (!(await saveTombstone(settings, record))) return false
  onEnded(record)
  await settings.store.destroy(record.id)
  return true
}

/**
 * Removes a live session, whatever its version. The store's `destroy` does not say whether it removed anything, so of
 * several calls at once each would report the end. While someone audits, a compare-and-swap therefore picks one of them.
 */
export async function endSession(
  settings: Records,
  record: SessionRecord,
  log: FastifyBaseLogger,
  onEnded: OnEnded,
): Promise<void> {
  let unreported: SessionRecord | undefined = record
  let failure: unknown
  try {
    for (let attempt = 0; isAudited() && unreported !== undefined && attempt < MOST_ATTEMPTS; attempt++) {
      if (await saveTombstone(settings, unreported)) {
        onEnded(unreported)
        unreported = undefined
      } else unreported = (await loadSession(settings, record.id, log))?.record
    }
  } catch (err) {
    // A store that refuses writes, such as a Redis that is full, may still delete.
    log.warn({ err }, 'the end of a session could not be saved, so it is only deleted')
    failure = err
  }
  await settings.store.destroy(record.id)
  announceFailure(failure, { subject: { user: record.user ?? undefined, sessionId: record.id } })
  if (unreported !== undefined) onEnded(unreported)
}

/**
 * Saves a write, merging it with whatever other requests have written since the load. Returns what was stored, or
 * `'ended'` if the session has been destroyed, has expired or has been rotated. Nothing was written then.
 */
export function saveSession(
  settings: Records,
  write: WriteRequest,
  loaded: SessionRecord,
  log: FastifyBaseLogger,
): Awaitable<WritePlan | 'ended'> {
  // Writes that met a conflict are retried one at a time, so that they do not conflict with each other again.
  const retry = () =>
    settings.conflicts.run<WritePlan | 'ended'>(loaded.id, async earlierFailure => {
      // The write ahead of this one timed out. If each waited out its own timeout, the last would wait for minutes.
      if (earlierFailure instanceof Error && earlierFailure.cause instanceof Timeout) throw earlierFailure
      for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
        const current = await loadSession(settings, loaded.id, log)
        if (current?.record.secretHash !== loaded.secretHash) return 'ended'
        const saved = await trySave(settings, write, current.record, current.tracked.baseline)
        if (saved !== 'conflict') return saved
      }
      throw unavailable(new Error(`The store refused ${MOST_ATTEMPTS} saves in a row as conflicts`))
    })
  // A record that has expired by our copy may have been extended by another request, so it is read again.
  if (settings.conflicts.has(loaded.id) || !isLive(loaded, settings, settings.now())) return retry()
  return after(trySave(settings, write, loaded), saved => (saved === 'conflict' ? retry() : saved))
}
