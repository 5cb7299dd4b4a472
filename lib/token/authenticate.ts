import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import type { Claims, VerifyOptions } from '../../types/token.js'
import { authObject, isNobody } from '../auth/state.js'
import type { Proof } from '../auth/verdicts.js'
import { after, within } from '../async/awaitable.js'
import type { Options } from '../options/options.js'
import { onceLogger } from '../reporting/warn-once.js'
import { OTHER_ISSUER, TokenRefusal } from './claims.js'
import { joinIssuers } from './issuers.js'
import { verifierOf, VERIFY_OPTIONS } from './verify.js'
import { WebToken } from './web-token.js'

export const TOKEN_OPTIONS = [...VERIFY_OPTIONS, 'toAuth'] as const

/** How far ahead of ours an issuer's clock may be before its `auth_time` is not believed. */
const MOST_SKEW = 60_000
const NOT_ACCEPTED = new TokenRefusal('The token is not accepted here', 'invalid', true)

/** A valid token's auth object, and how recently its user logged in. */
export interface Admission extends Proof {
  readonly auth: object
}

/** Turns a token into an auth object, or refuses it. `'another-registration'` means that it is for another issuer's registration. */
export type AuthenticateToken = (
  token: string,
  request: FastifyRequest,
) => Awaitable<Admission | TokenRefusal | 'another-registration'>

/** `source` names where the token is read from. Registrations of one scope that share it divide tokens by issuer. */
export function tokenAuthenticator(
  options: Options<VerifyOptions>,
  app: FastifyInstance,
  source: string | undefined,
): AuthenticateToken {
  const verify = verifierOf(options, app.log)
  const toAuth = options.callback('toAuth')
  const timeout = options.timeout('timeout', '5s')
  const now = options.clock('now')

  function admit(claims: Claims | TokenRefusal, request: FastifyRequest): Awaitable<Admission | TokenRefusal> {
    if (claims instanceof TokenRefusal) return claims
    // Never `iat`: a refresh issues a new token without the user doing anything.
    const age = typeof claims.auth_time === 'number' ? now() - claims.auth_time * 1000 : Infinity
    const loginAge = age < -MOST_SKEW ? Infinity : age
    const user = claims.sub
    if (toAuth === undefined) return { auth: new WebToken(claims), loginAge, isToken: true, user }
    return after(within(timeout, 'toAuth', toAuth(claims, request)), auth =>
      isNobody(auth) ? NOT_ACCEPTED : { auth: authObject('toAuth', auth), loginAge, isToken: true, user },
    )
  }

  const check: AuthenticateToken = (token, request) => after(verify(token), claims => admit(claims, request))
  if (source === undefined) return check
  const whose = joinIssuers(app, source, { issuer: options.given.issuer, timeout }, onceLogger(app.log))
  return (token, request) =>
    after(whose(token, request), owner => {
      if (owner === 'this-registration') return check(token, request)
      return owner === 'nobody' ? OTHER_ISSUER : owner
    })
}
