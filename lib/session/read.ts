import type { FastifyBaseLogger } from 'fastify'
import type { SessionRecord } from '../../types/store.js'
import type { Awaitable } from '../../types/time.js'
import { after } from '../awaitable.js'
import { type Credential, hashSecret } from './credential.js'
import { Draft } from './draft.js'
import { isLive, isReadable, retiredHashes } from './record.js'
import type { Settings } from './settings.js'

export interface Stored {
  readonly record: SessionRecord
  readonly draft: Draft
}

/** Judges what a store gave: only a readable, live record of this cookie name is a session. */
export function openRecord(settings: Settings, record: unknown, log: FastifyBaseLogger): Stored | undefined {
  if (record === undefined || record === null) return undefined
  if (isReadable(record)) {
    if (record.name !== settings.cookie.name || !isLive(record, settings, settings.now())) return undefined
    const fresh = settings.create()
    try {
      return { record, draft: new Draft(fresh, record.data) }
    } catch {
      // The parser's message would quote the data.
    }
  }
  log.warn({ sessionId: (record as Partial<SessionRecord>).id }, 'an unreadable session record counts as no session')
  return undefined
}

export function readSession(settings: Settings, id: string, log: FastifyBaseLogger): Awaitable<Stored | undefined> {
  return after(
    settings.store.call(store => store.load(id)),
    record => openRecord(settings, record, log),
  )
}

/** A straggler was sent before its browser got the session's new secret. */
export type Found = (Stored & { readonly secret: string }) | 'straggler' | undefined

/** Tries a request's cookies in turn, for the first that opens a session. */
export function findSession(settings: Settings, cookies: Credential[], log: FastifyBaseLogger): Awaitable<Found> {
  const cookie = cookies[0]
  if (cookie === undefined) return undefined
  return after(readSession(settings, cookie.id, log), stored => {
    const hash = hashSecret(cookie.secret)
    if (stored?.record.secretHash === hash) return { record: stored.record, draft: stored.draft, secret: cookie.secret }
    const straggles = stored !== undefined && retiredHashes(stored.record, settings.now()).includes(hash)
    return after(findSession(settings, cookies.slice(1), log), other => other ?? (straggles ? 'straggler' : undefined))
  })
}
