import type { FastifyRequest } from 'fastify'
import type { BasicAuthOptions } from '../../types/basic.js'
import type { Awaitable } from '../../types/time.js'
import { authObject, type AuthState, type Mechanism, type SessionView } from '../auth/state.js'
import { PROVED_NOW, type Verdict } from '../auth/verdicts.js'
import { after, within } from '../async/awaitable.js'
import { formatChallenge, realmOf, schemeReader } from '../http/auth-headers.js'
import type { Options } from '../options/options.js'
import { callAuthenticate } from '../password/queue.js'
import { onceLogger, type Warn } from '../reporting/warn-once.js'
import { type CheckPassword, rememberSuccesses } from './cache.js'
import { decodeBasic } from './credentials.js'

const basicCredentials = schemeReader('Basic')
const WATCHED_WITHOUT_CACHE =
  "watch() checks a Basic password again every few seconds, for each connection. Set basicAuth's cache, as in cache: '1m'"
const valid = (auth: object): Verdict => ({ is: 'valid', auth, proof: PROVED_NOW })

function passwordCheckOf(options: Options<BasicAuthOptions>, timeout: number): CheckPassword {
  const authenticate = options.requiredCallback('authenticate', '(username, password) => true or false')
  const life = options.duration('cache')
  const now = options.clock('now')
  if (life === undefined) {
    return (username, password, request) =>
      callAuthenticate(timeout, [request], () => authenticate(username, password, request))
  }
  if (authenticate.length > 2) {
    options.fail('cache', 'needs an answer that depends on the credentials alone: drop request from authenticate')
  }
  return rememberSuccesses(authenticate as (username: string, password: string) => unknown, life, timeout, now)
}

/** Returns the session, if `request.auth` is the session's. */
function sessionInCharge({ session, auth }: AuthState): SessionView | undefined {
  return session?.auth === auth ? session : undefined
}

export function basicMechanism(options: Options<BasicAuthOptions>): Mechanism {
  const field = options.text('usernameProperty') ?? 'username'
  const create = options.callback('create') ?? ((username: string) => ({ [field]: username }))
  const timeout = options.timeout('timeout', '5s')
  const check = passwordCheckOf(options, timeout)
  let warn: Warn | undefined

  function admit(request: FastifyRequest, state: AuthState, username: string): Awaitable<Verdict> {
    const session = sessionInCharge(state)
    if (session?.user === null) return { is: 'masked', field, name: username }
    // A session of the same name stays as it is. Anyone else's is set aside, so that it lends this user no rights.
    if (session !== undefined && Reflect.get(session.data, field) === username) return valid(session.auth)
    return after(within(timeout, 'create', create(username, request)), auth => valid(authObject('create', auth)))
  }

  // A mask hides the name in the session's data, and could not hide a user that `toAuth` has loaded.
  const refuse = ({ auth, session }: AuthState): Verdict =>
    auth === session?.data ? { is: 'masked', field, name: undefined } : { is: 'invalid', reason: 'invalid' }

  return {
    kind: 'basic',
    schemes: [{ name: 'basicAuth', definition: { type: 'http', scheme: 'basic' } }],
    challenge: formatChallenge('Basic', { realm: realmOf(options, 'Login Required'), charset: 'UTF-8' }),
    authenticate(request, _reply, state) {
      // A cross-site request gets this far only with a Bearer header, which reads as absent here.
      const encoded = basicCredentials(request.headers.authorization)
      if (encoded === undefined) return
      const credentials = decodeBasic(encoded)
      if (credentials === undefined) return refuse(state)
      const { username, password } = credentials
      if (state.readOnly?.watched && options.given.cache === undefined)
        (warn ??= onceLogger(request.server.log))(WATCHED_WITHOUT_CACHE)
      return after(check(username, password, request), answer =>
        answer === true ? admit(request, state, username) : refuse(state),
      )
    },
  }
}
