import type { IncomingMessage } from 'node:http'
import { type ArgumentsHost, Logger } from '@nestjs/common'
import type { FastifyRequest } from 'fastify'
import type { WatchOptions } from '../../types/guard.js'
import { admit, Caller, type Judge } from '../adapters/caller.js'
import { hasLapsed, isValid, TIME_TO_ANSWER, type Transport } from '../adapters/transports.js'
import { settledView } from '../http/handshake.js'
import type { ReadRequest } from '../wiring/raw-auth.js'
import { allOf, type Proofs } from './all-of.js'
import type { AnyGuard } from './marks.js'

/** A client that sends faster than its messages can be judged would otherwise fill the memory. */
const MOST_WAITING_MESSAGES = 10_000

export const logger = new Logger('AuthSuiteModule')

/** The keys of the sockets that any gateway has admitted with valid credentials. A public one reads none at that point. */
const validAtFirst = new WeakSet<object>()

/** What a connection needs of its app. */
export interface GatewayHost {
  readonly read: ReadRequest
  readonly fallback: AnyGuard | undefined
  readonly watchOptions: WatchOptions
}

/** The guards of one gateway's connections, and the requests with which sockets have passed them. */
export class ConnectionGuards {
  readonly host: GatewayHost
  readonly #judge: Judge<Proofs> | undefined
  readonly #admitted = new WeakMap<object, FastifyRequest>()

  constructor(host: GatewayHost, guards: readonly AnyGuard[]) {
    this.host = host
    this.#judge = guards.length > 0 ? allOf(guards) : undefined
  }

  /** Rejects with the refusal. `key` is what `watch` will know the socket by. */
  async admit(key: object, handshake: IncomingMessage, authorization?: string): Promise<void> {
    if (this.#judge === undefined) return
    const request = await this.host.read(settledView(handshake, authorization), undefined)
    if (isValid(request)) validAtFirst.add(key)
    this.#admitted.set(key, (await admit(this.#judge, request)).request)
  }

  /** Calls `close` once the guards would refuse the socket, or at once if it has not passed them. Returns what stops it. */
  watch(key: object, close: () => void): () => void {
    const request = this.#admitted.get(key)
    if (this.#judge && request) return this.#judge.watch(request, close, this.host.watchOptions)
    if (this.#judge) close()
    return () => undefined
  }
}

interface SocketParts {
  /** What `ConnectionGuards` knows the socket by. */
  readonly key: object
  readonly handshake: IncomingMessage
  readonly authorization?: string | undefined
  /** Closes the socket in the way that makes its client come back, after sending what is waiting. */
  readonly close: () => void
}

const connections = new WeakMap<object, GatewayConnection>()

/** One socket of a gateway. */
export class GatewayConnection implements Transport {
  readonly host: GatewayHost
  readonly caller: Caller
  readonly #parts: SocketParts
  #turn: Promise<unknown> = Promise.resolve()
  #waitingMessages = 0
  #wasValid = false

  private constructor(host: GatewayHost, parts: SocketParts) {
    this.host = host
    this.#parts = parts
    this.caller = new Caller({ transport: this, options: host.watchOptions, authorization: parts.authorization })
  }

  static open(socket: object, host: GatewayHost, parts: SocketParts): void {
    connections.set(socket, new GatewayConnection(host, parts))
  }

  static of(socket: unknown): GatewayConnection | undefined {
    return connections.get(socket as object)
  }

  static ofCall(call: ArgumentsHost): GatewayConnection | undefined {
    return call.getType() === 'ws' ? GatewayConnection.of(call.getArgByIndex(0)) : undefined
  }

  /** Judges a message after the socket's earlier ones, so that a slow store cannot reorder them. */
  inTurn<Verdict>(judge: () => Promise<Verdict>): Promise<Verdict> {
    if (++this.#waitingMessages === MOST_WAITING_MESSAGES) this.reconnect()
    const verdict = this.#turn.then(judge)
    const leave = () => this.#waitingMessages--
    this.#turn = verdict.then(leave, leave)
    return verdict
  }

  async authenticate(authorization: string | undefined): Promise<FastifyRequest> {
    const request = await this.host.read(settledView(this.#parts.handshake, authorization), undefined)
    this.#wasValid ||= isValid(request)
    return request
  }

  /** A socket's credentials never change, so the client must bring its present ones on a new socket. */
  beforeFailure(error: unknown): Promise<void> {
    if (hasLapsed(error) && (this.#wasValid || validAtFirst.has(this.#parts.key))) this.reconnectOnceTold()
    return Promise.resolve()
  }

  reconnectOnceTold(): void {
    setTimeout(this.#parts.close, TIME_TO_ANSWER).unref()
  }

  reconnect(): void {
    this.#parts.close()
  }
}
