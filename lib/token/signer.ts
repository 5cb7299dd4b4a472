import { createSigner } from 'fast-jwt'
import type { Claims, TokenSignerOptions } from '../../types/token.js'
import { errors } from '../errors.js'
import { isObject, Options } from '../options.js'
import { claimsFault } from './claims.js'
import { exportKey, keysOf } from './keys.js'

const ANY_CLAIMS = { issuers: undefined, audiences: undefined, required: [], toleranceMs: 0 }

/**
 * Makes a function that signs claims. It always sets `iat` and `exp`, and `iss` and `aud` if they are configured.
 *
 * @example
 * const sign = tokenSigner({ secret, expiresIn: '15m' })
 * const token = sign({ sub: user.id, scope: 'notes:read' })
 */
export function tokenSigner(options: TokenSignerOptions): (claims: Claims) => string {
  const read = new Options('tokenSigner', options, [
    'secret',
    'privateKey',
    'algorithm',
    'expiresIn',
    'issuer',
    'audience',
    'kid',
    'allowWeakSecret',
    'now',
  ])
  const [key, ...more] = keysOf(read, 'private', 'privateKey')
  if (key === undefined || more.length > 0) {
    return read.fail(
      options.privateKey === undefined ? 'secret' : 'privateKey',
      'must be one key: sign with the newest',
    )
  }
  const algorithm = options.algorithm ?? key.algorithms[0] ?? ''
  if (!key.algorithms.includes(algorithm)) read.fail('algorithm', `must suit the key: ${key.algorithms.join(', ')}`)
  const expiresIn = read.duration('expiresIn', '15m')
  if (expiresIn < 1000) read.fail('expiresIn', "must be '1s' or more, since exp counts whole seconds")
  const audiences = read.texts('audience')
  const aud = audiences?.length === 1 ? audiences[0] : audiences
  const now = read.clock('now')
  const settings = { key: exportKey(key), algorithm, expiresIn, aud, iss: read.text('issuer'), kid: read.text('kid') }
  const sign = createSigner(settings as { key: string })

  return claims => {
    if (!isObject(claims) || claimsFault(claims, ANY_CLAIMS) !== undefined) {
      throw new errors.InvalidUse('A token signer takes an object of claims, with sub, iss, aud and jti as strings')
    }
    return sign({ ...claims, iat: Math.floor(now() / 1000) })
  }
}
