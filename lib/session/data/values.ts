import { types } from 'node:util'
import { errors } from '../../reporting/errors.js'

// Encodes values as JSON. What JSON lacks becomes a tag, { "$": "Date", "v": "2030-…" }, and an app's own key
// that starts with "$" gets a second one, so that no input can pose as a tag.

type Fields = Record<string, unknown>

const DEEPEST = 100
/** Stands for a field that `create()` sets, and that the app has deleted. */
export const DELETED = { $: 'deleted' }

class Unstorable extends Error {
  readonly path: string[] = []
}

class TooLarge extends Error {}

/** How many more bytes the encoding under way may take. Encoding is synchronous, so one counter serves every request. */
let budget = 0

/** Counts the least that a value will take. Call it before the work that the value causes. */
function spend(bytes: number): void {
  budget -= bytes
  if (budget < 0) throw new TooLarge()
}

/** Sets an own field, even one named `__proto__`, where an assignment would change the prototype. */
export function setField(target: object, key: string, value: unknown): void {
  if (key !== '__proto__') (target as Fields)[key] = value
  else Object.defineProperty(target, key, { value, enumerable: true, writable: true, configurable: true })
}

/** Returns an app's key as it is stored. */
export const escapeKey = (key: string): string => (key.startsWith('$') ? `$${key}` : key)
/** Returns a stored key as the app wrote it. */
export const unescapeKey = (key: string): string => (key.startsWith('$') ? key.slice(1) : key)
/** Says whether stored JSON is the {@link DELETED} tag. */
export const isDeleted = (json: unknown): boolean => (json as Fields | null)?.$ === DELETED.$

function childToJson(value: unknown, key: string | number, depth: number): unknown {
  spend(typeof value === 'string' ? value.length + 1 : 1)
  if (typeof value === 'string' || typeof value === 'boolean' || value === null) return value
  try {
    return toJson(value, depth + 1)
  } catch (error) {
    if (error instanceof Unstorable) error.path.unshift(String(key))
    throw error
  }
}

// These two copy only when something inside needs a tag, so plain data goes to JSON.stringify as it is.
function listToJson(list: readonly unknown[], depth: number): readonly unknown[] {
  spend(list.length)
  let copy: unknown[] | undefined
  for (let index = 0; index < list.length; index++) {
    const json = childToJson(list[index], index, depth)
    if (json !== list[index]) (copy ??= [...list])[index] = json
  }
  return copy ?? list
}

function objectToJson(fields: Fields, depth: number): Fields {
  const keys = Object.keys(fields)
  let copy: Fields | undefined
  for (const key of keys) {
    spend(key.length + 3)
    const value = fields[key]
    const json = childToJson(value, key, depth)
    if (copy === undefined && (json !== value || key.startsWith('$'))) {
      copy = {}
      for (const earlier of keys.slice(0, keys.indexOf(key))) setField(copy, earlier, fields[earlier])
    }
    if (copy !== undefined) setField(copy, escapeKey(key), json)
  }
  return copy ?? fields
}

function toJson(value: unknown, depth: number): unknown {
  if (typeof value === 'number') {
    if (!Number.isFinite(value)) throw new Unstorable(String(value))
    return Object.is(value, -0) ? { $: '-0' } : value
  }
  if (value === undefined) return { $: 'undefined' }
  if (typeof value === 'bigint') {
    // Hexadecimal is quick to make at any size, and decimal is not.
    spend(value.toString(16).length)
    return { $: 'BigInt', v: String(value) }
  }
  if (typeof value !== 'object' || value === null) throw new Unstorable(`a ${typeof value}`)
  if (depth > DEEPEST) throw new Unstorable('circular, or nested too deeply')
  if (Array.isArray(value)) return listToJson(value, depth)

  // Fastify's parsed queries and forms have an empty prototype of their own.
  const prototype: unknown = Object.getPrototypeOf(value)
  if (prototype === Object.prototype || prototype === null || Object.getPrototypeOf(prototype) === null) {
    return objectToJson(value as Fields, depth)
  }
  if (types.isDate(value)) {
    if (Number.isNaN(value.getTime())) throw new Unstorable('an invalid Date')
    return { $: 'Date', v: value.toISOString() }
  }
  // The class's name is checked too, to refuse a subclass: it would come back from the store as its parent.
  const kind = value.constructor.name
  if ((kind === 'Map' && types.isMap(value)) || (kind === 'Set' && types.isSet(value))) {
    spend(value.size)
    return { $: kind, v: listToJson([...value], depth) }
  }
  if ((kind === 'Buffer' || kind === 'Uint8Array') && types.isUint8Array(value)) {
    spend(value.length)
    return { $: kind, v: Buffer.from(value).toString('base64') }
  }
  throw new Unstorable(`an instance of ${kind}`)
}

