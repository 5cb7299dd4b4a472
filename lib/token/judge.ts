import type { FastifyBaseLogger, FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import type { Claims, VerifyOptions } from '../../types/token.js'
import { authObject } from '../auth-state.js'
import { after, within } from '../awaitable.js'
import type { Options } from '../options.js'
import { keySourceOf } from './key-source.js'
import { tokenVerifier } from './verify.js'
import { WebToken } from './web-token.js'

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
export type Judge = (token: string, request: FastifyRequest) => Awaitable<object | string>

export function tokenJudge(options: Options<VerifyOptions>, log: FastifyBaseLogger): Judge {
  const { audience, requiredClaims } = options.given
  const timeout = options.timeout('timeout', '5s')
  const rules = {
    issuers: options.texts('issuer'),
    audiences: audience === false ? undefined : options.texts('audience'),
    required:
      (Array.isArray(requiredClaims) && requiredClaims.length === 0 ? [] : options.texts('requiredClaims')) ?? [],
    toleranceMs: options.duration('clockTolerance', '0s', 0),
  }
  const verify = tokenVerifier(keySourceOf(options, timeout, log), rules, options.clock('now'))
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
