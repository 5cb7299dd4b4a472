import type { Namespace, Server, Socket } from 'socket.io'
import { authorizationIn } from '../adapters/client-token.js'
import { isOutage } from '../adapters/transports.js'
import { errors, isRefusal } from '../reporting/errors.js'
import { type ConnectionGuards, GatewayConnection, logger } from './connection.js'
import { unsupportedNest } from './private-names.js'

/** After `disconnect()` or a `connect_error`, the client stays away. After it has lost its transport, it comes back. */
const reconnect = (socket: Socket): void => void socket.conn.close(true)

/** Returns what the client may see of an error. socket.io would send it any error's message, and logs nothing. */
function shown(error: unknown): Error {
  if (isRefusal(error)) return Object.assign(new Error(error.message), { data: { code: error.code } })
  logger.error(error)
  return Object.assign(new Error('Internal server error'), { data: { code: 'INTERNAL_SERVER_ERROR' } })
}

function guardNamespace(namespace: Namespace, guards: ConnectionGuards): void {
  const middleware: unknown = Reflect.get(namespace, '_fns')
  if (!Array.isArray(middleware) || !namespace.server._opts) throw unsupportedNest("socket.io's _fns and _opts")
  if (namespace.server._opts.connectionStateRecovery) {
    throw new errors.InvalidUse(
      "socket.io's connectionStateRecovery restores rooms and events before any guard can run. Turn it off",
    )
  }
  // A gateway's `afterInit` has run by now, and the middleware that it added must not see strangers.
  middleware.unshift((socket: Socket, next: (error?: Error) => void) => {
    const [handshake, authorization] = [socket.request, authorizationIn(socket.handshake.auth)]
    const close = () => void socket.conn.close()
    GatewayConnection.open(socket, guards.host, { key: socket, handshake, authorization, close })
    // `next` runs the app's own middleware, so what that throws is refused here too.
    guards
      .admit(socket, handshake, authorization)
      .then(() => next())
      .catch((error: unknown) => {
        if (isOutage(error)) reconnect(socket)
        next(shown(error))
      })
  })
  namespace.prependListener('connect', (socket: Socket) => {
    const stop = guards.watch(socket, () => reconnect(socket))
    socket.once('disconnect', stop)
  })
  namespace.sockets.forEach(reconnect)
}

/** Guards a gateway's namespace. Nest passes the whole server for the main one. */
export function guardSocketIo(served: Server | Namespace, guards: ConnectionGuards): void {
  const namespace = 'of' in served ? served.sockets : served
  guardNamespace(namespace, guards)
  // A namespace that is a pattern passes its middleware on only to the children that it gets from now on.
  if (!('createChild' in namespace)) return
  const children: unknown = Reflect.get(namespace, 'children')
  if (!(children instanceof Set)) throw unsupportedNest("the children of socket.io's namespaces")
  for (const child of children) guardNamespace(child as Namespace, guards)
}
