import type { IncomingHttpHeaders } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'

// Once a socket is open, mercurius copies the fields of the client's `connection_init` into the handshake's headers. A
// client could so write a header that only a proxy or a hook may set. Mechanisms that run on the handshake again must
// therefore see the headers as they were when the route took the socket.

type Raw = FastifyRequest['raw']

const kSupplied = Symbol('fastify-auth-suite.suppliedToken')
const settledHeaders = new WeakMap<object, IncomingHttpHeaders>()

/** The request of `injectWS` is a plain object, which has only the header. */
export const isUpgrade = (raw: Raw): boolean =>
  (raw as { upgrade?: boolean | null }).upgrade ?? (raw.constructor === Object && raw.headers.upgrade !== undefined)

/** Notes an upgrade's headers when its reply is hijacked: after the app's last hook, and before the first message. */
export function noteHeadersAtHijack({ raw, server }: FastifyRequest, reply: FastifyReply): void {
  // Without mercurius only the app writes there, and it may do so on purpose or know a request by its identity.
  if (!server.hasPlugin('mercurius')) return
  const hijack = reply.hijack.bind(reply)
  reply.hijack = () => {
    if (!settledHeaders.has(raw)) settledHeaders.set(raw, { ...raw.headers })
    return hijack()
  }
}

/**
 * Returns a view of a request with its settled headers, and with this `Authorization` if one is given. It is a view, since
 * all the namespaces of one socket.io connection share the request.
 */
export function settledView(raw: Raw, authorization?: string): Raw {
  const sent = settledHeaders.get(raw) ?? raw.headers
  const headers = { ...sent, ...(authorization !== undefined && { authorization }) }
  const isSupplied = headers.authorization !== sent.authorization
  return Object.create(raw, { headers: { value: headers }, [kSupplied]: { value: isSupplied } }) as Raw
}

/** Says whether a view's `Authorization` came from the client's own message, and not with the handshake. */
export const hasSuppliedToken = (raw: Raw): boolean => Reflect.get(raw, kSupplied) === true

/**
 * Returns the request without the headers that were written after its socket opened. `Authorization` is the exception,
 * since apps put a socket's token there, and a mechanism verifies it whoever wrote it.
 */
export function withoutLateHeaders(raw: Raw): Raw {
  const settled = settledHeaders.get(raw)
  if (settled === undefined) return raw
  // It is a copy even if nothing has been written yet, since that may happen while a mechanism waits for its store.
  const authorization: unknown = raw.headers.authorization
  return settledView(raw, typeof authorization === 'string' ? authorization : undefined)
}
