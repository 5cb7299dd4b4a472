import type { FastifyInstance } from 'fastify'
import type { Namespace, Server, Socket } from 'socket.io'
import type { Guard, WatchOptions } from '../../types/guard.js'
import { WatchedPromise } from '../async/watched-promise.js'
import { settledView } from '../http/handshake.js'
import { errors, isRefusal, unauthorized } from '../reporting/errors.js'
import { logFailure } from '../reporting/warn-once.js'
import { type AnyScope, requestReader } from '../wiring/raw-auth.js'
import { type AdmittedCall, admit, checkGuard, reportLostChange, watchOptionsOf } from './caller.js'
import { authorizationIn } from './client-token.js'
import { hasLapsed, isOutage, isValid, TIME_TO_ANSWER } from './transports.js'

/** A server or a socket, whatever the types of its events. */
type AnyServer = Pick<Server, 'engine' | 'close'>
type AnySocket = Pick<Socket, 'id' | 'request' | 'handshake' | 'conn'>
type Middleware = (socket: Socket, next: (error?: Error) => void) => void

/** What `guardSockets` returns. */
export interface GuardedSockets<User> {
  /** Returns what the socket's handshake proved. It is not checked again. */
  authOf(socket: AnySocket): User
  /** Judges the socket by today's session and rights. Resolves to the narrowed object, or rejects with the refusal. */
  admit<Narrowed>(socket: AnySocket, guard: Guard<Narrowed>): Promise<Narrowed>
  /**
   * Listens for an event, and runs the handler each time that the guard accepts the socket. If the client passed a
   * callback, that gets the handler's result, or `{ code }`.
   */
  on<Narrowed>(
    socket: AnySocket,
    event: string,
    guard: Guard<Narrowed>,
    // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as for socket.io's own listeners
    handler: (auth: Narrowed, ...args: any[]) => unknown,
  ): void
}

/** What is known about a socket that was let in. */
interface OpenSocket<User> extends AdmittedCall<User> {
  readonly authorization: string | undefined
  /** Resolves once the last event has been judged, and its handler has started. */
  turn: Promise<unknown>
  waitingEvents: number
  /** The server has closed its transport. Its client may be back already, and an event that still waits could undo a newer one. */
  isCutOff: boolean
}

/** A client that sends faster than its events can be judged would otherwise fill the memory. */
const MOST_WAITING_EVENTS = 10_000

const UNAWAITED = "a socket's admit() failed, and nobody awaited it"

/** After `disconnect()` or a `connect_error`, the client stays away. After it has lost its transport, it comes back. */
const reconnect = (socket: AnySocket): void => void socket.conn.close(true)

const middlewareOf = (namespace: Namespace): unknown => Reflect.get(namespace, '_fns')

/** Returns the server's namespaces. Throws unless a guard can stand ahead of everything in each of them. */
function namespacesOf(io: Server): Iterable<Namespace> {
  if (!(io?._opts && io._nsps instanceof Map && Array.isArray(middlewareOf(io.sockets)))) {
    throw new errors.InvalidUse(
      'guardSockets() takes a Server of socket.io 4.6 or later. If yours is later, upgrade fastify-auth-suite',
    )
  }
  if (io._opts.connectionStateRecovery) {
    throw new errors.InvalidUse(
      "socket.io's connectionStateRecovery restores rooms and events before any guard can run. Turn it off",
    )
  }
  return io._nsps.values()
}

/**
 * Guards every namespace of a socket.io server, later ones included, and watches each connection.
 *
 * @example
 * const sockets = guardSockets(io, app, loggedIn)
 * io.on('connection', socket => sockets.on(socket, 'report', admin, (auth, year) => db.report(year)))
 */
