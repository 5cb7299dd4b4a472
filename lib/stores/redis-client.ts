import { hash } from 'node:crypto'
import { isObject } from '../options.js'

export interface Script {
  readonly source: string
  readonly sha: string
}

export const script = (source: string): Script => ({ source, sha: hash('sha1', source) })

/** The two things that the store asks of ioredis and of node-redis. All the keys of one call share a slot. */
export interface Redis {
  readonly isCluster: boolean
  get(keys: string[]): Promise<(string | Buffer | null)[]>
  run(script: Script, keys: string[], args: string[]): Promise<unknown>
}

interface IoRedis {
  isCluster?: boolean
  eval(source: string, keyCount: number, rest: string[]): Promise<unknown>
  evalsha(sha: string, keyCount: number, rest: string[]): Promise<unknown>
}

interface NodeRedis {
  eval(source: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>
  evalSha(sha: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>
}

// A script always runs on the primary and past any client-side cache, where a plain MGET might not, and miss a logout.
const GET = script("return redis.call('MGET', unpack(KEYS))")

/** Gives nothing for an object that is neither client. */
export function adaptRedis(client: unknown): Redis | undefined {
  if (!isObject(client)) return undefined
  const io = typeof client.evalsha === 'function' ? (client as unknown as IoRedis) : undefined
  const node = client as unknown as NodeRedis
  if (io === undefined && typeof node.evalSha !== 'function') return undefined

  const send = (command: 'eval' | 'evalSha', body: string, keys: string[], args: string[]): Promise<unknown> =>
    io === undefined
      ? node[command](body, { keys, arguments: args })
      : io[command === 'eval' ? 'eval' : 'evalsha'](body, keys.length, [...keys, ...args])

  async function run({ source, sha }: Script, keys: string[], args: string[]): Promise<unknown> {
    try {
      return await send('evalSha', sha, keys, args)
    } catch (error) {
      // After a restart, a failover or SCRIPT FLUSH. Nothing has run, so nothing runs twice.
      if (!(error instanceof Error && error.message.startsWith('NOSCRIPT'))) throw error
      return send('eval', source, keys, args)
    }
  }

  return {
    isCluster: io === undefined ? 'masters' in client : io.isCluster === true,
    get: async keys => (await run(GET, keys, [])) as (string | null)[],
    run,
  }
}
