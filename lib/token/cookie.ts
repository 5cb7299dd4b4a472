import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable, Clock } from '../../types/time.js'
import type { OnSendHook, SecurityScheme } from '../auth/placement.js'
import type { AuthState, Mechanism } from '../auth/state.js'
import type { Verdict } from '../auth/verdicts.js'
import { after } from '../async/awaitable.js'
import { errors } from '../reporting/errors.js'
import { cookieValues, MOST_COOKIES_TRIED, withoutCookie } from '../http/cookie-header.js'
import { type CookieWriter, LONGEST_WAIT_TO_CLEAR } from '../http/cookie-writer.js'
import { isResponse } from '../http/headers.js'
import { isStream } from '../http/held-response.js'
import type { AuthenticateToken } from './authenticate.js'
import { TokenRefusal } from './claims.js'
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

/** A cookie that was refused, and taken out of the request. */
interface StaleCookie {
  /** What it held, for a child scope that has keys of its own. */
  readonly values: string[]
  /** Says whether the response should still clear it. */
  readonly isSafeToClear: () => boolean
}

/** How many times this process has set the cookie of each name. Several registrations may share a name. */
const timesSet = new Map<string, number>()
const staleCookies = new WeakMap<FastifyRequest, Map<string, StaleCookie>>()

/** A token that travels in a cookie. */
export class TokenCookie implements Mechanism {
  readonly #writer: CookieWriter
  readonly #authenticateToken: AuthenticateToken
  readonly #now: Clock
  readonly #crossSite = new WeakSet<FastifyRequest>()

  constructor(writer: CookieWriter, authenticateToken: AuthenticateToken, now: Clock) {
    this.#writer = writer
    this.#authenticateToken = authenticateToken
    this.#now = now
  }

  get kind(): string {
    return `cookie ${this.name}`
  }

  get schemes(): SecurityScheme[] {
    return [{ name: 'cookieToken', definition: { type: 'apiKey', in: 'cookie', name: this.name }, isToken: true }]
  }

  get name(): string {
    return this.#writer.name
  }

  authenticate(
    request: FastifyRequest,
    _reply: FastifyReply,
    state: AuthState,
    crossSite: boolean,
  ): Awaitable<Verdict | undefined> {
    if (crossSite) return void this.#crossSite.add(request)
    const stale = staleCookies.get(request) ?? new Map<string, StaleCookie>()
    const earlier = stale.get(this.name)
    const values = earlier?.values ?? cookieValues(request.headers.cookie, this.name)
    if (values.length === 0) return
    // If this registration accepts the token, or cannot tell, an earlier one's refusal must not clear it.
    stale.delete(this.name)
    // The browser may log in while this request runs. The response would then clear the new cookie, not the stale one.
    const [logins, startedAt] = [timesSet.get(this.name), this.#now()]
    const isSafeToClear = () => timesSet.get(this.name) === logins && this.#now() - startedAt < LONGEST_WAIT_TO_CLEAR
    const tokens = values.slice(0, MOST_COOKIES_TRIED).map(value => value.replace(/^"(.*)"$/, '$1'))
    return after(this.#firstValid(tokens, request), (result): Verdict | undefined => {
      if (result === 'another-registration') return void (earlier && stale.set(this.name, earlier))
      if (!(result instanceof TokenRefusal)) return { is: 'valid', auth: result.auth, proof: result }
      state.decide({ is: 'ignored', reason: result.reason, isFinal: result.isFinal })
      if (state.readOnly || state.mayOtherRegistrationAccept) return
      removeFromRequest(request, this.name)
      staleCookies.set(request, stale.set(this.name, { values, isSafeToClear }))
    })
  }

  /** Returns the result for the first valid token. If none is valid, it returns a refusal only if no token is another issuer's. */
  #firstValid([token = '', ...rest]: string[], request: FastifyRequest): ReturnType<AuthenticateToken> {
    return after(this.#authenticateToken(token, request), result => {
      if (rest.length === 0 || (result !== 'another-registration' && !(result instanceof TokenRefusal))) return result
      return after(this.#firstValid(rest, request), later =>
        later instanceof TokenRefusal && !later.isFinal ? result : later,
      )
    })
  }

  set(reply: FastifyReply, token: string): void {
    if (typeof token === 'string' && this.name.length + token.length > LONGEST_COOKIE) {
      throw new errors.InvalidUse(
        `Browsers drop a cookie of over ${LONGEST_COOKIE} bytes. Put fewer claims in the token`,
      )
    }
    const claims = typeof token === 'string' ? peek(token)?.payload : undefined
    if (claims === undefined) throw new errors.InvalidUse('setTokenCookie() takes a signed token: see tokenSigner')
    timesSet.set(this.name, (timesSet.get(this.name) ?? 0) + 1)
    this.#write(reply, token, typeof claims.exp === 'number' ? claims.exp * 1000 - this.#now() : undefined)
  }

  clear(reply: FastifyReply): void {
    this.#write(reply, '', 0)
  }

  #write(reply: FastifyReply, value: string, lifeMs: number | undefined): void {
    if (!this.#crossSite.has(reply.request)) this.#writer.set(reply, encodeURIComponent(value), lifeMs)
  }

  readonly onSend: OnSendHook = (_request, reply, payload, done) => {
    this.#clearIfStale(reply, payload)
    done(null)
  }

  /** Clears a stale cookie, unless the handler has set a new one. */
  #clearIfStale(reply: FastifyReply, payload: unknown): void {
    if (this.#writer.isSet(reply)) return
    // A stream's headers leave with its first chunk, which may take any time.
    if (isStream(payload) || payload instanceof ReadableStream || (isResponse(payload) && payload.body !== null)) return
    if (staleCookies.get(reply.request)?.get(this.name)?.isSafeToClear() === true) this.clear(reply)
  }
}

export function chooseCookie(cookies: readonly TokenCookie[], name: string | undefined): TokenCookie {
  // Several issuers, or a parent and a child scope, may register one name. The last registration writes the cookie.
  const fitting = cookies.filter(each => name === undefined || each.name === name)
  const cookie = fitting.at(-1)
  if (cookie !== undefined && fitting.every(each => each.name === cookie.name)) return cookie
  throw new errors.InvalidUse(`Name one token cookie of this scope: ${cookies.map(each => each.name).join(', ')}`)
}
