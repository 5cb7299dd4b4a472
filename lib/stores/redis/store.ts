import { hash } from 'node:crypto'
import type { SessionRecord, SessionStore } from '../../../types/store.js'
import { Options } from '../../options/options.js'
import { batched } from '../drivers/batch.js'
import { surviveConnectionErrors } from '../drivers/connection-errors.js'
import { wasWrittenByLogin } from '../record/login.js'
import { escapeUser, indexedPart, recordFromText, recordToText, versionPrefix } from '../record/text.js'
import { adaptRedis, type Word } from './client.js'
import { Receipts } from './receipts.js'
import { INDEX, LIST, LOAD, NEEDS_INDEX, SAVED, SWAP, TAKE, UNINDEX } from './scripts.js'
import { unprintable } from './unprintable.js'
import { timeToLive } from '../record/time-to-live.js'

/** Options of `redisStore`. */
interface RedisStoreOptions {
  /** An ioredis, iovalkey or connected node-redis client, single or cluster. Redis must be 6.2 or later. */
  client: { evalsha: unknown } | { evalSha: unknown }
  /** Starts every key. Default `'auth:'`. */
  prefix?: string | undefined
  /** `false` gives each call a command of its own, for a client that picks a tenant in a way that the store cannot see. */
  batch?: boolean | undefined
}

/** One write of the SWAP script, which explains its parts. */
interface Swap {
  readonly record: SessionRecord
  readonly version: string
  readonly indexed: string
  readonly indexKey: string | undefined
}

const LISTED_AT_ONCE = 250

const sizeOf = (text: string): string => String(Buffer.byteLength(text))

/**
 * Keeps sessions in Redis or Redis Cluster.
 *
 * @example
 * const store = redisStore({ client: new Redis(url), prefix: 'shop:' })
 */
export function redisStore(options: RedisStoreOptions): SessionStore {
  const read = new Options('redisStore', options, ['client', 'prefix', 'batch'])
  const redis = adaptRedis(options.client, fix => read.fail('client', fix))
  const prefix = read.text('prefix', /^[^{}]+$/, 'text without braces, which choose a slot in a cluster') ?? 'auth:'
  const batching = { isOn: read.flag('batch') ?? true, mayReadContext: redis.mayReadContext }
  surviveConnectionErrors(options.client)

  const receipts = new Receipts()
  const recordKey = (id = ''): string => `${prefix}session:{${id}}`
  const indexKey = (user: string): string => `${prefix}user:${hash('sha256', escapeUser(user), 'base64url')}`

  // On a cluster, all the keys of one command must share a slot. Ids are random, so only one session's keys do.
  let hasSlots = redis.isCluster
  const slotOf = (id: string): string => (hasSlots ? id : '')

  /** A managed cluster can look like one server, until it refuses a command. Nothing of that command has run. */
  function learningOfSlots<Args extends unknown[], Result>(call: (...args: Args) => Promise<Result>): typeof call {
    return (...args) =>
      call(...args).catch((error: unknown) => {
        if (!(error instanceof Error && error.message.includes('CROSSSLOT'))) throw error
        hasSlots = true
        return call(...args)
      })
  }

  const load = learningOfSlots(
    batched(
      async (ids: string[]) => {
        const texts = (await redis.run(LOAD, ids.map(recordKey), [])) as (string | Buffer | null)[]
        return ids.map((id, index) => (texts[index] ? recordFromText(id, texts[index].toString()) : undefined))
      },
      batching,
      slotOf,
    ),
  )

  const swapTogether = batched(
    async (swaps: Swap[]) => {
      const keys = swaps.map(({ record }) => recordKey(record.id))
      const args: Word[] = []
      // They travel as one argument, since a client writes each Buffer to its socket as a piece of its own.
      let texts = ''
      for (const { record, version, indexed, indexKey } of swaps) {
        if (indexKey !== undefined) keys.push(indexKey)
        const text = recordToText(record)
        texts += text + indexed
        args.push(sizeOf(text), String(timeToLive(record)), version, sizeOf(indexed), indexKey ? record.id : '')
      }
      const answer = await receipts.use(`${prefix}write:{${slotOf(swaps[0]?.record.id ?? '')}}:`, (receipt, number) =>
        redis.run(SWAP, [receipt, ...keys], [number, unprintable(texts), ...args]),
      )
      return JSON.parse(String(answer)) as (number | string)[]
    },
    batching,
    ({ record }) => slotOf(record.id),
  )

  async function swap(write: Swap): Promise<number> {
    const outcome = await swapTogether(write)
    if (typeof outcome === 'string') throw new Error(outcome)
    return outcome
  }

  /** Writes a record and its user's index. Returns `false` if the stored record does not have this version. */
  async function swapAndIndex(record: SessionRecord, version: string): Promise<boolean> {
    const key = record.user === null ? undefined : indexKey(record.user)
    // The fields are listed, since on Node 20 a spread that adds a field makes a new hidden class each time.
    const write = { record, version, indexed: '', indexKey: hasSlots ? undefined : key }
    if (key === undefined || !hasSlots) return (await swap(write)) === SAVED

    // On a cluster the two cannot be written in one step, so the order matters. A new record is indexed after it is
    // written, and before anyone has its cookie. An indexed id with no record is therefore dead, and can be removed.
    // An existing record is indexed before it gains a user or a later expiry.
    const index = () => redis.run(INDEX, [key], [record.id, String(timeToLive(record))])
    if (version !== '') await index()
    const isSaved = (await swap(write)) === SAVED
    if (version === '' && isSaved) await index()
    return isSaved
  }

  return {
    load,

    explainFailure: keepsTimingOut => (keepsTimingOut ? redis.silenceHint : undefined),

    create: learningOfSlots(async record => {
      if (!(await swapAndIndex(record, ''))) throw new Error('The session id is taken')
    }),

    save: learningOfSlots(async (record, expectedVersion) => {
      const version = versionPrefix(record.format, expectedVersion)
      if (record.user === null || (wasWrittenByLogin(record) && !hasSlots)) return swapAndIndex(record, version)
      // Most writes change neither the user nor the expiry, and so leave the index as it is.
      const outcome = await swap({ record, version, indexed: indexedPart(record), indexKey: undefined })
      return outcome === NEEDS_INDEX ? swapAndIndex(record, version) : outcome === SAVED
    }),

    async destroy(id) {
      const { user } = recordFromText(id, String(await redis.run(TAKE, [recordKey(id)], [])))
      if (typeof user === 'string') await redis.run(UNINDEX, [indexKey(user)], [id])
    },

    // Every key has a time to live.
    clear: () => undefined,

    async listByUser(user) {
      const key = indexKey(user)
      const ids = ((await redis.run(LIST, [key], [])) as unknown[]).map(String)
      const loadOrShed = async (id: string) => (await load(id)) ?? void (await redis.run(UNINDEX, [key], [id]))
      const records: (SessionRecord | undefined)[] = []
      while (ids.length > 0) records.push(...(await Promise.all(ids.splice(-LISTED_AT_ONCE).map(loadOrShed))))
      return records.filter((record): record is SessionRecord => record?.user === user)
    },
  }
}
