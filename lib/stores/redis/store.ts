import { hash } from 'node:crypto'
import type { SessionRecord, SessionStore } from '../../../types/store.js'
import { Options } from '../../options/options.js'
import { batched } from '../drivers/batch.js'
import { surviveConnectionErrors } from '../drivers/connection-errors.js'
import { wasWrittenByLogin } from '../record/login.js'
import { escapeUser, indexedPart, recordFromText, recordToText, versionPrefix } from '../record/text.js'
import { adaptRedis } from './client.js'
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

/** What SWAP made of one write: a number, or its error's message. */
type Outcome = number | string

function wasSaved(outcome: Outcome): boolean {
  if (typeof outcome === 'string') throw new Error(outcome)
  return outcome === SAVED
}

/** Returns a write as SWAP reads it. */
function packed({ record, version, indexed, indexKey }: Swap): string {
  const text = recordToText(record)
  return `${Buffer.byteLength(text)} ${timeToLive(record)} ${indexKey ? record.id : ''}\n${version}\n${indexed}\n${text}`
}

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

  const swap = batched(
    async (swaps: Swap[]) => {
      const keys = swaps.map(({ record }) => recordKey(record.id))
      for (const { indexKey } of swaps) if (indexKey !== undefined) keys.push(indexKey)
      // They travel as one argument, since a client's cost is mostly for each argument.
      const writes = unprintable(swaps.map(packed).join(''))
      const answer = await receipts.use(`${prefix}write:{${slotOf(swaps[0]?.record.id ?? '')}}:`, (receipt, number) =>
        redis.run(SWAP, [receipt, ...keys], [number, writes, String(writes.length), String(swaps.length)]),
      )
      return JSON.parse(String(answer)) as Outcome[]
    },
    batching,
    ({ record }) => slotOf(record.id),
  )

  /** Writes a record and its user's index, if the stored record has this version. */
  function swapAndIndex(record: SessionRecord, version: string): Promise<Outcome> {
    const key = record.user === null ? undefined : indexKey(record.user)
    // The fields are listed, since on Node 20 a spread that adds a field makes a new hidden class each time.
    const write = { record, version, indexed: '', indexKey: hasSlots ? undefined : key }
    return key !== undefined && hasSlots ? swapAcrossSlots(write, key) : swap(write)
  }

  /**
   * On a cluster the two cannot be written in one step, so the order matters. A new record is indexed after it is
   * written, and before anyone has its cookie. An indexed id with no record is therefore dead, and can be removed.
   * An existing record is indexed before it gains a user or a later expiry.
   */
  async function swapAcrossSlots(write: Swap, key: string): Promise<Outcome> {
    const { record, version } = write
    const index = () => redis.run(INDEX, [key], [record.id, String(timeToLive(record))])
    if (version !== '') await index()
    const outcome = await swap(write)
    if (version === '' && outcome === SAVED) await index()
    return outcome
  }

  return {
    load,

    explainFailure: keepsTimingOut => (keepsTimingOut ? redis.silenceHint : undefined),

    create: learningOfSlots(async record => {
      if (!wasSaved(await swapAndIndex(record, ''))) throw new Error('The session id is taken')
    }),

    save: learningOfSlots(async (record, expectedVersion) => {
      const version = versionPrefix(record.format, expectedVersion)
      if (record.user === null || (wasWrittenByLogin(record) && !hasSlots))
        return wasSaved(await swapAndIndex(record, version))
      // Most writes change neither the user nor the expiry, and so leave the index as it is.
      const outcome = await swap({ record, version, indexed: indexedPart(record), indexKey: undefined })
      return wasSaved(outcome === NEEDS_INDEX ? await swapAndIndex(record, version) : outcome)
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
