import type { FastifyRequest } from 'fastify'
import type { NewAuth } from './auth.js'
import type { CsrfOption } from './browser.js'
import type { Awaitable, Clock, Duration } from './time.js'

/** Options of `basicAuth`. */
export interface BasicAuthOptions {
  /** Only `true` passes; a throw is a 503. With `cache` it gets no `request`, and may not declare one. */
  authenticate: (username: string, password: string, request: FastifyRequest) => Awaitable<boolean>
  /** Named in the challenge. Default `'Login Required'`. */
  realm?: string | undefined
  /** The field of `request.auth` that gets the username. Default `'username'`. */
  usernameProperty?: string | undefined
  /** Makes the auth object when there is no session to put the name on. Default `{ [usernameProperty]: username }`. */
  create?: ((username: string, request: FastifyRequest) => Awaitable<NewAuth>) | undefined
  /** Remembers each success for this long, so that a slow password hash is not paid on every request. */
  cache?: Duration | undefined
  /** How long each callback may take. Default `'5s'`. */
  timeout?: Duration | undefined
  /** The cross-site check. On by default. */
  csrf?: CsrfOption | undefined
  /** Replaces the clock, for tests. */
  now?: Clock | undefined
}
