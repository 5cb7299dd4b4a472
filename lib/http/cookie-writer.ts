import type { FastifyReply, FastifyRequest } from 'fastify'
import type { CookieAttributes } from '../../types/browser.js'
import type { Options } from '../options.js'
import { headerLines, keepPrivate, setHeaderLines, takeHeader } from './headers.js'

export const COOKIE_ATTRIBUTES = ['path', 'domain', 'sameSite', 'secure', 'partitioned'] as const
export const COOKIE_NAME = "a cookie name: up to 256 letters, digits and !#$%&'*+-.^_`|~"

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
  if (!secure && /^__(host|secure)-/i.test(name)) options.fail('secure', `must stay on for ${name}. Drop the prefix`)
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
  #warned = false

  constructor(name: string, attributes: Attributes, serialize: Serialize) {
    this.name = name
    this.#attributes = attributes
    this.#serialize = serialize
    // Whatever the serializer refuses should stop the boot, not the first login.
    this.#line('', 0)
  }

  #line(value: string, lifeMs: number | undefined): string {
    const maxAge = lifeMs === undefined ? undefined : Math.max(0, Math.ceil(lifeMs / 1000))
    return this.#serialize(this.name, value, { ...this.#attributes, httpOnly: true, maxAge })
  }

  #others(reply: FastifyReply): string[] {
    return headerLines(reply, 'set-cookie').filter(line => !line.startsWith(`${this.name}=`))
  }

  isSet(reply: FastifyReply): boolean {
    return this.#others(reply).length < headerLines(reply, 'set-cookie').length
  }

  /** Replaces any earlier line for this cookie. */
  set(reply: FastifyReply, value: string, lifeMs: number | undefined): void {
    setHeaderLines(reply, 'set-cookie', [...this.#others(reply), this.#line(value, lifeMs)])
    keepPrivate(reply)
    if (this.#attributes.secure && !this.#warned && seemsPlainAndRemote(reply.request)) {
      this.#warned = true
      reply.log.warn(
        `the cookie ${this.name} is Secure, but this request seems to have come over plain HTTP, where browsers ` +
          'drop it. Serve HTTPS (behind a proxy, set trustProxy), or set cookie.secure to false for development',
      )
    }
  }

  /** Takes this cookie off the response again. */
  withdraw(reply: FastifyReply): void {
    setHeaderLines(reply, 'set-cookie', this.#others(reply))
  }

  /** Makes the response private again in `onSend`, since the handler may have set a cache policy. Gives the payload. */
  seal(reply: FastifyReply, payload: unknown): unknown {
    const sealed = takeHeader(reply, payload, 'cache-control')
    keepPrivate(reply)
    return sealed
  }
}
