import type { EventEmitter } from 'node:events'

/**
 * A client reports a lost connection as an `error` event, which ends the process if nobody listens. Nothing is lost by
 * ignoring it: the calls that it affects fail or time out, and are logged.
 */
export function surviveConnectionErrors(client: object): void {
  // An ioredis client has the methods of an EventEmitter without being one.
  const emitter = client as Partial<EventEmitter>
  if (emitter.listenerCount?.('error') === 0) emitter.on?.('error', () => undefined)
}
