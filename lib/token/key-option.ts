import type { Options } from '../options.js'
import { type Key, readKey, readSecret, UnusableKey } from './keys.js'

type Given = Partial<Record<'secret' | 'publicKey' | 'privateKey' | 'allowWeakSecret', unknown>>

/** Reads the keys of `publicKey` or `privateKey` if it is given, and else those of `secret`. */
export function keysOf(options: Options<Given>, type: 'public' | 'private', missing: string): Key[] {
  const allowWeak = options.flag('allowWeakSecret') === true
  const name = options.given[`${type}Key`] === undefined ? 'secret' : (`${type}Key` as const)
  const given = options.given[name]
  if (given === undefined) options.fail(name, `is required, or ${missing}. Is an environment variable unset?`)
  const inputs: unknown[] = Array.isArray(given) && given.length > 0 ? given : [Array.isArray(given) ? '' : given]
  try {
    return inputs.map(input => (name === 'secret' ? readSecret(input, allowWeak) : readKey(input, type)))
  } catch (error) {
    if (error instanceof UnusableKey) options.fail(name, error.message)
    throw error
  }
}
