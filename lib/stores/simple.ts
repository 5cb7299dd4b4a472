import type { SessionRecord, SessionStore, SimpleBackend } from '../../types/store.js'
import { KeyedQueue } from '../async/keyed-queue.js'
import { Options } from '../options/options.js'
import { tombstone } from './record/tombstone.js'

/**
 * Makes a store from a backend that has no compare-and-swap. It keeps every promise within one process. Across
 * several, a write can be lost, or can bring back a session that was ended at that very moment.
 *
 * @example
 * simpleStore({ load: id => kv.get(id), save: (id, record) => kv.set(id, record), clear: now => kv.prune(now) })
 */
export function simpleStore(backend: SimpleBackend): SessionStore {
  const options = new Options('simpleStore', { backend }, ['backend'])
  options.implementing('backend', ['load', 'save', 'clear'], 'an object')
  const queue = new KeyedQueue()
  // The sessions being destroyed. That may wait behind a save that hangs, and they must not load meanwhile.
  const ending = new Set<string>()

  async function load(id: string): Promise<SessionRecord | undefined> {
    const record = (await backend.load(id)) ?? undefined
    return record?.secretHash === '' || ending.has(id) ? undefined : record
  }

  return {
    firstData: id => backend.create?.(id),
    load,
    create: async record => void (await backend.save(record.id, record)),
    save: (record, expectedVersion) =>
      queue.run(record.id, async () => {
        if ((await load(record.id))?.version !== expectedVersion) return false
        await backend.save(record.id, record)
        return true
      }),
    async destroy(id) {
      ending.add(id)
      await queue
        .run(id, async () => {
          if (backend.destroy !== undefined) return void (await backend.destroy(id))
          const record = await backend.load(id)
          if (record) await backend.save(id, tombstone(record))
        })
        .finally(() => ending.delete(id))
    },
    clear: async now => void (await backend.clear(now)),
  }
}
