import { EventEmitter } from 'node:events'

/**
 * A client reports a lost connection as an `error` event, which ends the process if nobody listens. Nothing is lost by
 * ignoring it: the calls that it affects fail or time out, and are logged.
 */
export function surviveConnectionErrors(client: object): void {
  if (client instanceof EventEmitter && client.listenerCount('error') === 0) client.on('error', () => undefined)
}
