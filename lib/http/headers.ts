import { validateHeaderValue } from 'node:http'
import { Server, Socket } from 'node:net'
import type { FastifyReply } from 'fastify'

/** The name of a header or a cookie (RFC 9110, 5.6.2), of a length that leaves room for a value. */
export const HTTP_NAME = /^[\w!#$%&'*+.^`|~-]{1,256}$/
export const PRINTABLE = /^[\x20-\x7e]+$/

/** The lines of a response header, however it was set. */
export function headerLines(reply: FastifyReply, name: string): string[] {
  const value = reply.getHeader(name)
  return value === undefined ? [] : Array.isArray(value) ? value.map(String) : [String(value)]
}

/**
 * Returns those of the reply's lines that Node would send. After an invalid header, Fastify's last resort is a `writeHead`
 * outside any `try`, so copying that header to the raw response again would end the process.
 */
export const sendableLines = (reply: FastifyReply, name: string): string[] =>
  headerLines(reply, name).filter(line => {
    try {
      validateHeaderValue(name, line)
      return true
    } catch {
      return false
    }
  })

/** Returns the lines of a header that is set on Node's response. Those that only Fastify's reply holds are left out. */
export const rawHeaderLines = (raw: FastifyReply['raw'], name: string): string[] =>
  [raw.getHeader(name) ?? []].flat().map(String)

export function setHeaderLines(reply: FastifyReply, name: string, lines: string[]): void {
  reply.removeHeader(name)
  if (lines.length > 0) reply.header(name, lines.length === 1 ? lines[0] : lines)
}

/** The same test as Fastify's, which also takes a `Response` of another fetch library. */
export function isResponse(payload: unknown): payload is Response {
  return typeof payload === 'object' && Object.prototype.toString.call(payload) === '[object Response]'
}

/**
 * Fastify applies a returned `Response`'s headers after `onSend`, over the reply's. This moves one of them to the
 * reply now, where it can be amended, and returns the payload to send.
 */
export function takeHeader(reply: FastifyReply, payload: unknown, name: string): unknown {
  if (!isResponse(payload) || !payload.headers.has(name)) return payload
  const headers = new Headers(payload.headers)
  reply.header(name, headers.get(name))
  headers.delete(name)
  return new Response(payload.body, { status: payload.status, headers })
}

/** Asks Node's own getter, since @fastify/express hides it behind one that is true only after Express's `send`. */
export function hasSentHeaders(raw: FastifyReply['raw']): boolean {
  if (!Object.hasOwn(raw, 'headersSent')) return raw.headersSent
  return Reflect.get(Object.getPrototypeOf(raw) as object, 'headersSent', raw) === true
}

/** True once it is too late to set a cookie. @fastify/websocket writes its handshake straight to the socket. */
export function headersHaveLeft(reply: FastifyReply): boolean {
  return hasSentHeaders(reply.raw) || ((reply.request as { ws?: unknown }).ws === true && reply.sent)
}

/** Says whether a response has ended or lost its client. An HTTP/2 response has no `destroyed` of its own. */
export function isClosed({ raw }: FastifyReply): boolean {
  return raw.writableEnded || ((Reflect.get(raw, 'stream') as typeof raw | undefined) ?? raw).destroyed
}

type Injected = FastifyReply['raw'] & { _lightMyRequest?: { headers?: unknown } }

/** `inject()` copies the headers just after `writeHead`, or at the very end if Express has replaced the response's prototype. */
export const isYetToBeCopied = ({ _lightMyRequest: injected }: Injected): boolean =>
  injected !== undefined && !injected.headers

/** False for a serverless host's own kind of response, which may read the headers in any way and at any time. */
export function isSentByNode(raw: FastifyReply['raw']): boolean {
  if (raw.socket instanceof Socket || '_lightMyRequest' in raw) return true
  // A pipelined response has no socket until its turn comes.
  return (raw.req?.socket as { server?: unknown } | undefined)?.server instanceof Server
}
