import { hash } from 'node:crypto'
import { isObject } from '../options.js'

export interface Script {
  readonly source: string
  readonly sha: string
}

export const script = (source: string): Script => ({ source, sha: hash('sha1', source) })

/** What the store asks of a client, whichever library it is from. */
export interface Redis {
  readonly isCluster: boolean
  readonly run: (script: Script, keys: string[], args: string[]) => Promise<unknown>
}

type Send = (command: 'eval' | 'evalsha', body: string, keys: string[], args: string[]) => Promise<unknown>

interface IoRedis extends Record<
  'eval' | 'evalsha',
  (body: string, keyCount: number, rest: string[]) => Promise<unknown>
> {
  isCluster?: boolean
  options?: { enableAutoPipelining?: boolean }
  pipeline(commands: string[][]): { exec(): Promise<[Error | null, unknown][]> }
}

interface NodeRedis extends Record<
  'eval' | 'evalSha',
  (body: string, options: { keys: string[]; arguments: string[] }) => Promise<unknown>
> {
  options?: { legacyMode?: boolean }
  /** The promise API of a version 4 client in `legacyMode`. */
  v4: NodeRedis
  /** The form that a cluster has. */
  sendCommand(firstKey: string | undefined, isReadonly: boolean, words: string[]): Promise<unknown>
}

const wordsOf = (command: string, body: string, keys: string[], args: string[]): string[] => [
  command,
  body,
  String(keys.length),
  ...keys,
  ...args,
]

/** For ioredis and iovalkey. */
function throughIoRedis(client: IoRedis): Send {
  if (client.isCluster !== true || client.options?.enableAutoPipelining !== true) {
    return (command, body, keys, args) => client[command](body, keys.length, [...keys, ...args])
  }
  // iovalkey, and ioredis before 5.11, choose an automatic pipeline's node by the script and not by its keys. A pipeline
  // of our own is routed by the keys.
  return async (...call) => {
    const [error, answer] = (await client.pipeline([wordsOf(...call)]).exec())[0] ?? []
    if (error) throw error
    return answer
  }
}

function throughNodeRedis(client: NodeRedis): Send {
  // A cluster of version 4, which lacks `withTypeMapping`, does not find a script's keys. It must be told the first.
  if ('masters' in client && !('withTypeMapping' in client)) {
    return (command, body, keys, args) => client.sendCommand(keys[0], false, wordsOf(command, body, keys, args))
  }
  const promised = client.options?.legacyMode === true ? client.v4 : client
  return (command, body, keys, args) =>
    promised[command === 'eval' ? 'eval' : 'evalSha'](body, { keys, arguments: args })
}

/** Adapts a client. Calls `refuse`, with the fix, for one that cannot serve. */
export function adaptRedis(client: unknown, refuse: (fix: string) => never): Redis {
  if (!isObject(client) || (typeof client.evalsha !== 'function' && typeof client.evalSha !== 'function')) {
    return refuse('must be an ioredis or node-redis client')
  }
  if (typeof client.createScript === 'function') {
    refuse(
      "is of @upstash/redis, which speaks HTTP and alters what it reads. Connect ioredis to the database's rediss:// URL",
    )
  }
  if (client.constructor?.name === 'RedisLegacyClient')
    refuse('takes callbacks. Pass the client itself, not client.legacy()')
  const send =
    typeof client.evalSha === 'function'
      ? throughNodeRedis(client as unknown as NodeRedis)
      : throughIoRedis(client as unknown as IoRedis)

  return {
    isCluster: client.isCluster === true || 'masters' in client,
    async run({ source, sha }, keys, args) {
      try {
        return await send('evalsha', sha, keys, args)
      } catch (error) {
        // The server forgets its scripts at a restart, a failover or SCRIPT FLUSH. Nothing has run, so nothing runs twice.
        if (!(error instanceof Error && error.message.startsWith('NOSCRIPT'))) throw error
        return send('eval', source, keys, args)
      }
    },
  }
}
