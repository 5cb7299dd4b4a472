import { isObject } from '../options.js'
import { changesBetween, withChanges } from './changes.js'
import { DELETED, escapeKey, fieldsToJson, fromJson, isDeleted, setField, unescapeKey } from './values.js'

function applyField(data: object, key: string, json: unknown): void {
  if (json === undefined || isDeleted(json)) Reflect.deleteProperty(data, unescapeKey(key))
  else setField(data, unescapeKey(key), fromJson(json))
}

function sameKeys(left: string[], right: string[]): boolean {
  return left.length === right.length && left.every((key, index) => key === right[index])
}

/** The app's live object, and the encoding against which changes to it are seen. */
export class Draft {
  readonly data: object
  /** What {@link encode} gives while nothing has changed. */
  baseline: string
  readonly #defaults: string[]

  /** Lays stored fields over an object fresh from `create()`. Throws if they cannot be read. */
  constructor(fresh: object, stored?: string) {
    this.data = fresh
    this.#defaults = Object.keys(fresh)
    if (stored === undefined) {
      this.baseline = this.encode()
      return
    }
    const fields: unknown = JSON.parse(stored)
    if (!isObject(fields)) throw new TypeError('the data is not an object')
    const isPlain = !stored.includes('"$') && !Object.hasOwn(fields, '__proto__')
    if (isPlain) Object.assign(fresh, fields)
    else for (const key of Object.keys(fields)) applyField(fresh, key, fields[key])
    // A default that was added since the last write is no change of this request's.
    const isAsStored = (isPlain && this.#defaults.length === 0) || sameKeys(Object.keys(fields), Object.keys(fresh))
    this.baseline = isAsStored ? stored : this.encode()
  }

  encode(): string {
    // Most requests with no cookie end here.
    if (this.#defaults.length === 0 && Object.keys(this.data).length === 0) return '{}'
    let json = fieldsToJson(this.data)
    // Without a mark, a deleted field would come back from `create()`.
    for (const key of this.#defaults) {
      if (!Object.hasOwn(this.data, key)) json = { ...json, [escapeKey(key)]: DELETED }
    }
    return JSON.stringify(json)
  }

  /**
   * Catches up with what is `stored`, and keeps what the app has changed `since` an earlier encoding.
   * Only fields that differ are touched, so references into the others stay live.
   */
  rebase(since: string, stored: string): void {
    this.baseline = stored
    if (since === stored) return
    const current = this.encode()
    const unsaved = changesBetween(since, current)
    for (const [key, json] of changesBetween(current, withChanges(stored, unsaved))) applyField(this.data, key, json)
    if (unsaved.size === 0) this.baseline = this.encode()
  }
}
