import { promisify } from 'node:util'
import type { SessionRecord, SessionStore } from '../../types/store.js'
import { isObject, Options } from '../options/options.js'
import { simpleStore } from './simple.js'
import { timeToLive } from './record/time-to-live.js'

interface ExpressSessionStore {
  get(id: string, callback: (error: unknown, session?: unknown) => void): unknown
  set(id: string, session: unknown, callback: (error?: unknown) => void): unknown
  destroy(id: string, callback: (error?: unknown) => void): unknown
}

const DROPPED_RECORD =
  'the store under expressStore returned a session without its field "record", so nobody stays logged in. It must ' +
  'keep the whole object that set() is given. If it has a column for each field, add one for record, or use simpleStore'

/**
 * Adapts any express-session store, with the limits of `simpleStore`. It cannot list a user's sessions.
 *
 * @example
 * const store = expressStore(new RedisStore({ client })) // from connect-redis
 */
export function expressStore(store: ExpressSessionStore): SessionStore {
  new Options('expressStore', { store }, ['store']).implementing(
    'store',
    ['get', 'set', 'destroy'],
    'an express-session store',
  )
  // Wrapped, since some stores take a callback and return a promise too, which promisify warns of.
  const get = promisify((id: string, done: (error: unknown, session?: unknown) => void) => void store.get(id, done))
  const set = promisify((id: string, value: object, done: (error?: unknown) => void) => void store.set(id, value, done))
  const destroy = promisify((id: string, done: (error?: unknown) => void) => void store.destroy(id, done))

  let warn: ((message: string) => void) | undefined
  const adapted = simpleStore({
    async load(id) {
      try {
        const session = await get(id)
        if (isObject(session) && !session.record) warn?.(DROPPED_RECORD)
        return isObject(session) ? (session.record as SessionRecord | undefined) : undefined
      } catch (error) {
        // express-session's contract lets a store report a miss this way.
        if (isObject(error) && error.code === 'ENOENT') return undefined
        throw error
      }
    },
    save(id, record) {
      // These stores take the time to live from the cookie, on the real clock.
      const maxAge = timeToLive(record)
      return set(id, { cookie: { maxAge, originalMaxAge: maxAge, expires: new Date(Date.now() + maxAge) }, record })
    },
    destroy,
    // They expire sessions themselves, and their own `clear` would end every one.
    clear: () => undefined,
  })
  return { ...adapted, prepare: log => void (warn = log) }
}