/**
 * Returns the own fields of a session's object as JSON values. Throws, naming the field, if one cannot be stored.
 *
 * It also throws as soon as the data is far over `maxSize`, so that a huge value costs no more than a large one. The
 * exact size is checked when a write is planned. `stored` is the size already in the store, which may be larger.
 */
export function fieldsToJson(data: object, maxSize = Infinity, stored = 0): Fields {
  const most = 2 * Math.max(maxSize, stored)
  budget = most
  // A copy leaves the class behind, and any toJSON method with it.
  const fields = Object.getPrototypeOf(data) === Object.prototype ? (data as Fields) : { ...data }
  try {
    return objectToJson(fields, 0)
  } catch (error) {
    if (error instanceof TooLarge) throw new errors.SessionTooLarge(`more than ${most}`, String(maxSize))
    if (!(error instanceof Unstorable)) throw error
    throw new errors.UnstorableValue(error.path.slice(0, 6).join('.'), error.message)
  }
}

const REVIVERS = new Map<unknown, (v: never) => unknown>([
  ['undefined', () => undefined],
  ['-0', () => -0],
  ['BigInt', (v: string) => BigInt(v)],
  ['Date', (v: string) => new Date(v)],
  ['Map', (v: [unknown, unknown][]) => new Map(v)],
  ['Set', (v: unknown[]) => new Set(v)],
  ['Buffer', (v: string) => Buffer.from(v, 'base64')],
  ['Uint8Array', (v: string) => new Uint8Array(Buffer.from(v, 'base64'))],
])

/** Turns stored JSON back into the app's value, as a new copy. Throws on an unknown tag. */
export function fromJson(json: unknown): unknown {
  if (typeof json !== 'object' || json === null) return json
  if (Array.isArray(json)) return json.map(fromJson)
  if ('$' in json) {
    const revive = REVIVERS.get(json.$)
    if (revive === undefined) throw new TypeError('unknown tag')
    return revive(fromJson((json as Fields).v) as never)
  }
  return Object.fromEntries(Object.entries(json).map(([key, value]) => [unescapeKey(key), fromJson(value)]))
}

/**
 * Says whether a value is surely what this stored JSON stands for, without encoding it. `false` means only that it must
 * be encoded to know: the rarer tags and escaped keys are not compared here.
 */
function matchesJson(value: unknown, json: unknown): boolean {
  if (typeof json !== 'object' || json === null) return Object.is(value, json)
  if (Array.isArray(json)) {
    if (!Array.isArray(value) || value.length !== json.length) return false
    for (let index = 0; index < json.length; index++) if (!matchesJson(value[index], json[index])) return false
    return true
  }
  const { $: tag } = json as Fields
  if (tag === 'Date') return types.isDate(value) && value.getTime() === Date.parse(String((json as Fields).v))
  if (tag !== undefined) return tag === 'undefined' && value === undefined
  return (
    typeof value === 'object' &&
    value !== null &&
    Object.getPrototypeOf(value) === Object.prototype &&
    fieldsMatchJson(value, json as Fields)
  )
}

/** Does the same for the fields of an object, of any class. They must have the same order too. */
export function fieldsMatchJson(fields: object, json: Fields): boolean {
  const keys = Object.keys(fields)
  let count = 0
  for (const key in json) {
    if (key !== keys[count++] || key.startsWith('$') || !matchesJson((fields as Fields)[key], json[key])) return false
  }
  return count === keys.length
}
