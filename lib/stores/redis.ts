import { hash, randomBytes } from 'node:crypto'
import type { SessionRecord, SessionStore } from '../../types/store.js'
import { Options } from '../options.js'
import { batched } from './batch.js'
import { surviveConnectionErrors } from './connection-errors.js'
import { escapeUser, indexedPart, recordFromText, recordToText, versionPrefix } from './record-text.js'
import { adaptRedis } from './redis-client.js'
import { INDEX, LIST, NEEDS_INDEX, SAVED, SWAP, TAKE, UNINDEX } from './redis-scripts.js'
import { timeToLive } from './time-to-live.js'

/** Options of `redisStore`. */
interface RedisStoreOptions {
  /** An ioredis or a connected node-redis client, single or cluster. Redis must be 6.2 or later. */
  client: { evalsha: unknown } | { evalSha: unknown }
  /** Starts every key. Default `'auth:'`. */
  prefix?: string | undefined
}

interface Swap {
  readonly record: SessionRecord
  /** How the stored text must start, and how it must go on: see the script. */
  readonly version: string
  readonly indexed: string
}

/**
 * Keeps sessions in Redis or Redis Cluster.
 *
 * @example
 * const store = redisStore({ client: new Redis(url), prefix: 'shop:' })
 */
export function redisStore(options: RedisStoreOptions): SessionStore {
  const read = new Options('redisStore', options, ['client', 'prefix'])
  const redis = adaptRedis(options.client) ?? read.fail('client', 'must be an ioredis or node-redis client')
  const prefix = read.text('prefix', /^[^{}]+$/, 'text without braces, which choose a slot in a cluster') ?? 'auth:'
  surviveConnectionErrors(options.client)

  const writer = randomBytes(9).toString('base64url')
  let writes = 0
  const recordKey = (id: string): string => `${prefix}session:{${id}}`
  const receiptKey = (id: string): string => `${prefix}write:{${id}}:${writer}${(writes++).toString(36)}`
  const indexKey = (user: string): string => `${prefix}user:${hash('sha256', escapeUser(user), 'base64url')}`
  // Ids are random, so in a cluster only the calls for one session are likely to share a slot.
  const slotOf = (id: string): string => (redis.isCluster ? id : '')

  const load = batched(async (ids: string[]) => {
    const texts = await redis.get(ids.map(recordKey))
    return ids.map((id, index) => (texts[index] ? recordFromText(id, texts[index].toString()) : undefined))
  }, slotOf)

  const swap = batched(
    async (swaps: Swap[]) => {
      const keys: string[] = []
      const args: string[] = []
      for (const { record, version, indexed } of swaps) {
        keys.push(recordKey(record.id), receiptKey(record.id))
        args.push(recordToText(record), String(timeToLive(record)), version, indexed)
      }
      return ((await redis.run(SWAP, keys, args)) as unknown[]).map(Number)
    },
    ({ record }) => slotOf(record.id),
  )

  async function index(record: SessionRecord): Promise<void> {
    if (record.user !== null) await redis.run(INDEX, [indexKey(record.user)], [record.id, String(timeToLive(record))])
  }

  // In a cluster, a record and its user's index cannot be written in one step, so the order matters. A new record is
  // indexed after it is written, and before anyone has its cookie. An indexed id with no record is therefore dead, and
  // can be removed. An existing record is indexed before it gains a user or a later expiry.
  return {
    load,

    async create(record) {
      if ((await swap({ record, version: '', indexed: '' })) !== SAVED) throw new Error('The session id is taken')
      await index(record)
    },

    async save(record, expectedVersion) {
      const version = versionPrefix(record.format, expectedVersion)
      const outcome = await swap({ record, version, indexed: record.user === null ? '' : indexedPart(record) })
      if (outcome !== NEEDS_INDEX) return outcome === SAVED
      await index(record)
      return (await swap({ record, version, indexed: '' })) === SAVED
    },

    async destroy(id) {
      const { user } = recordFromText(id, String(await redis.run(TAKE, [recordKey(id)], [])))
      if (typeof user === 'string') await redis.run(UNINDEX, [indexKey(user)], [id])
    },

    // Every key has a time to live.
    clear: () => undefined,

    async listByUser(user) {
      const key = indexKey(user)
      const ids = ((await redis.run(LIST, [key], [])) as unknown[]).map(String)
      const records = await Promise.all(
        ids.map(async id => (await load(id)) ?? void (await redis.run(UNINDEX, [key], [id]))),
      )
      return records.filter((record): record is SessionRecord => record?.user === user)
    },
  }
}
