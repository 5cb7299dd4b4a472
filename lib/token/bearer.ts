import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import type { WebTokenOptions } from '../../types/token.js'
import type { SecurityScheme } from '../auth/placement.js'
import type { Mechanism } from '../auth/state.js'
import type { Verdict } from '../auth/verdicts.js'
import { after, isPromise, within } from '../async/awaitable.js'
import { bearerCredentials, formatChallenge } from '../http/auth-headers.js'
import type { AuthenticateToken } from './authenticate.js'
import { TokenRefusal } from './claims.js'

type FindToken = (request: FastifyRequest) => Awaitable<string | undefined>

/** A mechanism with the challenges of RFC 6750, 3. */
export function bearerMechanism(
  findToken: FindToken,
  authenticateToken: AuthenticateToken,
  realm: string,
  scheme: SecurityScheme,
): Mechanism {
  return {
    kind: 'token',
    schemes: [{ ...scheme, isToken: true }],
    challenge: formatChallenge('Bearer', { realm }),
    authenticate: (request, _reply, state) =>
      after(findToken(request), token => {
        if (token === undefined) return
        state.found(token)
        return after(authenticateToken(token, request), (result): Verdict | undefined => {
          if (result === 'another-registration') return
          if (!(result instanceof TokenRefusal)) return { is: 'valid', auth: result.auth, proof: result }
          const parameters = { realm, error: 'invalid_token', error_description: result.description }
          const challenge = formatChallenge('Bearer', parameters)
          return { is: 'invalid', reason: result.reason, challenge, isFinal: result.isFinal }
        })
      }),
  }
}

export function fromHeader(name: string): FindToken {
  if (name === 'authorization') return request => bearerCredentials(request.headers.authorization)
  return request => {
    const value = request.headers[name]?.toString()
    return bearerCredentials(value) ?? (value || undefined)
  }
}

/** A getter that throws or returns nothing has found no token. One that hangs is unavailable. */
export function fromGetter(getToken: WebTokenOptions['getToken'], timeout: number): FindToken {
  const vet = (token: unknown) => (typeof token === 'string' && token !== '' ? token : undefined)
  return request => {
    try {
      const found = getToken(request)
      return isPromise(found)
        ? within(
            timeout,
            'getToken',
            Promise.resolve(found).then(vet, () => undefined),
          )
        : vet(found)
    } catch {
      return undefined
    }
  }
}
