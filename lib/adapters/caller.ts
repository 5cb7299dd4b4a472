import type { IncomingMessage } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Guard, WatchOptions } from '../../types/guard.js'
import { AuthState } from '../auth/state.js'
import { ScopeRecord } from '../guards/records/scope.js'
import { hookRules } from '../guards/rules/known-functions.js'
import { outdateLoads } from '../guards/rules/load.js'
import { isObject, Options } from '../options/options.js'
import { errors } from '../reporting/errors.js'
import { SessionSlot } from '../session/slot.js'
import type { CallKind, Transport, WebSocketLike } from './transports.js'
import { WatchedIterator } from './watched-iterator.js'

// The core that the adapters share. It knows no framework.

/** The part of a context that `guarded` needs. Spread it into a context of your own. */
export interface AuthContext {
  /** It is a plain field, since every framework copies its contexts. Only `guarded` can use it. */
  readonly authCaller: unknown
}

/** A call that a guard has let in. */
export interface AdmittedCall<User> {
  readonly auth: User
  /** The request that the guard judged, for a watch. */
  readonly request: FastifyRequest
}

/** A guard, or several that act as one. */
export interface Judge<User> extends Pick<Guard<User>, 'watch'> {
  run<Result>(request: FastifyRequest, work: (auth: User, value?: unknown) => Result): Promise<Awaited<Result>>
}

export function checkGuard(owner: string, guard: unknown): void {
  if (!hookRules.has(guard as object))
    throw new errors.InvalidUse(`${owner}() takes a guard. Wrap a predicate in guard() first`)
}

/** Checks an adapter's options at set-up, and not at the first subscription. */
export function watchOptionsOf(owner: string, given: WatchOptions = {}): WatchOptions {
  new Options(owner, given, ['every']).timeout('every', '10s')
  return { every: given.every }
}

export const admit = <User>(guard: Judge<User>, request: FastifyRequest): Promise<AdmittedCall<User>> =>
  guard.run(request, auth => ({ auth, request }))

/** Logs once if a call has changed a session that it can only read. The client would take the change for saved. */
export function reportLostChange({ request }: AdmittedCall<unknown>): void {
  if (AuthState.of(request)?.readOnly === undefined || SessionSlot.of(request)?.session?.isDirty !== true) return
  ScopeRecord.of(request.server).app.logOnce(
    'a call on a socket has changed the session, and that change is lost, since a socket can only read its session. ' +
      'Make the change in a call over plain HTTP',
  )
}

export const isFastifyRequest = (value: unknown): value is FastifyRequest => isObject(value) && isObject(value.raw)
export const isFastifyReply = (value: unknown): value is FastifyReply => isObject(value) && isObject(value.raw)
export const isHandshake = (value: unknown): value is IncomingMessage => isObject(value) && isObject(value.headers)
export const isWebSocket = (value: unknown): value is WebSocketLike =>
  isObject(value) && typeof value.send === 'function' && typeof value.close === 'function'

/** What an adapter knows of the client behind one context. */
interface CallerParts {
  readonly transport: Transport
  readonly options: WatchOptions
  /** From the token that the client sent as it connected. */
  readonly authorization?: string | undefined
  /** The reply, if its status and headers can still show a refusal. */
  readonly reply?: FastifyReply | undefined
  /** The response goes on after its calls have returned. */
  readonly isStreamedBatch?: boolean
}

/** The client behind one context. Its fields are private, so that a logged context shows no token. */
export class Caller {
  readonly #parts: CallerParts
  /** The request that the first guard of each running call has judged. */
  #underWay: WeakMap<object, FastifyRequest> | undefined

  constructor(parts: CallerParts) {
    this.#parts = parts
  }

  /** A context that is not ours, or that was made of a transport that we do not know, is refused. */
  static of(context: unknown): Caller {
    if (isObject(context) && context.authCaller instanceof Caller) return context.authCaller
    throw new errors.InvalidUse('guarded() needs the context from authContext(app). Spread that into your own')
  }

  get reply(): FastifyReply | undefined {
    return this.#parts.reply
  }

  get isStreamedBatch(): boolean {
    return this.#parts.isStreamedBatch === true
  }

  withAuthorization(authorization: string | undefined): Caller {
    return new Caller({ ...this.#parts, authorization })
  }

  /** Runs the rest of a call, whose later guards then need no second read of the store. Only this call may have `call`. */
  async during<Result>(call: object, { request }: AdmittedCall<unknown>, rest: () => Promise<Result>): Promise<Result> {
    const underWay = (this.#underWay ??= new WeakMap())
    if (underWay.has(call)) return rest()
    underWay.set(call, request)
    return rest().finally(() => underWay.delete(call))
  }

  /** Judges one call. The mechanisms run afresh, unless this is `during` that very call. */
  async admit<User>(guard: Judge<User>, kind: CallKind, call?: object): Promise<AdmittedCall<User>> {
    const { transport, authorization } = this.#parts
    const known = call && this.#underWay?.get(call)
    try {
      const request = known ?? (await transport.authenticate(authorization))
      // A client can put several mutations in one request, and an earlier one may have taken the right away.
      if (kind === 'mutation') outdateLoads(request)
      return await admit(guard, request)
    } catch (error) {
      await transport.beforeFailure(error, kind)
      throw error
    }
  }

  /** Closes the connection if it is still open once the guard would no longer admit this client. */
  watchConnection<User>(guard: Guard<User>, { request }: AdmittedCall<User>): void {
    const { transport, options } = this.#parts
    guard.watch(request, () => transport.reconnect(), options)
  }

  /** Returns the same events, until the guard would no longer admit this client. */
  watch<User>(
    events: AsyncIterable<unknown>,
    guard: Judge<User>,
    { request }: AdmittedCall<User>,
    translate: (error: unknown) => Error,
    onValue?: (value: unknown) => void,
  ): AsyncIterable<unknown> {
    const { transport, options } = this.#parts
    const start = (onEnd: (error: Error) => void) => guard.watch(request, onEnd, options)
    return new WatchedIterator(events, { start, reconnect: () => transport.reconnect(), translate, onValue })
  }
}