export function guardSockets<User>(
  io: AnyServer,
  app: AnyScope,
  guard: Guard<User>,
  options?: WatchOptions,
): GuardedSockets<User> {
  const namespaces = namespacesOf(io as Server)
  checkGuard('guardSockets', guard)
  const [read, watchOptions] = [requestReader('guardSockets', app), watchOptionsOf('guardSockets', options)]
  const { log } = app as FastifyInstance
  const open = new WeakMap<AnySocket, OpenSocket<User>>()

  const judge = async <Narrowed>(socket: AnySocket, authorization: string | undefined, g: Guard<Narrowed>) =>
    admit(g, await read(settledView(socket.request, authorization), undefined))

  /** Returns what the client may see of an error. socket.io would send it any error's message, and logs nothing. */
  function shown(error: unknown): { message: string; code: string } {
    if (isRefusal(error)) return error
    logFailure(log, error, "a socket's guard or handler failed")
    return { message: 'Internal server error', code: 'INTERNAL_SERVER_ERROR' }
  }

  const shakeHands: Middleware = (socket, next) => {
    const authorization = authorizationIn(socket.handshake.auth)
    const letIn = (admission: AdmittedCall<User>): void => {
      open.set(socket, { ...admission, authorization, turn: Promise.resolve(), waitingEvents: 0, isCutOff: false })
      next()
    }
    const refuse = (error: unknown): void => {
      if (isOutage(error)) reconnect(socket)
      const { message, code } = shown(error)
      next(Object.assign(new Error(message), { data: { code } }))
    }
    // `next` runs the app's own middleware, so what that throws is refused here too.
    judge(socket, authorization, guard).then(letIn).catch(refuse)
  }

  function watch(socket: Socket): void {
    const record = open.get(socket)
    if (record === undefined) return reconnect(socket)
    const stop = guard.watch(record.request, () => reconnect(socket), watchOptions)
    socket.once('disconnect', reason => {
      // `disconnect(true)` closes the transport just after this event, and a plain `disconnect()` leaves it open.
      if (reason === 'server namespace disconnect')
        queueMicrotask(() => (record.isCutOff = socket.conn.readyState !== 'open'))
      else record.isCutOff = /forced|shutting down/.test(reason)
      stop()
    })
  }

  function cover(namespace: Namespace): void {
    // A dynamic namespace has its parent's middleware and listeners before we hear of it, so ours go in front.
    ;(middlewareOf(namespace) as Middleware[]).unshift(shakeHands)
    namespace.prependListener('connect', watch)
    namespace.sockets.forEach(reconnect)
  }
  for (const namespace of namespaces) cover(namespace)
  ;(io as Server).on('new_namespace', cover)

  function recordOf(socket: AnySocket): OpenSocket<User> {
    const record = open.get(socket)
    if (record === undefined) throw unauthorized('missing')
    return record
  }

  async function admitAfresh<Narrowed>(socket: AnySocket, g: Guard<Narrowed>): Promise<AdmittedCall<Narrowed>> {
    try {
      checkGuard('admit', g)
      return await judge(socket, recordOf(socket).authorization, g)
    } catch (error) {
      // A socket's credentials never change. This close first sends what is waiting, such as the refusal.
      const record = open.get(socket)
      if (record && isValid(record.request) && hasLapsed(error))
        setTimeout(() => socket.conn.close(), TIME_TO_ANSWER).unref()
      throw error
    }
  }

  /** Judges an event once the socket's earlier events have been judged. Resolves to nothing if the event is dropped. */
  function admitInTurn<Narrowed>(socket: AnySocket, g: Guard<Narrowed>): Promise<AdmittedCall<Narrowed> | undefined> {
    const record = open.get(socket)
    if (record === undefined) return admitAfresh(socket, g)
    if (++record.waitingEvents === MOST_WAITING_EVENTS) reconnect(socket)
    const verdict = record.turn.then(() => (record.isCutOff ? undefined : admitAfresh(socket, g)))
    const leave = () => record.waitingEvents--
    // The next event waits until this one's handler has started, and not until it has finished.
    record.turn = verdict.then(leave, leave)
    return verdict
  }

  return {
    authOf: socket => recordOf(socket).auth,
    admit: (socket, g) =>
      WatchedPromise.of(
        admitAfresh(socket, g).then(({ auth }) => auth),
        error => logFailure(log, error, UNAWAITED),
      ),
    on(socket, event, g, handler) {
      ;(socket as Socket).on(event, (...args: unknown[]) => {
        // The client decides whether there is a callback.
        const answer = typeof args.at(-1) === 'function' ? (args.pop() as (result: unknown) => void) : () => undefined
        admitInTurn(socket, g)
          .then(async call => {
            if (call === undefined || open.get(socket)?.isCutOff) return
            const result = await handler(call.auth, ...args)
            reportLostChange(call)
            answer(result)
          })
          .catch((error: unknown) => answer({ code: shown(error).code }))
      })
    },
  }
}
