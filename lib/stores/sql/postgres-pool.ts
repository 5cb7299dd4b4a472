import { isProxy } from 'node:util/types'
import { isObject } from '../../options/options.js'
import { surviveConnectionErrors } from '../drivers/connection-errors.js'

export interface QueryResult {
  rows: unknown[]
  rowCount: number | null
}

/** What the app passes: a `pg` pool, or a wrapper of one. */
export interface Queryable {
  query(text: string, values?: unknown[]): Promise<QueryResult>
}

interface PgClient extends Queryable {
  on(event: 'error', listener: () => void): unknown
  off(event: 'error', listener: () => void): unknown
  release(isBroken: boolean): void
}

interface PgPool extends Queryable {
  connect(): Promise<PgClient>
  readonly idleCount: number
  readonly totalCount: number
  readonly options: { max?: number; query_timeout?: number; Client?: unknown; onConnect?: unknown; verify?: unknown }
  readonly Client?: { prototype?: object }
  listenerCount(event: string): number
}

/** What the store asks of the app's pool. */
export interface Postgres extends Queryable {
  /** It is pg's own pool, with pg's own `query` and `connect`. */
  readonly isPlain: () => boolean
  /** Code of the app's may run for a query, and may pick a tenant from the async context. */
  readonly mayReadContext: () => boolean
  readonly isSingleClient: boolean
  readonly explainFailure: (keepsTimingOut?: boolean) => string | undefined
}

const SHARED_POOL_HINT =
  'Every connection of the pool is in use. If routes hold connections until their response, as transact of ' +
  '@fastify/postgres does, they wait for the session and it for them: give postgresStore a pool of its own'
const SILENCE_HINT =
  'pg does not notice a connection that has gone silent, as after a failover. Set query_timeout and ' +
  'connectionTimeoutMillis on the pool'
const NOT_PG = "must return pg's result, which has rows. For pg-promise, pass db.$pool"

/** Says whether the server surely rolled the statement back, as for a constraint, a trigger or `statement_timeout`. */
export function isRefusal(error: unknown): error is { code: unknown } {
  if (!isObject(error)) return false
  const { code, severity } = error
  // An app's own SQLSTATE may start with a letter, as Node's codes do. A wrapper of the pool may keep only the code.
  const isFromServer = severity !== undefined || /^(\d|P0)/.test(String(code))
  // After these classes of SQLSTATE, which are about the connection and the server itself, the outcome is not known.
  return isFromServer && severity !== 'FATAL' && !/^(08|57P|58|XX|40003)/.test(String(code))
}

/** Returns the prototype of pg's pools, if the object is such a pool. */
function poolPrototypeOf(object: object | null): Partial<PgPool> | undefined {
  if (object === null || isProxy(object)) return undefined
  const isIt = ['query', 'connect', 'totalCount'].every(name => Object.hasOwn(object, name)) && 'on' in object
  return isIt ? (object as object) : poolPrototypeOf(Object.getPrototypeOf(object) as object | null)
}

/** Says whether the pool's connections are of the app's own class, or are handed to the app's code, which may alter them. */
function sharesConnections(pool: PgPool): boolean {
  const { Client, onConnect, verify } = pool.options
  const parent: unknown = Object.getPrototypeOf(pool.Client?.prototype ?? {})
  const isSubclass = isObject(parent) && 'query' in parent
  return (
    isSubclass ||
    Boolean(Client ?? onConnect ?? verify) ||
    pool.listenerCount('acquire') + pool.listenerCount('connect') > 0
  )
}

const ignore = (): void => undefined

/** Does what `pool.query` does, but keeps the connection after a refusal. That one closes it even for a lock's timeout. */
async function queryAndKeep(pool: PgPool, text: string, values?: unknown[]): Promise<QueryResult> {
  const client = await pool.connect()
  // A lost connection rejects the query too.
  client.on('error', ignore)
  let isBroken = false
  try {
    return await client.query(text, values)
  } catch (error) {
    // After a failover, the old primary refuses writes as read-only (25006). A new connection may reach the new one.
    isBroken = !isRefusal(error) || String(error.code).startsWith('25')
    throw error
  } finally {
    client.release(isBroken)
    client.off('error', ignore)
  }
}

/** Adapts the app's pool. Calls `refuse`, with the fix, for one that cannot serve. */
export function adaptPostgres(given: Queryable, refuse: (fix: string) => never): Postgres {
  if ('$pool' in given) refuse(NOT_PG)
  // `app.pg`, of @fastify/postgres, has the pool. So may an app's wrapper that picks a tenant, which must not be bypassed.
  const driver = ('pool' in given && isObject(given.pool) ? given.pool : given) as PgPool
  const prototype = driver === given ? poolPrototypeOf(driver) : undefined
  const isPlain = () => driver.query === prototype?.query && driver.connect === prototype.connect
  surviveConnectionErrors(driver)

  return {
    isPlain,
    mayReadContext: () => !isPlain() || sharesConnections(driver),
    isSingleClient: 'connectionParameters' in driver,
    async query(text, values) {
      const result = await (isPlain() ? queryAndKeep(driver, text, values) : given.query(text, values))
      // Several statements in one query have a list of results.
      return values === undefined || Array.isArray(result?.rows) ? result : refuse(NOT_PG)
    },
    explainFailure(keepsTimingOut) {
      const { idleCount, totalCount, options } = driver
      const isExhausted = idleCount === 0 && totalCount >= (options?.max ?? Infinity)
      const hints = [isExhausted && SHARED_POOL_HINT, keepsTimingOut && !options?.query_timeout && SILENCE_HINT]
      return hints.filter(Boolean).join('. ') || undefined
    },
  }
}
