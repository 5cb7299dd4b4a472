import type { FastifyBaseLogger } from 'fastify'
import type { Clock } from '../../types/time.js'
import { after } from '../awaitable.js'
import { isObject } from '../options.js'
import { readKey } from './keys.js'
import { type KeySource, peek, type Verifier, verifierFor } from './signature.js'

const FRESH_FOR = 10 * 60_000
const USABLE_FOR = 60 * 60_000
const UNKNOWN_KEY_COOL_DOWN = 30_000
const FAILURE_COOL_DOWN = 5000

/** A set may hold keys for encryption, or of kinds unknown here: those are passed over (RFC 7517, 5). */
function signingKey(jwk: unknown, algorithms: readonly string[] | undefined): Verifier | undefined {
  if (!isObject(jwk) || (jwk.use ?? 'sig') !== 'sig') return undefined
  if (Array.isArray(jwk.key_ops) && !jwk.key_ops.includes('verify')) return undefined
  try {
    return verifierFor(readKey(jwk, 'public'), algorithms, jwk.kid)
  } catch {
    return undefined
  }
}

interface Settings {
  readonly fetchKeys: () => Promise<unknown[]>
  readonly algorithms: readonly string[] | undefined
  readonly now: Clock
  readonly log: FastifyBaseLogger
}

export function remoteKeys({ fetchKeys, algorithms, now, log }: Settings): KeySource {
  let set: readonly Verifier[] = []
  let fetchedAt = -Infinity
  let lookedAgainAt = -Infinity
  let failure: { error: unknown; at: number } | undefined
  let fetching: Promise<void> | undefined

  /** Starts a fetch or joins the one under way, unless one has just failed. It never rejects. */
  function refresh(): Promise<void> | undefined {
    if (failure !== undefined && now() < failure.at + FAILURE_COOL_DOWN) return undefined
    return (fetching ??= fetchKeys()
      .then(jwks => {
        set = jwks.flatMap(jwk => signingKey(jwk, algorithms) ?? [])
        if (set.length === 0) throw new Error('The key set has no usable signing key. Check the option algorithms')
        fetchedAt = now()
        failure = undefined
      })
      .catch((error: unknown) => {
        failure = { error, at: now() }
        log.warn({ err: error }, 'the key set could not be fetched')
      })
      .finally(() => (fetching = undefined)))
  }

  function isUsable(): boolean {
    const age = now() - fetchedAt
    if (age < FRESH_FOR) return true
    if (failure === undefined || age >= USABLE_FOR) return false
    // In an outage no request waits for the next try.
    void refresh()
    return true
  }

  function lookAgain(): Promise<void> | undefined {
    if (fetching !== undefined) return fetching
    if (failure === undefined && now() < lookedAgainAt + UNKNOWN_KEY_COOL_DOWN) return undefined
    lookedAgainAt = now()
    return refresh()
  }

  return {
    vouchesFor: verifiers => verifiers === set && isUsable(),
    keysFor(token) {
      // Of the header, only `kid` is read: `jku`, `jwk` and `x5u` would let a token choose its own key.
      const header = peek(token)?.header
      if (header === undefined) return { candidates: [], set }
      const matching = () => set.filter(key => header.kid === undefined || key.kid === header.kid)
      const wait = !isUsable() ? refresh() : matching().length === 0 ? lookAgain() : undefined
      return after(wait, () => {
        const candidates = isUsable() ? matching() : []
        // While the key server is down, an unknown key may well be a good one.
        if (candidates.length === 0 && failure !== undefined) throw failure.error
        return { candidates, set }
      })
    },
  }
}
