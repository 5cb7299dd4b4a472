// Load for a socket.io server. It speaks the protocol itself, since socket.io's client is slower than its server.
import { on } from 'node:events'
import WebSocket from 'ws'
import type { Contender, Credential, Scope } from './harness.js'

const [OPENED, PING, PONG, CONNECT, EVENT, ANSWER] = ['0', '2', '3', '40', '420["me"]', '430["user-0"]']

async function connect(scope: Scope, url: string, headers: Credential): Promise<WebSocket> {
  const socket = new WebSocket(`${url.replace('http', 'ws')}/socket.io/?EIO=4&transport=websocket`, { headers })
  scope.teardown(() => socket.terminate())
  for await (const [message] of on(socket, 'message')) {
    if (String(message).startsWith(CONNECT)) break
    if (!String(message).startsWith(OPENED)) throw new Error(`The connection got ${String(message)}`)
    socket.send(CONNECT)
  }
  return socket.on('message', (message: Buffer) => String(message) === PING && socket.send(PONG))
}

/** Opens a connection for each credential. Under load, each sends its next event once the last has been answered. */
export async function prepareSockets(
  scope: Scope,
  name: string,
  url: string,
  credentials: Credential[],
): Promise<Contender> {
  const sockets = await Promise.all(credentials.map(headers => connect(scope, url, headers)))
  async function send(seconds: number): ReturnType<Contender['send']> {
    const end = performance.now() + seconds * 1000
    let count = 0
    async function keepAsking(socket: WebSocket): Promise<void> {
      socket.send(EVENT)
      for await (const [message] of on(socket, 'message', { close: ['close'] })) {
        if (String(message) === PING) continue
        if (String(message) !== ANSWER) throw new Error(`${name} answered ${String(message)}`)
        count++
        if (performance.now() >= end) return
        socket.send(EVENT)
      }
      throw new Error(`${name} closed a connection`)
    }
    await Promise.all(sockets.map(keepAsking))
    return { count, rate: count / seconds }
  }
  return { name, url, send }
}
