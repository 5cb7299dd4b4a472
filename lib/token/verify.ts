import type { FastifyBaseLogger, FastifyRequest } from 'fastify'
import { LruMap } from 'toad-cache'
import type { Awaitable, Clock } from '../../types/time.js'
import type { Claims, VerifyOptions } from '../../types/token.js'
import { authObject } from '../auth-state.js'
import { after, within } from '../awaitable.js'
import type { Options } from '../options.js'
import { type ClaimRules, claimsFault, copyJson, timeFault } from './claims.js'
import { keySourceOf } from './key-source.js'
import { type KeySource, type VerificationKey, verifyWithAny } from './signature.js'
import { WebToken } from './web-token.js'

const LONGEST_TOKEN = 16 * 1024
const MOST_ENTRIES = 5000

interface Verified {
  readonly token: string
  readonly claims: Claims
  readonly set: readonly VerificationKey[]
}

/** Makes a function that gives a new copy of a valid token's claims, or the reason to refuse the token as text. */
function cachingVerifier(
  keys: KeySource,
  rules: ClaimRules,
  now: Clock,
): (token: string) => Awaitable<Claims | string> {
  const verified = new LruMap<Verified>(MOST_ENTRIES)

  return token => {
    if (token.length > LONGEST_TOKEN) return 'The token is too long'
    // The end of the signature is far quicker to look up than the whole token, which is still compared.
    const tail = token.slice(-22)
    const known = verified.get(tail)
    if (known?.token === token && keys.vouchesFor(known.set)) {
      return timeFault(known.claims, rules, now()) ?? copyJson(known.claims)
    }
    return after(keys.keysFor(token), ({ candidates, set }) => {
      const claims = verifyWithAny(candidates, token)
      if (claims === undefined) return 'The token is malformed, or not signed by a known key and algorithm'
      const fault = claimsFault(claims, rules) ?? timeFault(claims, rules, now())
      if (fault !== undefined) return fault
      verified.set(tail, { token, claims, set })
      return copyJson(claims)
    })
  }
}

export const VERIFY_OPTIONS = [
  'secret',
  'publicKey',
  'jwks',
  'algorithms',
  'issuer',
  'audience',
  'requiredClaims',
  'clockTolerance',
  'toAuth',
  'isRevoked',
  'allowWeakSecret',
  'timeout',
  'now',
] as const

/** Gives the auth object for a token, or else the reason to refuse it. A throw is "unavailable". */
export type AuthenticateToken = (token: string, request: FastifyRequest) => Awaitable<object | string>

export function tokenAuthenticator(options: Options<VerifyOptions>, log: FastifyBaseLogger): AuthenticateToken {
  const { audience, requiredClaims } = options.given
  const timeout = options.timeout('timeout', '5s')
  const rules = {
    issuers: options.texts('issuer'),
    audiences: audience === false ? undefined : options.texts('audience'),
    required:
      (Array.isArray(requiredClaims) && requiredClaims.length === 0 ? [] : options.texts('requiredClaims')) ?? [],
    toleranceMs: options.duration('clockTolerance', '0s', 0),
  }
  const verify = cachingVerifier(keySourceOf(options, timeout, log), rules, options.clock('now'))
  const isRevoked = options.callback('isRevoked')
  const toAuth = options.callback('toAuth')

  function admit(claims: Claims, request: FastifyRequest): Awaitable<object | string> {
    if (toAuth === undefined) return new WebToken(claims)
    return after(within(timeout, 'toAuth', toAuth(claims, request)), auth =>
      auth ? authObject('toAuth', auth) : 'The token is not accepted here',
    )
  }

  return (token, request) =>
    after(verify(token), claims => {
      if (typeof claims === 'string') return claims
      if (isRevoked === undefined) return admit(claims, request)
      // Any truthy answer revokes, such as the 1 from a Redis EXISTS.
      return after(within(timeout, 'isRevoked', isRevoked(claims)), revoked =>
        revoked ? 'The token has been revoked' : admit(claims, request),
      )
    })
}
