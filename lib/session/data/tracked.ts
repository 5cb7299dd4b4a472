import { copyJson } from '../../values/copy-json.js'
import { changesBetween, changesOf, parse, withChanges } from './merge.js'
import { parseData, type ParsedData } from './parse-cache.js'
import {
  DELETED,
  escapeKey,
  fieldsMatchJson,
  fieldsToJson,
  fromJson,
  isDeleted,
  setField,
  unescapeKey,
} from './values.js'

function applyField(data: object, key: string, json: unknown): void {
  if (json === undefined || isDeleted(json)) Reflect.deleteProperty(data, unescapeKey(key))
  else setField(data, unescapeKey(key), fromJson(json))
}

function sameKeys(left: string[], right: string[]): boolean {
  return left.length === right.length && left.every((key, index) => key === right[index])
}

/** A field that is overridden for one request. The override is never saved. */
export interface Mask {
  readonly field: string
  /** What the app sees. `undefined` makes the field absent. */
  readonly shown: string | undefined
}

/** The object that the app changes, and its last saved encoding. Comparing the two shows what there is to save. */
export class TrackedData {
  readonly data: object
  /** The encoding of `data` as it was loaded or last saved. */
  baseline = ''
  /** The top-level values as of the baseline. A field that still holds the same object was not assigned. */
  #values: Record<string, unknown>
  /** The baseline in parsed form, if that is at hand. Comparing with it is far quicker than encoding. */
  #parsedBaseline: Record<string, unknown> | undefined
  #maxSize = Infinity
  /** The names of the fields that `create()` puts in every session. */
  readonly #defaults: string[]
  #mask: Mask | undefined
  /** The session's own value of the masked field. */
  #hidden: PropertyDescriptor | undefined

  /** Lays stored fields over an object fresh from `create()`. Throws if they cannot be read. */
  constructor(fresh: object, maxSize: number, stored?: ParsedData) {
    this.data = fresh
    this.#defaults = Object.keys(fresh)
    this.baseline = stored === undefined ? this.encode() : this.#decode(stored)
    this.#values = { ...fresh }
    this.#maxSize = maxSize
  }

  /** Returns the baseline. */
  #decode({ text, fields, isPlain }: ParsedData): string {
    const fresh = this.data
    if (isPlain) Object.assign(fresh, copyJson(fields))
    else for (const key of Object.keys(fields)) applyField(fresh, key, fields[key])
    // `create()` may have gained a field since the last write. It goes into the baseline, or it would count as this
    // request's change and overwrite what another request stores there.
    const isAsStored = (isPlain && this.#defaults.length === 0) || sameKeys(Object.keys(fields), Object.keys(fresh))
    if (isAsStored) this.#parsedBaseline = fields
    return isAsStored ? text : this.encode()
  }

  get #isEmpty(): boolean {
    return this.#defaults.length === 0 && Object.keys(this.data).length === 0
  }

  /** Returns the encoding of the data as it is now, without the mask. Throws if a value cannot be stored. */
  encode(): string {
    if (this.#mask !== undefined) return this.unmasked(() => this.encode())
    if (this.#parsedBaseline !== undefined && fieldsMatchJson(this.data, this.#parsedBaseline)) return this.baseline
    // A shortcut for the empty session that most requests with no cookie have.
    if (this.#isEmpty) return '{}'
    let json = fieldsToJson(this.data, this.#maxSize, this.baseline.length)
    // A deleted default is stored as deleted. Otherwise `create()` would bring it back on the next request.
    for (const key of this.#defaults) {
      if (!Object.hasOwn(this.data, key)) json = { ...json, [escapeKey(key)]: DELETED }
    }
    return JSON.stringify(json)
  }

  /** Returns the stored names of the fields that hold the very object that they held at the baseline. */
  fieldsWithSameObject(): string[] {
    const values = this.data as Record<string, unknown>
    const isSame = (key: string) => typeof values[key] === 'object' && values[key] === this.#values[key]
    return Object.keys(values).filter(isSame).map(escapeKey)
  }

  /** The data has changed. A value that cannot be stored counts as a change. */
  get isDirty(): boolean {
    try {
      return this.differs(this.encode())
    } catch {
      return true
    }
  }

  /** Says whether this encoding differs from the baseline in any field. */
  differs(text: string): boolean {
    // Masking can move a field to the end of the object, which changes the text but not the data.
    return text !== this.baseline && (this.#mask === undefined || changesBetween(this.baseline, text).size > 0)
  }

  /**
   * Brings the object up to date with what is `stored`, and keeps what the app has changed since the `earlier` encoding.
   * Only fields that differ are replaced, so the app's references into the others still point into the session.
   * `parsed` saves parsing `stored`, if it is of that very text.
   */
  catchUp(earlier: string, stored: string, parsed?: ParsedData): void {
    if (stored !== this.baseline || stored !== earlier) this.#parsedBaseline = undefined
    this.baseline = stored
    // An empty session, as at most logins, has nothing to merge.
    if (earlier === '{}' && this.#mask === undefined && this.#isEmpty)
      this.baseline = this.#decode(parsed?.text === stored ? parsed : parseData(stored))
    else if (earlier !== stored) this.#merge(earlier, stored)
    this.#values = { ...this.data }
  }

  #merge(earlier: string, stored: string): void {
    this.unmasked(() => {
      const current = this.encode()
      const unsaved = changesBetween(earlier, current)
      const merged = parse(withChanges(stored, unsaved))
      for (const [key, json] of changesOf(parse(current), merged)) applyField(this.data, key, json)
      if (unsaved.size > 0) return
      // The object may now list its fields in another order than the store does, which is no change.
      if (fieldsMatchJson(this.data, merged)) this.#parsedBaseline = merged
      else this.baseline = this.encode()
    })
  }

  get mask(): Mask | undefined {
    return this.#mask
  }

  /** Takes off any earlier mask, and puts on this one if there is one. */
  setMask(mask: Mask | undefined): void {
    this.#takeMaskOff()
    if (mask === undefined) return
    this.#mask = mask
    this.#hidden = Object.getOwnPropertyDescriptor(this.data, mask.field)
    if (mask.shown === undefined) Reflect.deleteProperty(this.data, mask.field)
    if (mask.shown === undefined && !(mask.field in this.data)) return
    // An assignment would run a class's setter, which might put the value in a field that is saved.
    const property = { value: mask.shown, enumerable: true, writable: true, configurable: true }
    Object.defineProperty(this.data, mask.field, property)
  }

  /** Runs `action` while the object holds only the session's own values. */
  unmasked<Result>(action: () => Result): Result {
    const mask = this.#takeMaskOff()
    try {
      return action()
    } finally {
      this.setMask(mask)
    }
  }

  /** Returns the mask that it took off. If the app has assigned the field itself, that value stays and the mask is void. */
  #takeMaskOff(): Mask | undefined {
    const mask = this.#mask
    this.#mask = undefined
    if (mask === undefined) return undefined
    if (Object.getOwnPropertyDescriptor(this.data, mask.field)?.value !== mask.shown) return undefined
    if (this.#hidden === undefined) Reflect.deleteProperty(this.data, mask.field)
    else Object.defineProperty(this.data, mask.field, this.#hidden)
    return mask
  }
}
