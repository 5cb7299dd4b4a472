import type { FastifyBaseLogger } from 'fastify'
import type { Awaitable, Clock } from '../../types/time.js'
import type { Claims, TokenVerifierOptions } from '../../types/token.js'
import { announceFailure } from '../reporting/audit.js'
import { after, within } from '../async/awaitable.js'
import { errors, unauthorized, unavailable } from '../reporting/errors.js'
import { PRINTABLE } from '../http/headers.js'
import { copyJson } from '../values/copy-json.js'
import { isObject, Options } from '../options/options.js'
import { onceLogger, type Warn } from '../reporting/warn-once.js'
import { TokenCache } from './cache.js'
import { type ClaimRules, claimsFault, dropNulls, idsToText, OTHER_ISSUER, timeFault, TokenRefusal } from './claims.js'
import { keySourceOf } from './key-source.js'
import { BAD_SIGNATURE, type KeySource, LONGEST_TOKEN, peek, verifyWithAny } from './signature.js'

const TOO_LONG = new TokenRefusal('The token is too long')
const OTHER_TYPE = new TokenRefusal('The token is of another type (typ)')
const REVOKED = new TokenRefusal('The token has been revoked', 'revoked', true)

const UNCHECKED_AUDIENCE =
  'a token names an audience (aud), but none is checked, so a token that was made for another purpose, such as a ' +
  'password reset, is accepted too. Set the option audience, or audience: false to accept any'

export const VERIFY_OPTIONS = [
  'secret',
  'publicKey',
  'jwks',
  'fetch',
  'algorithms',
  'issuer',
  'audience',
  'type',
  'requiredClaims',
  'clockTolerance',
  'isRevoked',
  'allowWeakSecret',
  'allowInsecureJwks',
  'timeout',
  'now',
] as const

/** Returns a new copy of a valid token's claims, or the reason to refuse it. It throws if it cannot tell. */
export type VerifyToken = (token: string) => Awaitable<Claims | TokenRefusal>

/** `typ` is a media type: its case does not count, and `application/` may be left off (RFC 7515, 4.1.9). */
const mediaType = (typ: unknown): string | undefined =>
  typeof typ === 'string' ? typ.toLowerCase().replace(/^application\//, '') : undefined

/** Checks all that needs no callback of the app's, and remembers the tokens that pass. */
function cachingVerifier(
  keys: KeySource,
  rules: ClaimRules,
  type: string | undefined,
  now: Clock,
  warnOfAudience: Warn | undefined,
): VerifyToken {
  const verified = new TokenCache()

  return token => {
    if (token.length > LONGEST_TOKEN) return TOO_LONG
    const known = verified.get(token)
    if (known !== undefined && keys.vouchesFor(known.set)) {
      return timeFault(known.claims, rules, now()) ?? copyJson(known.claims)
    }
    return after(keys.keysFor(token), ({ candidates, set }) => {
      const claims = verifyWithAny(candidates, token)
      if (claims instanceof TokenRefusal) return claims
      if (type !== undefined && mediaType(peek(token)?.header.typ) !== type) return OTHER_TYPE
      dropNulls(claims)
      idsToText(claims)
      const fault = claimsFault(claims, rules) ?? timeFault(claims, rules, now())
      if (fault !== undefined) return fault
      if (claims.aud?.length) warnOfAudience?.(UNCHECKED_AUDIENCE)
      verified.add(token, claims, set)
      return copyJson(claims)
    })
  }
}

/** Adds a check by one of the app's callbacks. It is asked on every request, since its answer may change. */
function withCheck(verify: VerifyToken, check: (claims: Claims) => Awaitable<TokenRefusal | undefined>): VerifyToken {
  return token =>
    after(verify(token), claims =>
      claims instanceof TokenRefusal ? claims : after(check(claims), refusal => refusal ?? claims),
    )
}

/** Reads the options that say which tokens are valid. */
export function verifierOf(options: Options<TokenVerifierOptions>, log?: FastifyBaseLogger): VerifyToken {
  const { issuer, audience, requiredClaims } = options.given
  const timeout = options.timeout('timeout', '5s')
  const rules = {
    issuers: typeof issuer === 'function' ? undefined : options.texts('issuer'),
    audiences: audience === false ? undefined : options.texts('audience'),
    required:
      (Array.isArray(requiredClaims) && requiredClaims.length === 0 ? [] : options.texts('requiredClaims')) ?? [],
    toleranceMs: options.duration('clockTolerance', '0s', 0),
  }
  const type = mediaType(options.text('type', PRINTABLE, "a media type such as 'at+jwt'"))
  let verify = cachingVerifier(
    keySourceOf(options, timeout, log),
    rules,
    type,
    options.clock('now'),
    audience === undefined ? onceLogger(log) : undefined,
  )

  if (typeof issuer === 'function') {
    verify = withCheck(verify, ({ iss }) =>
      after<unknown, TokenRefusal | undefined>(iss !== undefined && within(timeout, 'issuer', issuer(iss)), answer =>
        answer === true ? undefined : OTHER_ISSUER,
      ),
    )
  }
  const isRevoked = options.callback('isRevoked')
  if (isRevoked === undefined) return verify
  // Any truthy answer revokes, such as the 1 from a Redis EXISTS.
  return withCheck(verify, claims =>
    after(within(timeout, 'isRevoked', isRevoked(claims)), revoked => (revoked ? REVOKED : undefined)),
  )
}

/**
 * Makes a function that verifies a token outside a request, such as one from a reset link, and returns its claims. It
 * rejects with a 401 that has a `reason`, or with a 503 if a key server or a callback fails.
 *
 * @example
 * const verifyReset = tokenVerifier({ secret, audience: 'password-reset' })
 * const { sub } = await verifyReset(request.query.token)
 */
export function tokenVerifier(options: TokenVerifierOptions): (token: string | null | undefined) => Promise<Claims> {
  const verify = verifierOf(new Options('tokenVerifier', options, VERIFY_OPTIONS))
  return async (token, extra?: unknown) => {
    // @fastify/jwt takes options or a callback here. Ignoring an `allowedAud` would let the wrong token in.
    if (isObject(extra) || typeof extra === 'function') {
      throw new errors.InvalidUse(
        'A token verifier takes only the token, and gives a promise. Pass options to tokenVerifier()',
      )
    }
    if (!token) throw unauthorized('missing')
    let result: Claims | TokenRefusal
    try {
      // A query or a body can hold anything.
      result = typeof token === 'string' ? await verify(token) : BAD_SIGNATURE
    } catch (cause) {
      const error = unavailable(cause)
      announceFailure(error)
      throw error
    }
    if (result instanceof TokenRefusal) throw unauthorized(result.reason, result.description)
    return result
  }
}
