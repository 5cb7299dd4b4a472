import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable, Clock } from '../../types/time.js'
import type { AuthState, Mechanism } from '../auth-state.js'
import { after } from '../awaitable.js'
import { errors } from '../errors.js'
import { cookieValues, MOST_COOKIES_TRIED, withoutCookie } from '../http/cookie-header.js'
import type { CookieWriter } from '../http/cookie-writer.js'
import type { AuthenticateToken } from './verify.js'
import { peek } from './signature.js'

// RFC 6265bis, 5.6: a browser ignores a cookie whose name and value are longer.
const LONGEST_COOKIE = 4096

function removeFromRequest(request: FastifyRequest, name: string): void {
  const { headers } = request.raw
  const others = withoutCookie(headers.cookie ?? '', name)
  if (others === '') delete headers.cookie
  else headers.cookie = others
  // @fastify/cookie has parsed the header already if it came first.
  const { cookies } = request as { cookies?: object | null }
  if (cookies) Reflect.deleteProperty(cookies, name)
}

/** A token that travels in a cookie. */
export class TokenCookie implements Mechanism {
  readonly #writer: CookieWriter
  readonly #authenticateToken: AuthenticateToken
  readonly #now: Clock
  readonly #seen = new WeakMap<FastifyRequest, 'stale' | 'cross-site'>()

  constructor(writer: CookieWriter, authenticateToken: AuthenticateToken, now: Clock) {
    this.#writer = writer
    this.#authenticateToken = authenticateToken
    this.#now = now
  }

  get name(): string {
    return this.#writer.name
  }

  authenticate(request: FastifyRequest, _reply: FastifyReply, state: AuthState, crossSite: boolean): Awaitable<void> {
    if (crossSite) return void this.#seen.set(request, 'cross-site')
    const values = cookieValues(request.headers.cookie, this.name)
    if (values.length === 0) return
    const tokens = values.slice(0, MOST_COOKIES_TRIED).map(value => value.replace(/^"(.*)"$/, '$1'))
    return after(this.#firstValid(tokens, request), auth => {
      if (auth !== undefined) return state.accept(auth)
      removeFromRequest(request, this.name)
      this.#seen.set(request, 'stale')
    })
  }

  #firstValid([token, ...rest]: string[], request: FastifyRequest): Awaitable<object | undefined> {
    if (token === undefined) return undefined
    return after(this.#authenticateToken(token, request), verdict =>
      typeof verdict === 'string' ? this.#firstValid(rest, request) : verdict,
    )
  }

  set(reply: FastifyReply, token: string): void {
    const claims = typeof token === 'string' ? peek(token)?.payload : undefined
    if (claims === undefined) throw new errors.InvalidUse('setTokenCookie() takes a signed token: see tokenSigner')
    if (this.name.length + token.length > LONGEST_COOKIE) {
      throw new errors.InvalidUse(
        `Browsers drop a cookie of over ${LONGEST_COOKIE} bytes. Put fewer claims in the token`,
      )
    }
    this.#write(reply, token, typeof claims.exp === 'number' ? claims.exp * 1000 - this.#now() : undefined)
  }

  clear(reply: FastifyReply): void {
    this.#write(reply, '', 0)
  }

  #write(reply: FastifyReply, value: string, lifeMs: number | undefined): void {
    if (this.#seen.get(reply.request) !== 'cross-site') this.#writer.set(reply, value, lifeMs)
  }

  /** Runs in `onSend`. It clears a stale cookie, unless the handler has set a new one, and gives the payload to send. */
  finish(reply: FastifyReply, payload: unknown): unknown {
    if (!this.#writer.isSet(reply)) {
      if (this.#seen.get(reply.request) !== 'stale') return payload
      this.clear(reply)
    }
    return this.#writer.seal(reply, payload)
  }
}

export function chooseCookie(cookies: readonly TokenCookie[], name: string | undefined): TokenCookie {
  const [cookie, another] = cookies.filter(each => name === undefined || each.name === name)
  if (cookie !== undefined && another === undefined) return cookie
  throw new errors.InvalidUse(`Name one token cookie of this scope: ${cookies.map(each => each.name).join(', ')}`)
}
