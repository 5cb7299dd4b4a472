import type { FastifyBaseLogger } from 'fastify'
import type { SessionData } from '../../types/auth.js'
import type { Sessions, UserId } from '../../types/session.js'
import { errors } from '../errors.js'
import { Options } from '../options.js'
import { asUnavailable } from './bounded-store.js'
import { isSessionId } from './credential.js'
import { endOf } from './record.js'
import { type SessionSettings, toUser } from './settings.js'
import { type LoadedSession, loadSession, openRecord } from './storage.js'

function requireUser(id: UserId): string {
  const user = toUser(id)
  if (user === null) throw new errors.InvalidUse('app.sessions needs a user id, as identify gives it')
  return user
}

/** Makes `app.sessions`, which lists and ends sessions from outside their requests. */
export function userSessions(settings: SessionSettings, log: FastifyBaseLogger): Sessions {
  const { store } = settings

  async function sessionsOf(id: UserId): Promise<LoadedSession[]> {
    const user = requireUser(id)
    if (store.backend.listByUser === undefined) throw new errors.CannotList()
    const records = (await store.call('listByUser', backend => backend.listByUser?.(user))) ?? []
    return records.flatMap(record => openRecord(settings, record, log) ?? []).filter(each => each.record.user === user)
  }

  return {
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
      if (!isSessionId(id) || (await loadSession(settings, id, log))?.record.user !== owner) return false
      await store.call('destroy', backend => backend.destroy(id))
      return true
    },

    async revokeAll(user, options = {}) {
      const except = new Options('revokeAll', options, ['except']).text('except')
      const doomed = (await sessionsOf(user)).filter(({ record }) => record.id !== except)
      await Promise.all(doomed.map(async ({ record }) => store.call('destroy', backend => backend.destroy(record.id))))
      return doomed.length
    },

    // A large sweep is slow by design, so `storeTimeout` does not apply to it.
    async clearExpired() {
      try {
        await store.backend.clear(settings.now())
      } catch (cause) {
        throw asUnavailable(cause)
      }
    },
  }
}

/** Sweeps every minute, one sweep at a time, without keeping the process alive. Gives a function that stops it. */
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
