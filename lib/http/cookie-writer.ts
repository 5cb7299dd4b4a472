import type { FastifyReply, FastifyRequest } from 'fastify'
import type { CookieAttributes } from '../../types/browser.js'
import type { Options } from '../options/options.js'
import type { Warn } from '../reporting/warn-once.js'
import { carryCredential, credentialsOn } from './cache-policy.js'
import { headerLines } from './headers.js'

export const COOKIE_ATTRIBUTES = ['path', 'domain', 'sameSite', 'secure', 'partitioned'] as const
export const COOKIE_NAME = "a cookie name: up to 256 letters, digits and !#$%&'*+-.^_`|~"

/** A response that takes longer than this does not clear a cookie. The browser may have got a new one meanwhile. */
export const LONGEST_WAIT_TO_CLEAR = 1000

interface Attributes {
  path: string
  domain: string | undefined
  sameSite: 'strict' | 'lax' | 'none'
  secure: boolean
  partitioned: boolean
}

export type Serialize = (name: string, value: string, options: object) => string

/** Refuses what a browser would drop without a word (RFC 6265bis, 5.7). */
export function cookieAttributes(options: Options<CookieAttributes>, name = ''): Attributes {
  const path = options.text('path', /^\/[\x20-\x3a\x3d-\x7e]*$/, "a path such as '/app'") ?? '/'
  const domain = options.text('domain', /^\.?[a-z\d-]+(\.[a-z\d-]+)*$/i, "a host name such as 'example.com'")
  const sameSite = options.text('sameSite', /^(strict|lax|none)$/, "'strict', 'lax' or 'none'") ?? 'lax'
  const secure = options.flag('secure') ?? true
  const partitioned = options.flag('partitioned') ?? false
  if (!secure && /^__(host|secure|http)-/i.test(name))
    options.fail('secure', `must stay on for ${name}. Drop the prefix`)
  if (!secure && (sameSite === 'none' || partitioned)) {
    options.fail('secure', "must stay on with sameSite: 'none' or partitioned")
  }
  if (/^__host-/i.test(name) && (path !== '/' || domain !== undefined)) {
    options.fail(domain === undefined ? 'path' : 'domain', 'cannot be set on a __Host- cookie. Name it __Secure-…')
  }
  return { path, domain, sameSite, secure, partitioned }
}

function seemsPlainAndRemote(request: FastifyRequest): boolean {
  if (request.protocol !== 'http' || request.headers['x-forwarded-proto']?.includes('https')) return false
  return !/^(::1$|(::ffff:)?127\.)/.test(request.ip)
}

/** Writes one cookie straight into the header, so that no setting of the app's @fastify/cookie can alter it. */
export class CookieWriter {
  readonly name: string
  readonly #attributes: Attributes
  readonly #serialize: Serialize
  readonly #warnOnce: Warn
  #last: { maxAge: number | undefined; attributes: string } | undefined

  constructor(name: string, attributes: Attributes, serialize: Serialize, warnOnce: Warn) {
    this.#warnOnce = warnOnce
    this.name = name
    this.#attributes = attributes
    this.#serialize = serialize
    // Whatever the serializer refuses should stop the boot, not the first login.
    this.#line('', 0)
  }

  #line(value: string, lifeMs: number | undefined): string {
    const maxAge = lifeMs === undefined ? undefined : Math.max(0, Math.ceil(lifeMs / 1000))
    // Most cookies of one name have the same life, so the text of their attributes is kept.
    if (this.#last?.maxAge !== maxAge || this.#last === undefined) {
      const line = this.#serialize(this.name, '', { ...this.#attributes, httpOnly: true, maxAge })
      this.#last = { maxAge, attributes: line.slice(this.name.length + 1) }
    }
    return `${this.name}=${value}${this.#last.attributes}`
  }

  /** Says whether the response sets a cookie of this name, be it ours or the app's. */
  isSet(reply: FastifyReply): boolean {
    const isNamed = (line: string) => line.startsWith(`${this.name}=`)
    return credentialsOn(reply)?.has('set-cookie', this.name) === true || headerLines(reply, 'set-cookie').some(isNamed)
  }

  /** Replaces any earlier value that we gave this cookie. The value must need no escaping. */
  set(reply: FastifyReply, value: string, lifeMs: number | undefined): void {
    carryCredential(reply, 'setsCookie').set('set-cookie', this.name, this.#line(value, lifeMs))
    this.#warnIfDropped(reply.request)
  }

  #warnIfDropped(request: FastifyRequest): void {
    const { secure, sameSite } = this.#attributes
    if (secure && seemsPlainAndRemote(request)) {
      this.#warnOnce(
        `the cookie ${this.name} is Secure, but this request seems to have come over plain HTTP, where browsers ` +
          'drop it. Serve HTTPS (behind a proxy, set trustProxy), or set cookie.secure to false for development',
      )
    }
    const { origin, 'sec-fetch-site': site, 'sec-fetch-mode': mode } = request.headers
    if (sameSite !== 'none' && site === 'cross-site' && mode !== 'navigate' && origin !== undefined) {
      this.#warnOnce(
        `the cookie ${this.name} is SameSite=${this.#sameSiteName}, so browsers drop it when a ` +
          "page on another site fetches it. For a front end there, set cookie.sameSite to 'none'",
      )
    }
  }

  /**
   * Called when a request with no cookie starts an anonymous session. If SameSite made the browser withhold its cookie,
   * the user may be logged in after all, and the new cookie replaces that login.
   */
  warnIfWithheld({ method, headers }: FastifyRequest): void {
    const { sameSite } = this.#attributes
    if (headers['sec-fetch-site'] !== 'cross-site' || headers['sec-fetch-mode'] !== 'navigate') return
    if (sameSite === 'none' || (sameSite === 'lax' && method === 'GET')) return
    this.#warnOnce(
      `a ${method} from another site wrote to the session. The browser withholds the SameSite=${this.#sameSiteName} ` +
        `cookie ${this.name} there, so the write began a new session, whose cookie replaces any login. ` +
        (sameSite === 'lax'
          ? 'Give that route config: { session: false }, and redirect with 303 to a GET that does the write'
          : "Set cookie.sameSite to 'lax', or write nothing on pages that other sites link to"),
    )
  }

  get #sameSiteName(): string {
    return this.#attributes.sameSite === 'lax' ? 'Lax' : 'Strict'
  }

  withdraw(reply: FastifyReply): void {
    credentialsOn(reply)?.withdraw('set-cookie', this.name)
  }
}
