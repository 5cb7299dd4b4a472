import { setImmediate } from 'node:timers/promises'
import type { FastifyBaseLogger } from 'fastify'
import type { SessionData } from '../../types/auth.js'
import type { Sessions, UserId } from '../../types/session.js'
import type { SessionRecord } from '../../types/store.js'
import { WatchedPromise } from '../async/watched-promise.js'
import { announceFailure } from '../reporting/audit.js'
import { errors } from '../reporting/errors.js'
import { surviving } from '../reporting/survive.js'
import { logFailure } from '../reporting/warn-once.js'
import { Options } from '../options/options.js'
import { isSessionId } from '../stores/record/format.js'
import { announceRevoke } from './events.js'
import { asUnavailable } from './records/bounded-store.js'
import { endOf } from './records/record.js'
import { endSession, type LoadedSession, loadSession, openRecord } from './records/storage.js'
import { type SessionSettings, toUser } from './settings.js'

function requireUser(id: UserId): string {
  const user = toUser(id)
  if (user === null) throw new errors.InvalidUse('app.sessions needs a user id, as identify gives it')
  return user
}

function announcing(error: unknown): never {
  announceFailure(error)
  throw error
}

const DESTROYED_AT_ONCE = 32
const MOST_FAILED_IN_A_ROW = 100
const OPENED_AT_ONCE = 500
const LONGEST_BLOCKING_MS = 5

/**
 * Destroys sessions a few at a time, so that other requests still get the store and the event loop. If one cannot be
 * destroyed, the others still are, and it then throws. It stops after 100 failures in a row.
 */
async function destroyAll(records: SessionRecord[], destroy: (record: SessionRecord) => Promise<void>): Promise<void> {
  let failure: PromiseRejectedResult | undefined
  let failedInARow = 0
  while (records.length > 0 && failedInARow < MOST_FAILED_IN_A_ROW) {
    const calls: Promise<void>[] = []
    // A synchronous store, such as SQLite, does its work inside this loop.
    const end = performance.now() + LONGEST_BLOCKING_MS
    do calls.push(...records.splice(-1).map(destroy))
    while (records.length > 0 && calls.length < DESTROYED_AT_ONCE && performance.now() < end)
    const failures = (await Promise.allSettled(calls)).filter(result => result.status === 'rejected')
    failure ??= failures[0]
    failedInARow = failures.length === calls.length ? failedInARow + failures.length : 0
    await setImmediate()
  }
  if (failure !== undefined) throw failure.reason
}

/** Makes `app.sessions`, which lists and ends sessions from outside their requests. */
export function userSessions(settings: SessionSettings, log: FastifyBaseLogger): Sessions {
  const { store } = settings
  const end = (record: SessionRecord) => endSession(settings, record, log, announceRevoke)

  async function sessionsOf(id: UserId): Promise<LoadedSession[]> {
    const user = requireUser(id)
    if (store.backend.listByUser === undefined) throw new errors.CannotList()
    const records = (await store.listByUser(user)) ?? []
    const sessions: LoadedSession[] = []
    for (const [index, record] of records.entries()) {
      const session = openRecord(settings, record, log)
      if (session?.record.user === user) sessions.push(session)
      if ((index + 1) % OPENED_AT_ONCE === 0) await setImmediate()
    }
    return sessions
  }

  const sessions: Sessions = {
    async list(user) {
      const sessions = (await sessionsOf(user)).sort((a, b) => b.record.startedAt - a.record.startedAt)
      return sessions.map(({ record, tracked }) => ({
        id: record.id,
        startedAt: new Date(record.startedAt),
        updatedAt: new Date(record.updatedAt),
        expiresAt: new Date(endOf(record, settings)),
        data: tracked.data as SessionData,
      }))
    },

    async revoke(user, id) {
      const owner = requireUser(user)
      const record = isSessionId(id) ? (await loadSession(settings, id, log))?.record : undefined
      if (record?.user !== owner) return false
      await end(record)
      return true
    },

    async revokeAll(user, options = {}) {
      const except = new Options('revokeAll', options, ['except']).text('except')
      const doomed = (await sessionsOf(user)).filter(({ record }) => record.id !== except)
      await destroyAll(
        doomed.map(({ record }) => record),
        end,
      )
      return doomed.length
    },

    // A large sweep is slow by design, so `storeTimeout` does not apply to it.
    async clearExpired() {
      try {
        await store.backend.clear(settings.now())
      } catch (cause) {
        throw asUnavailable(cause, store.backend)
      }
    },
  }
  const report = (error: unknown) => logFailure(log, error, 'a call of app.sessions failed, and nobody awaited it')
  const handOver = <Result>(call: Promise<Result>) => WatchedPromise.of(call.catch(announcing), surviving(log, report))
  return {
    list: user => handOver(sessions.list(user)),
    revoke: (user, id) => handOver(sessions.revoke(user, id)),
    revokeAll: (user, options) => handOver(sessions.revokeAll(user, options)),
    clearExpired: () => handOver(sessions.clearExpired()),
  }
}

/** Sweeps every minute, one sweep at a time, without keeping the process alive. Returns a function that stops it. */
export function startSweeping(sessions: Sessions, log: FastifyBaseLogger): () => void {
  let sweeping = false
  const timer = setInterval(() => {
    if (sweeping) return
    sweeping = true
    void sessions
      .clearExpired()
      .catch((err: unknown) => log.warn({ err }, 'expired sessions could not be swept'))
      .finally(() => (sweeping = false))
  }, 60_000).unref()
  return () => clearInterval(timer)
}
