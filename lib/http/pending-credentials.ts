import type { FastifyReply } from 'fastify'
import { filterHeaderReads, type HeaderValue, reallyHasHeader } from './header-reads.js'
import { hasSentHeaders, headerLines, isSentByNode, isYetToBeCopied, rawHeaderLines, sendableLines } from './headers.js'
import { interceptNextSend } from './reply-patches.js'

// A cache in a hook may store a response's headers and replay them to the next visitor, who would then be logged in as
// the first. So our credentials stay off the reply, where hooks read, and join the headers only as those leave.

const COOKIES = 'set-cookie'

interface PendingCredential {
  readonly header: string
  /** The cookie's name, or the header's. */
  readonly name: string
  readonly line: string
  /** The app's cookies that were set before this one. Of two cookies with one name, a browser keeps the later. */
  readonly follows: readonly string[]
}

/** Returns what makes a cookie the same cookie to a browser (RFC 6265, 5.3). */
function cookieIdentity(line: string): string {
  const attribute = (name: string) => new RegExp(`;\\s*${name}=([^;]*)`, 'i').exec(line)?.[1]?.trim()
  return JSON.stringify([line.split('=', 1)[0], attribute('path'), attribute('domain')?.toLowerCase()])
}

/** The credentials that one response is to carry. */
export class PendingCredentials {
  readonly #reply: FastifyReply
  #pending: readonly PendingCredential[] = []
  /** The raw response has them, and `send` will take them off again. */
  #hidesAtSend = false
  /** Middleware has been shown the app's cookies, and what it made of them stands. */
  #isWithMiddleware = false

  constructor(reply: FastifyReply) {
    this.#reply = reply
  }

  /** Replaces any earlier credential of this name. */
  set(header: string, name: string, line: string): void {
    if (this.#pending.length > 0) this.withdraw(header, name)
    const follows = header === COOKIES ? headerLines(this.#reply, COOKIES) : []
    this.#pending = [...this.#pending, { header, name, line, follows }]
  }

  get hasCookie(): boolean {
    return this.#pending.some(({ header }) => header === COOKIES)
  }

  has(header: string, name: string): boolean {
    return this.#pending.some(each => each.header === header && each.name === name)
  }

  withdraw(header: string, name: string): void {
    const withdrawn = this.#pending.filter(each => each.header === header && each.name === name)
    this.#pending = this.#pending.filter(each => !withdrawn.includes(each))
    this.#takeOffRaw(withdrawn)
  }

  #takeOffRaw(credentials: readonly PendingCredential[]): void {
    const { raw } = this.#reply
    for (const { header, line } of hasSentHeaders(raw) ? [] : credentials) {
      const others = rawHeaderLines(raw, header).filter(each => each !== line)
      if (others.length > 0) raw.setHeader(header, others)
      else raw.removeHeader(header)
    }
  }

  /** Returns a header's value without our credentials. */
  shown(header: string, value: HeaderValue): HeaderValue {
    const isOurs = (line: unknown) => this.#pending.some(each => each.header === header && each.line === line)
    if (!Array.isArray(value)) return isOurs(value) ? undefined : value
    if (!value.some(isOurs)) return value
    return value.every(isOurs) ? undefined : value.filter(line => !isOurs(line))
  }

  /** Returns a copy of the headers with our cookie, in the common case that it is the response's only one. */
  addedTo(headers: Record<string, unknown>): Record<string, unknown> | undefined {
    const [only, another] = this.#pending
    if (only?.header !== COOKIES || another || COOKIES in headers || reallyHasHeader(this.#reply, COOKIES))
      return undefined
    const copy = Object.assign({}, headers)
    copy[COOKIES] = only.line
    return copy
  }

  /** Puts the credentials on the raw response, with the reply's other cookies. Returns `true` if there is a cookie. */
  writeToRaw(): boolean {
    const { raw } = this.#reply
    if (hasSentHeaders(raw)) return false
    this.#takeOffRaw(this.#pending)
    for (const { header, line } of this.#pending) if (header !== COOKIES) raw.setHeader(header, line)
    const ours = this.#pending.filter(({ header }) => header === COOKIES)
    const onRaw = rawHeaderLines(raw, COOKIES)
    const known = onRaw.map(cookieIdentity)
    const onReply = this.#isWithMiddleware ? [] : sendableLines(this.#reply, COOKIES)
    let others = [...onRaw, ...onReply.filter(line => !known.includes(cookieIdentity(line)))]
    const lines = ours.flatMap(({ line, follows }) => {
      // Code that has taken the response over may clear a cookie of our name, and ours must still win.
      const isEarlier = (each: string) => follows.includes(each) || (this.#reply.sent && onRaw.includes(each))
      const earlier = others.filter(isEarlier)
      others = others.filter(each => !isEarlier(each))
      return [...earlier, line]
    })
    lines.push(...others)
    if (lines.length > 0) raw.setHeader(COOKIES, lines.length === 1 ? (lines[0] ?? '') : lines)
    return lines.length > 0
  }

  /** Takes the credentials off the raw response while middleware reads it. */
  hideFromMiddleware(): void {
    this.#isWithMiddleware = true
    this.#takeOffRaw(this.#pending)
  }

  /** If the response goes through the hooks after all, they must not find the credentials on the raw response. */
  hideAgainAtSend(): void {
    if (this.#hidesAtSend) return
    this.#hidesAtSend = true
    interceptNextSend(this.#reply, (payload, send) => {
      this.#takeOffRaw(this.#pending)
      send(payload)
    })
  }

  /**
   * Once the headers have left, `onResponse` hooks must not find the credentials on the raw response either. A serverless
   * host that makes its own kind of response may still have to read them from there.
   */
  hideOnRaw(): void {
    const { raw } = this.#reply
    const isOnRaw = this.#pending.some(({ header }) => raw.hasHeader(header))
    if (!isOnRaw || !isSentByNode(raw)) return
    filterHeaderReads(raw, { shown: (name, value) => (isYetToBeCopied(raw) ? value : this.shown(name, value)) })
  }
}
