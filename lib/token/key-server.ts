import { isObject } from '../options.js'

const MOST_BYTES = 512 * 1024

/** Keys come only over HTTPS, or from this machine. */
export function keyServerUrl(text: unknown): URL | undefined {
  const url =
    (typeof text === 'string' || text instanceof URL) && URL.canParse(String(text)) ? new URL(text) : undefined
  if (url?.username !== '' || url.password !== '') return undefined
  const isLoopback = /^(localhost|127(\.\d+){3}|\[::1\])$/.test(url.hostname)
  return url.protocol === 'https:' || (url.protocol === 'http:' && isLoopback) ? url : undefined
}

async function fetchJson(url: URL, signal: AbortSignal): Promise<Record<string, unknown>> {
  // A redirect could lead off HTTPS.
  const response = await fetch(url, { signal, redirect: 'manual', headers: { accept: 'application/json' } })
  if (response.status !== 200) {
    await response.body?.cancel()
    throw new Error(`${url.href} answered ${response.status}`)
  }
  const chunks: Uint8Array[] = []
  let size = 0
  for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
    size += chunk.length
    if (size > MOST_BYTES) throw new Error(`${url.href} sent more than ${MOST_BYTES} bytes`)
    chunks.push(chunk)
  }
  const json: unknown = JSON.parse(new TextDecoder().decode(Buffer.concat(chunks)))
  if (!isObject(json)) throw new Error(`${url.href} sent no JSON object`)
  return json
}

/** OpenID Connect Discovery 1.0, sections 4 and 4.3. */
async function discover(issuer: string, signal: AbortSignal): Promise<URL> {
  const document = await fetchJson(new URL(`${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`), signal)
  if (document.issuer !== issuer) {
    throw new Error(`Discovery names the issuer ${JSON.stringify(document.issuer)}. The option issuer must be the same`)
  }
  const url = keyServerUrl(document.jwks_uri)
  // A remote issuer may not point at this machine's own ports.
  if (url === undefined || (url.protocol === 'http:' && issuer.startsWith('https:'))) {
    throw new Error('Discovery gave no jwks_uri over HTTPS')
  }
  return url
}

/** Fetches a key set from its URL, or from wherever an issuer says that it is. */
export async function fetchKeySet(source: URL | { issuer: string }, signal: AbortSignal): Promise<unknown[]> {
  const url = source instanceof URL ? source : await discover(source.issuer, signal)
  const { keys } = await fetchJson(url, signal)
  if (!Array.isArray(keys)) throw new Error(`${url.href} is no key set: it has no "keys" list`)
  return keys as unknown[]
}
