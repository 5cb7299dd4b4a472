import type { IncomingMessage } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { AuthState } from '../auth/state.js'
import { settledView } from '../http/handshake.js'
import { errors } from '../reporting/errors.js'
import { type ReadRequest, routedUpgrades } from '../wiring/raw-auth.js'

// How a client of tRPC or GraphQL is authenticated, and how it is made to come back with its present credentials.

/** graphql-ws gives up after the close codes 1008 and 1011, and comes back after this one. */
const TRY_AGAIN_LATER = 1013
/** tRPC's client reconnects with no delay, so in an outage the delay has to be ours. */
const PAUSE_IN_OUTAGE = 1000
/** The messages that end a call follow its refusal at once. This lets them leave before the socket closes. */
export const TIME_TO_ANSWER = 50
/** A socket whose credentials have lapsed is closed by then, even if an error formatter has hidden the refusal. */
const LONGEST_ANSWER = 5000

export const isOutage = (error: unknown): boolean => error instanceof errors.Unavailable

/** The client did send credentials, and they no longer open anything. */
export const hasLapsed = (error: unknown): boolean =>
  error instanceof errors.Unauthorized && Reflect.get(error, 'reason') !== 'missing'

/**
 * Says whether credentials have named a user, and none of them had lapsed. Only a socket of which that was once true is closed
 * for lapsed ones, since its client could otherwise come back with the same credentials for ever.
 */
export function isValid(request: FastifyRequest): boolean {
  const state = AuthState.of(request)
  return state?.isStranger === false && state.reason === 'missing'
}

/** An `event` is a field in an event of a GraphQL subscription, which the client has not asked for anew. */
export type CallKind = 'call' | 'mutation' | 'subscription' | 'event'

/** The kind of a GraphQL field in this kind of operation, unless the field itself subscribes. */
export const kindOfField = (operation: string | undefined): CallKind =>
  operation === 'subscription' ? 'event' : operation === 'mutation' ? operation : 'call'

export interface Transport {
  /** Resolves to a request for the guards, by today's session and rights. */
  authenticate(authorization: string | undefined): Promise<FastifyRequest>
  /** A call has failed its guard, and will fail once this resolves. */
  beforeFailure(error: unknown, kind: CallKind): Promise<void>
  /** Closes the connection, in the way that makes the framework's own client come back. */
  reconnect(): void
}

export function httpTransport(read: ReadRequest, request: FastifyRequest, reply: FastifyReply): Transport {
  return {
    authenticate: async authorization =>
      authorization === undefined ? request : read(settledView(request.raw, authorization), reply),
    beforeFailure: () => Promise.resolve(),
    // `end()` would wait for a client that has stopped reading.
    reconnect: () => void reply.raw.destroy(),
  }
}

/** A socket of the package `ws`, as far as it is needed here. */
export interface WebSocketLike {
  send(data: unknown, ...rest: unknown[]): unknown
  close(code: number): void
}

export class SocketTransport implements Transport {
  readonly #read: ReadRequest
  readonly #handshake: IncomingMessage
  readonly #socket: WebSocketLike
  #wasValid = false
  #isClosing = false

  constructor(read: ReadRequest, handshake: IncomingMessage, socket: WebSocketLike) {
    this.#read = read
    this.#handshake = handshake
    this.#socket = socket
  }

  async authenticate(authorization: string | undefined): Promise<FastifyRequest> {
    const request = await this.#read(settledView(this.#handshake, authorization), routedUpgrades.get(this.#handshake))
    this.#wasValid ||= isValid(request)
    return request
  }

  // Both clients take an error on a subscription as final, but subscribe again after a close.
  async beforeFailure(error: unknown, kind: CallKind): Promise<void> {
    if (kind === 'subscription' && isOutage(error))
      await sleep(PAUSE_IN_OUTAGE, undefined, { ref: false }).then(this.reconnect)
    if (!hasLapsed(error)) return
    // If the client comes back with the same credentials, they were never valid on that socket. It is then told, and no
    // event closes the socket again, so there is no loop.
    if (kind === 'subscription' && this.#wasValid) this.reconnect()
    else if (kind !== 'event' || this.#wasValid) this.#reconnectOnceTold()
  }

  /**
   * A client sends its credentials as it connects, so it needs a new socket to bring its present ones. But graphql-ws sends
   * an unanswered call again, so a close that came ahead of the refusal would repeat for ever.
   */
  #reconnectOnceTold(): void {
    if (this.#isClosing) return
    this.#isClosing = true
    const send = this.#socket.send.bind(this.#socket)
    this.#socket.send = (data, ...rest) => {
      if (String(data).includes('AUTH_UNAUTHORIZED')) setTimeout(this.reconnect, TIME_TO_ANSWER).unref()
      return send(data, ...rest)
    }
    if (this.#wasValid) setTimeout(this.reconnect, LONGEST_ANSWER).unref()
  }

  readonly reconnect = (): void => this.#socket.close(TRY_AGAIN_LATER)
}

/** For a GraphQL socket, whose every event may have many guarded fields. A later turn must still see a logout. */
export class SharingSocketTransport extends SocketTransport {
  readonly #thisTurn = new Map<string | undefined, Promise<FastifyRequest>>()

  override authenticate(authorization: string | undefined): Promise<FastifyRequest> {
    const shared = this.#thisTurn.get(authorization)
    if (shared !== undefined) return shared
    const request = super.authenticate(authorization)
    this.#thisTurn.set(authorization, request)
    setImmediate(() => this.#thisTurn.delete(authorization))
    return request
  }
}
