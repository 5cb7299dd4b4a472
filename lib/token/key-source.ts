import type { FastifyBaseLogger } from 'fastify'
import type { TokenVerifierOptions } from '../../types/token.js'
import { within } from '../async/awaitable.js'
import type { Options } from '../options/options.js'
import { type Discovery, fetchKeySet, keyServerUrl, remoteKeys } from './jwks.js'
import { ALGORITHMS, keysOf } from './keys.js'
import { type KeySource, verificationKey } from './signature.js'

function fixedKeys(options: Options<TokenVerifierOptions>, algorithms: string[] | undefined): KeySource {
  const set = keysOf(options, 'public', 'publicKey or jwks').map(
    key =>
      verificationKey(key, algorithms) ??
      options.fail('algorithms', `has nothing for one of the keys, which serves ${key.algorithms.join(', ')}`),
  )
  const idle = algorithms?.find(algorithm => !set.some(key => key.algorithms.includes(algorithm)))
  if (idle !== undefined) options.fail('algorithms', `lists ${idle}, which none of the keys serves. Remove it`)
  const keys = { candidates: set, set }
  return { vouchesFor: () => true, keysFor: () => keys }
}

function keySetLocation(options: Options<TokenVerifierOptions>): URL | Discovery {
  const { jwks, secret, publicKey, audience } = options.given
  if (secret !== undefined || publicKey !== undefined) options.fail('jwks', 'cannot go with secret or publicKey')
  if (options.given.issuer === undefined)
    options.fail('issuer', "is required with jwks: pass the iss of your provider's tokens")
  if (audience === undefined) {
    options.fail(
      'audience',
      "is required with jwks, since a provider signs other apps' tokens too. Name yours, or pass false",
    )
  }
  const allowHttp = options.given.allowInsecureJwks === true
  const https = 'an HTTPS URL (HTTP only on loopback, or with allowInsecureJwks), with no password in it'
  if (jwks !== true) return keyServerUrl(jwks, allowHttp) ?? options.fail('jwks', `must be true or ${https}`)
  if (typeof options.given.issuer === 'function') {
    options.fail(
      'issuer',
      "cannot be a function with jwks: true, since a token would choose its keys. Pass the key set's URL as jwks",
    )
  }
  const [issuer = '', ...more] = options.texts('issuer') ?? []
  if (more.length > 0) {
    const fix = "Register the plugin once for each issuer. If they share one key set, pass that set's URL as jwks"
    options.fail('issuer', `cannot be a list with jwks: true, which finds the keys of one issuer. ${fix}`)
  }
  if (keyServerUrl(issuer, allowHttp) === undefined) options.fail('issuer', `must be ${https}, for jwks: true`)
  return { issuer, allowHttp }
}

export function keySourceOf(
  options: Options<TokenVerifierOptions>,
  timeout: number,
  log?: FastifyBaseLogger,
): KeySource {
  const algorithms = options.texts('algorithms')
  if (algorithms?.some(each => !ALGORITHMS.includes(each))) {
    options.fail('algorithms', `may list only ${ALGORITHMS.join(', ')}`)
  }
  options.flag('allowInsecureJwks')
  const ownFetch = options.callback('fetch')
  if (ownFetch && options.given.jwks === undefined)
    options.fail('fetch', 'fetches a key set, so it needs the option jwks')
  if (options.given.jwks === undefined) return fixedKeys(options, algorithms)
  const location = keySetLocation(options)
  if (algorithms?.some(each => each.startsWith('HS')))
    options.fail('algorithms', 'may not list HS…: a key set is public')
  const fetchKeys = async () =>
    within(
      timeout,
      'The key server',
      fetchKeySet(location, { fetch: ownFetch ?? fetch, signal: AbortSignal.timeout(timeout) }),
    )
  return remoteKeys({ fetchKeys, algorithms, now: options.clock('now'), log })
}
