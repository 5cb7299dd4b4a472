import { setImmediate } from 'node:timers/promises'
import type { SessionRecord, SessionStore } from '../../types/store.js'
import { Options } from '../options/options.js'
import { ShardedMap } from './sharded-map.js'

/** Options of `memoryStore`. */
interface MemoryStoreOptions {
  /** When full, the store drops the anonymous session idle longest, or failing that a logged-in one. Default 100,000. */
  maxSessions?: number | undefined
}

const SWEEP_SLICE = 500

/** A place in a circular list of sessions, ordered by their last write. It says which one to drop when the store is full. */
class Link {
  older: Link = this
  newer: Link = this

  unlink(): void {
    this.older.newer = this.newer
    this.newer.older = this.older
  }

  append(link: Link): void {
    link.older = this.older
    link.newer = this
    this.older.newer = link
    this.older = link
  }
}

class Entry extends Link {
  record: SessionRecord

  constructor(record: SessionRecord) {
    super()
    this.record = record
  }
}

/**
 * Keeps sessions in this process, which is the default. They end when it does.
 *
 * @example
 * await app.register(session, { identify, store: memoryStore({ maxSessions: 500_000 }), cookie: { name: '__Host-s' } })
 */
export function memoryStore(options: MemoryStoreOptions = {}): SessionStore {
  const maxSessions = new Options('memoryStore', options, ['maxSessions']).count('maxSessions') ?? 100_000
  const byId = new ShardedMap<Entry>(3)
  // Most users have one session, and a Set for each would take more memory than the session.
  const byUser = new ShardedMap<Entry | Set<Entry>>()
  const anonymous = new Link()
  const loggedIn = new Link()
  let size = 0

  function index(entry: Entry): void {
    const { user } = entry.record
    if (user === null) return
    const others = byUser.of(user).get(user)
    if (others instanceof Set) others.add(entry)
    else byUser.of(user).set(user, others === undefined ? entry : new Set([others, entry]))
  }

  function unindex(entry: Entry): void {
    const { user } = entry.record
    if (user === null) return
    const all = byUser.of(user).get(user)
    if (all instanceof Set && all.size > 1) all.delete(entry)
    else byUser.of(user).delete(user)
  }

  function remove(entry: Link | undefined): void {
    if (!(entry instanceof Entry)) return
    byId.of(entry.record.id).delete(entry.record.id)
    unindex(entry)
    entry.unlink()
    size--
  }

  const find = (id: string): Entry | undefined => byId.of(id).get(id)
  const ringOf = (record: SessionRecord): Link => (record.user === null ? anonymous : loggedIn)

  return {
    load: id => find(id)?.record,

    create(record) {
      remove(find(record.id))
      if (size >= maxSessions) remove(anonymous.newer === anonymous ? loggedIn.newer : anonymous.newer)
      const entry = new Entry(record)
      byId.of(record.id).set(record.id, entry)
      index(entry)
      ringOf(record).append(entry)
      size++
    },

    save(record, expectedVersion) {
      const entry = find(record.id)
      if (entry?.record.version !== expectedVersion) return false
      const changesUser = entry.record.user !== record.user
      if (changesUser) unindex(entry)
      entry.record = record
      if (changesUser) index(entry)
      entry.unlink()
      ringOf(record).append(entry)
      return true
    },

    destroy: id => remove(find(id)),

    async clear(now) {
      let seen = 0
      for (const entry of byId.values()) {
        if (entry.record.expiresAt <= now) remove(entry)
        if (++seen % SWEEP_SLICE === 0) await setImmediate()
      }
    },

    listByUser(user) {
      const found = byUser.of(user).get(user) ?? new Set()
      return found instanceof Set ? [...found].map(entry => entry.record) : [found.record]
    },
  }
}
