import type { FastifyBaseLogger } from 'fastify'
import type { VerifyOptions } from '../../types/token.js'
import type { Options } from '../options.js'
import { fetchKeySet, keyServerUrl, remoteKeys } from './jwks.js'
import { ALGORITHMS, keysOf } from './keys.js'
import { type KeySource, verificationKey } from './signature.js'

function fixedKeys(options: Options<VerifyOptions>, algorithms: string[] | undefined): KeySource {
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

function keySetLocation(options: Options<VerifyOptions>): URL | { issuer: string } {
  const { jwks, secret, publicKey, audience } = options.given
  if (secret !== undefined || publicKey !== undefined) options.fail('jwks', 'cannot go with secret or publicKey')
  const [issuer, ...more] = options.texts('issuer') ?? []
  if (issuer === undefined) options.fail('issuer', "is required with jwks: pass the iss of your provider's tokens")
  if (audience === undefined) {
    options.fail(
      'audience',
      "is required with jwks, since a provider signs other apps' tokens too. Name yours, or pass false",
    )
  }
  const https = 'an HTTPS URL (HTTP only on loopback), with no password in it'
  if (jwks !== true) return keyServerUrl(jwks) ?? options.fail('jwks', `must be true or ${https}`)
  if (more.length > 0 || keyServerUrl(issuer) === undefined) options.fail('issuer', `must be ${https}, for jwks: true`)
  return { issuer }
}

export function keySourceOf(options: Options<VerifyOptions>, timeout: number, log: FastifyBaseLogger): KeySource {
  const algorithms = options.texts('algorithms')
  if (algorithms?.some(each => !ALGORITHMS.includes(each))) {
    options.fail('algorithms', `may list only ${ALGORITHMS.join(', ')}`)
  }
  if (options.given.jwks === undefined) return fixedKeys(options, algorithms)
  const location = keySetLocation(options)
  if (algorithms?.some(each => each.startsWith('HS')))
    options.fail('algorithms', 'may not list HS…: a key set is public')
  const fetchKeys = () => fetchKeySet(location, AbortSignal.timeout(timeout))
  return remoteKeys({ fetchKeys, algorithms, now: options.clock('now'), log })
}
