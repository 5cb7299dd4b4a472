import { setTimeout } from 'node:timers/promises'
import { isObject } from '../../options/options.js'
import { randomText } from '../../values/random-text.js'
import { NEEDS_TEXT, type Script } from './scripts.js'
import { revealed } from './unprintable.js'
import { wrapperCheck } from './wrapper.js'

/** An argument of a command. */
export type Word = string | Buffer

/** What the store asks of a client, whichever library it is from. */
export interface Redis {
  readonly isCluster: boolean
  /** It is no library's own client, so the app's code around it may pick a server from the async context. */
  readonly mayReadContext: () => boolean
  /** What to set if calls keep timing out, unless the client has that already. */
  readonly silenceHint: string | undefined
  readonly run: (script: Script, keys: string[], args: Word[]) => Promise<unknown>
}

type Send = (command: 'eval' | 'evalsha', body: string, keys: string[], args: Word[]) => Promise<unknown>

interface IoRedis extends Record<
  'eval' | 'evalsha',
  (body: string, keyCount: number, rest: Word[]) => Promise<unknown>
> {
  isCluster?: boolean
  options?: { enableAutoPipelining?: boolean; socketTimeout?: number; redisOptions?: { socketTimeout?: number } }
  pipeline(commands: Word[][]): { exec(): Promise<[Error | null, unknown][]> }
}

interface NodeRedis extends Record<
  'eval' | 'evalSha',
  (body: string, options: { keys: string[]; arguments: Word[] }) => Promise<unknown>
> {
  options?: { legacyMode?: boolean }
  /** The promise API of a version 4 client in `legacyMode`. */
  v4: NodeRedis
  /** The form that a cluster has. */
  sendCommand(firstKey: string | undefined, isReadonly: boolean, words: Word[]): Promise<unknown>
}

const wordsOf = (command: string, body: string, keys: string[], args: Word[]): Word[] => [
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

function silenceHintFor(client: object): string | undefined {
  const problem = 'does not notice a connection that has gone silent, as after a failover'
  if ('evalSha' in client)
    return `node-redis ${problem}, and writes keep its socketTimeout from firing. Ping it and replace it, as docs/stores.md shows`
  const { options } = client as IoRedis
  const isSet = (options?.socketTimeout ?? options?.redisOptions?.socketTimeout) !== undefined
  return isSet ? undefined : `The Redis client ${problem}. Set its option socketTimeout`
}

const STRAY_ANSWER =
  "The Redis client returned another command's answer. node-redis does that once a client has been connected again " +
  'after destroy(). Make a new client instead, as docs/stores.md shows'

/** How long a write waits for a cluster to finish moving its slot. */
const LONGEST_MOVE = 2000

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

  let sendsOnlyText = false

  // After any of these errors nothing has run, so nothing runs twice.
  async function deliver(script: Script, keys: string[], args: Word[], waited = 0, isKnown = true): Promise<unknown> {
    const words = sendsOnlyText ? args.map(revealed) : args
    try {
      return await (isKnown ? send('evalsha', script.sha, keys, words) : send('eval', script.source, keys, words))
    } catch (error) {
      const message = error instanceof Error ? error.message : ''
      // The server forgets its scripts at a restart, a failover or SCRIPT FLUSH.
      if (message.startsWith('NOSCRIPT') && isKnown) return deliver(script, keys, args, waited, false)
      // An app's wrapper may turn every argument into text, to send it over HTTP for instance, or take it for a string.
      if (
        (message.includes(NEEDS_TEXT) || message.endsWith('is not a function')) &&
        words.some(word => typeof word !== 'string')
      ) {
        const answer = await deliver(script, keys, args.map(revealed), waited)
        // Tracers can read text, so it becomes the rule only once it has helped.
        sendsOnlyText = true
        return answer
      }
      // A write names its receipt too, which may not exist. ioredis waits for the slot by itself, but node-redis does not.
      if (!message.startsWith('TRYAGAIN') || waited >= LONGEST_MOVE) throw error
      await setTimeout(50)
      return deliver(script, keys, args, waited + 50)
    }
  }

  // Another command's answer can look just like ours, and would count as a missing session or as a confirmed write. So
  // each call has a tag, which its script returns.
  const tagStart = randomText(6)
  let calls = 0

  async function run(script: Script, keys: string[], args: Word[]): Promise<unknown> {
    const tag = `${tagStart}${++calls}`
    const answer = await deliver(script, keys, [...args, tag])
    if (!Array.isArray(answer) || String(answer[0]) !== tag) throw new Error(STRAY_ANSWER)
    return answer[1] as unknown
  }

  return {
    isCluster: client.isCluster === true || 'masters' in client,
    mayReadContext: wrapperCheck(client),
    silenceHint: silenceHintFor(client),
    run,
  }
}
