import { isObject } from '../../options/options.js'
import { cacheBudget, overheadOf } from '../../values/heap-size.js'
import { ownCopy } from '../../values/own-copy.js'

/** A record's data, and its parsed form. Requests share this, so they copy `fields` and never change them. */
export interface ParsedData {
  readonly text: string
  readonly fields: Record<string, unknown>
  /** It has no tag and no escaped or dangerous key, so a copy of `fields` is the app's data as it stands. */
  readonly isPlain: boolean
}

function parsedOf(text: string, fields: Record<string, unknown>): ParsedData {
  return { text, fields, isPlain: !text.includes('"$') && !Object.hasOwn(fields, '__proto__') }
}

/** Parses a record's data. Throws if that is no JSON object. */
export function parseData(text: string): ParsedData {
  const fields: unknown = JSON.parse(text)
  if (!isObject(fields)) throw new TypeError('the data is not an object')
  return parsedOf(text, fields)
}

/** Encodes JSON values, and returns what `parseData` would for that text, without parsing all of it. */
export function encodeData(json: Record<string, unknown>): ParsedData {
  const fields = { ...json }
  // The app may still change an object that it passed. `copyJson` would do, but it slows down once it has seen the
  // shapes of the app's own objects, and every read depends on it.
  for (const key in fields) if (typeof fields[key] === 'object') fields[key] = JSON.parse(JSON.stringify(fields[key]))
  return parsedOf(JSON.stringify(fields), fields)
}

/**
 * Keeps the parsed data of recently read sessions, since copying it is several times quicker than parsing it again. It
 * decides nothing: the store is asked on every request, and an entry is used only for the very text that it returned.
 */
export class ParseCache {
  // A Map keeps the order of insertion, so its first entry is the oldest.
  readonly #entries = new Map<string, { parsed: ParsedData; bytes: number }>()
  readonly #budget = cacheBudget()
  readonly #nearlyFull = 0.9 * this.#budget
  #bytes = 0
  #misses = 0

  /** Returns the parsed form of a session's data. Throws if it cannot be parsed. */
  parse(id: string, text: string): ParsedData {
    const known = this.#entries.get(id)
    if (known?.parsed.text === text) return known.parsed
    const parsed = parseData(text)
    // When more sessions are active than fit, each would push out another before its next use. So few are let in then.
    if (known === undefined && this.#bytes > this.#nearlyFull && ++this.#misses % 64 !== 0) return parsed
    // The characters are held twice, in the text and in the fields. Each may take two bytes.
    const bytes = 512 + 4 * text.length + overheadOf(parsed.fields)
    this.#bytes += bytes - (known?.bytes ?? 0)
    if (known === undefined) this.#entries.set(ownCopy(id), { parsed, bytes })
    else [known.parsed, known.bytes] = [parsed, bytes]
    if (this.#bytes > this.#budget) this.#makeRoom()
    return parsed
  }

  /** Drops a tenth at a time, since finding the oldest entry is slow in a Map that has had many removed. */
  #makeRoom(): void {
    for (const [id, { bytes }] of this.#entries) {
      if (this.#bytes <= this.#nearlyFull) return
      this.#bytes -= bytes
      this.#entries.delete(id)
    }
  }
}
