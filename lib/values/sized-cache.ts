import { LruMap } from 'toad-cache'
import { cacheBudget } from './heap-size.js'

/** Keeps the most recently used entries, up to a count and up to a budget in bytes. Each entry says what it takes. */
export class SizedCache<Key extends string | number, Entry extends { readonly bytes: number }> {
  // With a limit of 0, it drops nothing by itself.
  readonly #entries = new LruMap<Entry>(0)
  readonly #budget = cacheBudget()
  readonly #mostEntries: number
  #bytes = 0

  constructor(mostEntries = Infinity) {
    this.#mostEntries = mostEntries
  }

  get(key: Key): Entry | undefined {
    return this.#entries.get(key)
  }

  set(key: Key, entry: Entry): void {
    const entries = this.#entries
    this.#bytes += entry.bytes - (entries.get(key)?.bytes ?? 0)
    entries.set(key, entry)
    while (entries.size > this.#mostEntries || this.#bytes > this.#budget) {
      this.#bytes -= (entries.first as { value: Entry }).value.bytes
      entries.evict()
    }
  }
}
