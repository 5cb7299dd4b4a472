import type { Clock, Duration } from '../../types/time.js'
import { errors } from '../reporting/errors.js'
import { FORMER_OPTIONS } from './former-options.js'

const UNITS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }
// A longer delay overflows setTimeout, which then fires at once.
export const LONGEST_TIMER = 2 ** 31 - 1

type Name<Given> = keyof Given & string

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** Words a wrong duration. A long text is only measured, since it is more likely a secret from the wrong variable. */
function shown(value: unknown): string {
  if (typeof value === 'string')
    return value.length <= 20 ? JSON.stringify(value) : `a text of ${value.length} characters`
  return value === null || typeof value === 'number' ? String(value) : `of type ${typeof value}`
}

/** Reads one options object, and words every complaint about it. It quotes no value but a duration, since any other may be a secret. */
export class Options<Given extends object> {
  readonly given: Given
  readonly #owner: string
  readonly #path: string

  constructor(owner: string, given: Given, known: readonly NoInfer<Name<Given>>[], path = '') {
    this.given = given
    this.#owner = owner
    this.#path = path
    const unknown = isObject(given) ? Object.keys(given).find(name => !known.includes(name as Name<Given>)) : undefined
    if (isObject(given) && unknown === undefined) return
    const names = known.join(', ')
    // An instance is most likely a client, passed without its option's name.
    if (unknown === undefined || given.constructor !== Object) {
      throw new errors.InvalidOption(owner, path || 'options', `must be an object such as { ${names} }`)
    }
    const former = FORMER_OPTIONS[owner] ?? {}
    const hint = Object.hasOwn(former, unknown) ? `In place of it: ${former[unknown] ?? ''}. ` : ''
    this.fail(unknown as Name<Given>, `is unknown. ${hint}The options are: ${names}`)
  }

  fail(name: Name<Given>, fix: string): never {
    throw new errors.InvalidOption(this.#owner, this.#path === '' ? name : `${this.#path}.${name}`, fix)
  }

  nested<Inner extends object>(name: Name<Given>, given: Inner, known: readonly Name<Inner>[]): Options<Inner> {
    return new Options(this.#owner, given, known, name)
  }

  #optional<Key extends Name<Given>>(name: Key, valid: (value: unknown) => boolean, fix: string): Given[Key] {
    const value = this.given[name]
    if (value !== undefined && !valid(value)) this.fail(name, fix)
    return value
  }

  callback<Key extends Name<Given>>(name: Key): Given[Key] {
    return this.#optional(name, value => typeof value === 'function', 'must be a function')
  }

  requiredCallback<Key extends Name<Given>>(name: Key, shape: string): NonNullable<Given[Key]> {
    return this.callback(name) ?? this.fail(name, `is required: pass ${shape}`)
  }

  flag<Key extends Name<Given>>(name: Key): Given[Key] {
    return this.#optional(name, value => typeof value === 'boolean', 'must be true or false')
  }

  count<Key extends Name<Given>>(name: Key): Given[Key] {
    return this.#optional(name, n => Number.isSafeInteger(n) && Number(n) > 0, 'must be a whole number above 0')
  }

  text<Key extends Name<Given>>(name: Key, pattern = /./s, what = 'a string that is not empty'): Given[Key] {
    return this.#optional(name, value => typeof value === 'string' && pattern.test(value), `must be ${what}`)
  }

  /** One string or several, as a list. */
  texts(name: Name<Given>): string[] | undefined {
    const value: unknown = this.given[name]
    if (value === undefined) return undefined
    const list: unknown[] = [value].flat()
    if (list.length > 0 && list.every((item): item is string => typeof item === 'string' && item !== '')) return list
    return this.fail(name, 'must be a string or a list of strings, and not empty. Is an environment variable unset?')
  }

  /** An object of the app's, such as a client, known by its methods. */
  implementing<Key extends Name<Given>>(name: Key, methods: readonly string[], what: string): NonNullable<Given[Key]> {
    const fix = `must be ${what}, with the methods ${methods.join(', ')}`
    const valid = (value: unknown) => isObject(value) && methods.every(method => typeof value[method] === 'function')
    return this.#optional(name, valid, fix) ?? this.fail(name, fix)
  }

  /** In milliseconds. */
  duration(name: Name<Given>, fallback: Duration, least?: number): number
  duration(name: Name<Given>): number | undefined
  duration(name: Name<Given>, fallback?: Duration, least = 1): number | undefined {
    const value: unknown = this.given[name] === undefined ? fallback : this.given[name]
    if (value === undefined) return undefined
    const [, amount, unit = ''] = (typeof value === 'string' && /^(\d+(?:\.\d+)?)(ms|s|m|h|d)$/.exec(value)) || []
    const ms = Math.round(Number(amount) * (UNITS[unit] ?? NaN))
    if (ms >= least && ms <= 36_500 * 86_400_000) return ms
    const fix = "must be a positive duration with a unit (ms, s, m, h or d), such as '15m', up to 100 years"
    return this.fail(name, `${fix}. It is ${shown(value)}`)
  }

  timeout(name: Name<Given>, fallback: Duration): number {
    const ms = this.duration(name, fallback)
    return ms <= LONGEST_TIMER ? ms : this.fail(name, `must be '24d' or less. It is ${shown(this.given[name])}`)
  }

  clock(name: Name<Given>): Clock {
    const now = this.callback(name) as Clock | undefined
    // Looked up on each call, so that a test runner's fake Date counts.
    if (now === undefined) return () => Date.now()
    if (!Number.isFinite(now())) this.fail(name, 'must return milliseconds since 1970, as Date.now does')
    return () => Math.floor(now())
  }
}
