import { createSigner } from 'fast-jwt'
import type { Claims, ClaimsToSign, SignOptions, SignToken, TokenSignerOptions } from '../../types/token.js'
import { isPromise } from '../async/awaitable.js'
import { errors } from '../reporting/errors.js'
import { isObject, Options } from '../options/options.js'
import { onceLogger } from '../reporting/warn-once.js'
import { dropNulls, mistypedClaim } from './claims.js'
import { exportKey, keysOf } from './keys.js'

/** In seconds. */
const JUST_NOW = 5

const discarded = (claim: string, option: string): string =>
  `a token signer replaced the ${claim} in the claims that it was given. It does so if they have an iat, or if the ` +
  `call has the option ${option}. Leave iat out, or write sign(claims, { ${option} })`

function lifeOf(read: Options<SignOptions>): number | undefined {
  const ms = read.duration('expiresIn')
  if (ms !== undefined && ms < 1000) read.fail('expiresIn', "must be '1s' or more, since exp counts whole seconds")
  return ms
}

function audienceOf(read: Options<SignOptions>): Claims['aud'] {
  const audiences = read.texts('audience')
  return audiences?.length === 1 ? audiences[0] : audiences
}

/**
 * Makes a function that signs claims. It always sets `iat` and `exp`, and `iss` and `aud` if they are configured.
 *
 * @example
 * const sign = tokenSigner({ secret, expiresIn: '15m' })
 * const token = sign({ sub: user.id, scope: 'notes:read' })
 * const resetToken = sign({ sub: user.id }, { expiresIn: '1h', audience: 'password-reset' })
 */
export function tokenSigner(options: TokenSignerOptions): SignToken {
  const read = new Options('tokenSigner', options, [
    'secret',
    'privateKey',
    'algorithm',
    'expiresIn',
    'issuer',
    'audience',
    'kid',
    'type',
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
  const [usualLife, usualAudience, issuer] = [lifeOf(read) ?? 15 * 60_000, audienceOf(read), read.text('issuer')]
  const now = read.clock('now')
  // fast-jwt signs with Ed25519 only under the name EdDSA, so the header's name is set apart.
  const names = {
    algorithm: algorithm === 'Ed25519' ? 'EdDSA' : algorithm,
    header: { alg: algorithm, typ: read.text('type') ?? 'JWT' },
  }
  const sign = createSigner({ key: exportKey(key), kid: read.text('kid'), ...names } as { key: string })

  const warnOnce = onceLogger()

  return (given: ClaimsToSign, overrides: SignOptions = {}, list?: unknown) => {
    const claims = { ...given }
    dropNulls(claims)
    // These have not been through JSON, so a null is no NaN. The token gets the usual `exp`.
    if (claims.exp === null) delete claims.exp
    if (claims.nbf === null) delete claims.nbf
    const mistyped = isObject(given) ? mistypedClaim(claims) : 'the claims'
    if (mistyped !== undefined) {
      throw new errors.InvalidUse(
        `A token signer takes an object of claims, with sub, iss, aud and jti as strings. Check ${mistyped}`,
      )
    }
    if (isPromise(given)) throw new errors.InvalidUse('A token signer got a promise of claims. Await it first')
    if (typeof list === 'function')
      throw new errors.InvalidUse('A token signer takes no callback: it returns the token')
    // `list.map(sign)` passes an index and the list.
    const forThis = new Options('sign', Array.isArray(list) ? {} : overrides, ['expiresIn', 'audience'])
    // Claims that have an `iat` were copied from an older token, so replace their `exp`, `aud` and `iss` instead of
    // keeping them.
    const handWritten = claims.iat === undefined ? claims : {}
    const iat = Math.floor(now() / 1000)
    const life = lifeOf(forThis)
    const exp = life === undefined && handWritten.exp !== undefined ? handWritten.exp : iat + (life ?? usualLife) / 1000
    const aud = audienceOf(forThis) ?? handWritten.aud ?? usualAudience ?? claims.aud
    // A token of ours always has an `exp`, and is seldom copied in the seconds after it was signed.
    if (claims.iat === undefined || claims.exp === undefined || claims.iat > iat - JUST_NOW) {
      if (claims.exp !== undefined && Math.abs(claims.exp - exp) > JUST_NOW) warnOnce(discarded('exp', 'expiresIn'))
      if (claims.aud !== undefined && String(claims.aud) !== String(aud)) warnOnce(discarded('aud', 'audience'))
    }
    // fast-jwt would leave out an `exp` of 0, and the token would never expire.
    return sign({
      ...claims,
      aud,
      iss: handWritten.iss ?? issuer ?? claims.iss,
      iat,
      exp: Math.max(1, Math.floor(exp)),
    })
  }
}
