import type { FastifyBaseLogger } from 'fastify'
import type { Clock } from '../../types/time.js'
import type { TokenVerifierOptions } from '../../types/token.js'
import { announce } from '../reporting/audit.js'
import { after } from '../async/awaitable.js'
import { isObject } from '../options/options.js'
import { readKey } from './keys.js'
import { type KeySource, peek, type VerificationKey, verificationKey } from './signature.js'

const MOST_BYTES = 512 * 1024

/** Keys come only over HTTPS or from this machine, unless the app allows plain HTTP. */
export function keyServerUrl(text: unknown, allowHttp: boolean): URL | undefined {
  const url =
    (typeof text === 'string' || text instanceof URL) && URL.canParse(String(text)) ? new URL(text) : undefined
  if (url?.username !== '' || url.password !== '') return undefined
  const isLoopback = /^(localhost|127(\.\d+){3}|\[::1\])$/.test(url.hostname)
  return url.protocol === 'https:' || (url.protocol === 'http:' && (isLoopback || allowHttp)) ? url : undefined
}

/** One attempt to fetch the keys. `fetch` may be the app's own, so the limits do not rest on its obeying `init`. */
interface Attempt {
  readonly fetch: NonNullable<TokenVerifierOptions['fetch']>
  readonly signal: AbortSignal
}

class NotFound extends Error {}

async function fetchJson(url: URL, { fetch, signal }: Attempt): Promise<Record<string, unknown>> {
  // A redirect could lead off HTTPS.
  const response = await fetch(url.href, {
    signal,
    redirect: 'manual',
    headers: { accept: 'application/jwk-set+json, application/json' },
  })
  if (response.status !== 200 || response.redirected === true) {
    await (response.body as Partial<ReadableStream> | null)?.cancel?.()
    if (response.redirected === true) throw new Error(`${url.href} answered with a redirect`)
    throw new (response.status === 404 ? NotFound : Error)(`${url.href} answered ${response.status}`)
  }
  const chunks: Uint8Array[] = []
  let size = 0
  for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
    signal.throwIfAborted()
    size += chunk.length
    if (size > MOST_BYTES) throw new Error(`${url.href} sent more than ${MOST_BYTES} bytes`)
    chunks.push(chunk)
  }
  const json: unknown = JSON.parse(new TextDecoder().decode(Buffer.concat(chunks)))
  if (!isObject(json)) throw new Error(`${url.href} sent no JSON object`)
  return json
}

export interface Discovery {
  readonly issuer: string
  readonly allowHttp: boolean
}

/**
 * Fetches what an issuer says about itself. OpenID Connect Discovery 1.0 (4) puts that after the issuer's path, and
 * RFC 8414 (3.1) before it. Only a 404 leads to the second, since any other failure may be an outage.
 */
async function fetchMetadata(issuer: string, attempt: Attempt): Promise<Record<string, unknown>> {
  try {
    return await fetchJson(new URL(`${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`), attempt)
  } catch (error) {
    if (!(error instanceof NotFound)) throw error
    const { origin, pathname } = new URL(issuer)
    const url = new URL(`${origin}/.well-known/oauth-authorization-server${pathname.replace(/\/$/, '')}`)
    return fetchJson(url, attempt).catch((second: unknown) => {
      throw second instanceof NotFound ? new Error(`${error.message}, and ${second.message}`) : second
    })
  }
}

/** Returns the URL of an issuer's key set. Both standards require the metadata to name the very same issuer. */
async function discover({ issuer, allowHttp }: Discovery, attempt: Attempt): Promise<URL> {
  const document = await fetchMetadata(issuer, attempt)
  if (document.issuer !== issuer) {
    throw new Error(`Discovery names the issuer ${JSON.stringify(document.issuer)}. The option issuer must be the same`)
  }
  const url = keyServerUrl(document.jwks_uri, allowHttp)
  // A remote issuer may not point at this machine's own ports.
  if (url === undefined || (url.protocol === 'http:' && issuer.startsWith('https:') && !allowHttp)) {
    throw new Error('Discovery gave no jwks_uri over HTTPS')
  }
  return url
}

/** Fetches a key set from its URL, or from wherever an issuer says that it is. */
export async function fetchKeySet(source: URL | Discovery, attempt: Attempt): Promise<unknown[]> {
  const url = source instanceof URL ? source : await discover(source, attempt)
  const { keys } = await fetchJson(url, attempt)
  if (!Array.isArray(keys)) throw new Error(`${url.href} is no key set: it has no "keys" list`)
  return keys as unknown[]
}

const FRESH_FOR = 10 * 60_000
const USABLE_FOR = 60 * 60_000
const UNKNOWN_KEY_COOL_DOWN = 30_000
const FAILURE_COOL_DOWN = 5000

/** A set may hold keys for encryption, or of kinds unknown here: those are passed over (RFC 7517, 5). */
function signingKey(jwk: unknown, algorithms: readonly string[] | undefined): VerificationKey | undefined {
  if (!isObject(jwk) || (jwk.use ?? 'sig') !== 'sig') return undefined
  if (Array.isArray(jwk.key_ops) && !jwk.key_ops.includes('verify')) return undefined
  try {
    return verificationKey(readKey(jwk, 'public'), algorithms, jwk.kid)
  } catch {
    return undefined
  }
}

interface RemoteKeysOptions {
  readonly fetchKeys: () => Promise<unknown[]>
  readonly algorithms: readonly string[] | undefined
  readonly now: Clock
  readonly log: FastifyBaseLogger | undefined
}

/** Makes a source of keys that fetches them when needed, caches them, and serves the last good ones in an outage. */
export function remoteKeys({ fetchKeys, algorithms, now, log }: RemoteKeysOptions): KeySource {
  let set: readonly VerificationKey[] = []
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
        log?.warn({ err: error }, 'the key set could not be fetched')
        // While the old keys serve, no request fails, so no request reports the outage.
        if (now() - fetchedAt < USABLE_FOR) announce({ type: 'unavailable' })
      })
      .finally(() => (fetching = undefined)))
  }

  function isUsable(): boolean {
    const age = now() - fetchedAt
    if (age < FRESH_FOR) return true
    if (failure === undefined || age >= USABLE_FOR) return false
    // The key server is down. The old keys serve, and the next try runs in the background so that no request waits.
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
    vouchesFor: keys => keys === set && isUsable(),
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
