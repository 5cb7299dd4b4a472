import type { IncomingMessage } from 'node:http'
import type { WebSocket, WebSocketServer } from 'ws'
import { isObject } from '../options/options.js'
import { isRefusal } from '../reporting/errors.js'
import { type ConnectionGuards, GatewayConnection, logger } from './connection.js'
import { unsupportedNest } from './private-names.js'

type VerifyClient = (info: { req: IncomingMessage }, done: (isAccepted: boolean, status?: number) => void) => unknown

const TRY_AGAIN_LATER = 1013
/** A client that ignores the close could otherwise go on sending for 30 seconds. */
const TIME_TO_CLOSE = 1000

function close(socket: WebSocket): void {
  socket.close(TRY_AGAIN_LATER)
  setTimeout(() => socket.terminate(), TIME_TO_CLOSE).unref()
}

/** Guards a gateway's server of the package `ws`. A refused handshake gets the refusal's status. */
export function guardWs(server: WebSocketServer, guards: ConnectionGuards): void {
  const options: unknown = server.options
  if (!isObject(options) || !('verifyClient' in options)) throw unsupportedNest("the options of ws's server")
  const earlier = options.verifyClient as VerifyClient | null | undefined
  const askEarlier: VerifyClient = (info, done) => {
    // As in `ws`, only a function of two parameters answers through its callback.
    if (earlier?.length === 2) return earlier(info, done)
    return Promise.resolve(earlier ? Reflect.apply(earlier, options, [info]) : true).then(isOk => done(Boolean(isOk)))
  }
  options.verifyClient = ((info, done) => {
    guards
      .admit(info.req, info.req)
      .then(() => askEarlier(info, done))
      .catch((error: unknown) => {
        if (!isRefusal(error)) logger.error(error)
        done(false, isRefusal(error) ? error.statusCode : 500)
      })
  }) satisfies VerifyClient

  server.prependListener('connection', (socket: WebSocket, handshake: IncomingMessage) => {
    GatewayConnection.open(socket, guards.host, { key: handshake, handshake, close: () => close(socket) })
    const stop = guards.watch(handshake, () => close(socket))
    socket.once('close', stop)
  })
  // With the option `clientTracking: false` there is no such list.
  for (const socket of server.clients ?? []) socket.terminate()
}
