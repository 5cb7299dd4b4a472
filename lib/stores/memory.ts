import { setImmediate } from 'node:timers/promises'
import type { SessionRecord, SessionStore } from '../../types/store.js'
import { Options } from '../options/options.js'
import { onceLogger } from '../reporting/warn-once.js'
import { bytesOfText, heapLimit } from '../values/heap-size.js'
import { ShardedMap } from './sharded-map.js'

/** Options of `memoryStore`. */
interface MemoryStoreOptions {
  /** When full, the store drops the anonymous session idle longest, or failing that a logged-in one. Default 100,000. */
  maxSessions?: number | undefined
}

const SWEEP_SLICE = 500

/** What a session takes apart from its user and its data: the other fields, and its places in the maps and the list. */
const BYTES_PER_SESSION = 512

const OUT_OF_ROOM =
  "memoryStore has filled half of the heap, and is dropping sessions to make room. Store less in each, raise Node's " +
  '--max-old-space-size, or use another store'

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
  /** What the record adds to the store's count of bytes. */
  bytes = 0

  constructor(record: SessionRecord) {
    super()
    this.record = record
  }
}

/**
 * Keeps sessions in this process, which is the default. They end when it does. The store is full at `maxSessions`, or
 * when its sessions take half of the heap's limit.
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
  const budget = heapLimit() / 2
  let size = 0
  let bytes = 0
  let warn = onceLogger()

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
    bytes -= entry.bytes
  }

  const find = (id: string): Entry | undefined => byId.of(id).get(id)
  const ringOf = (record: SessionRecord): Link => (record.user === null ? anonymous : loggedIn)
  const nextToDrop = (): Link => (anonymous.newer === anonymous ? loggedIn.newer : anonymous.newer)

  /** Counts a record that has just been written, and lists it. It makes room first, so that this one is never dropped. */
  function admit(entry: Entry): void {
    bytes -= entry.bytes
    // A store that is nearly empty can afford a rough count.
    entry.bytes =
      BYTES_PER_SESSION + bytesOfText(entry.record.data, budget / 16 - bytes) + bytesOfText(entry.record.user)
    bytes += entry.bytes
    while (bytes > budget && size > 1) {
      remove(nextToDrop())
      warn(OUT_OF_ROOM)
    }
    ringOf(entry.record).append(entry)
  }

  return {
    prepare: log => void (warn = log ?? warn),

    load: id => find(id)?.record,

    create(record) {
      remove(find(record.id))
      if (size >= maxSessions) remove(nextToDrop())
      const entry = new Entry(record)
      byId.of(record.id).set(record.id, entry)
      index(entry)
      size++
      admit(entry)
    },

    save(record, expectedVersion) {
      const entry = find(record.id)
      if (entry?.record.version !== expectedVersion) return false
      const changesUser = entry.record.user !== record.user
      if (changesUser) unindex(entry)
      entry.record = record
      if (changesUser) index(entry)
      entry.unlink()
      admit(entry)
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
