import type { SessionStore } from '../../../types/store.js'
import { within } from '../../async/awaitable.js'
import { asError } from '../../reporting/errors.js'
import { onceLogger } from '../../reporting/warn-once.js'
import { isObject, Options } from '../../options/options.js'
import { batched } from '../drivers/batch.js'
import { closeIfWritable, warnOfGrants } from './postgres-grants.js'
import { adaptPostgres, type Queryable, type QueryResult } from './postgres-pool.js'
import { postgresWrites } from './postgres-writes.js'
import { escapeUser } from '../record/text.js'
import { CLEAR_BATCH, fromRow, quoteName, tableOf } from './table.js'

/** Options of `postgresStore`. */
interface PostgresStoreOptions {
  /** A `pg` pool on the primary, or `app.pg`. Give the store its own if routes hold connections, as `transact` does. */
  pool: Queryable
  /** `'name'` or `'schema.name'`. Default `'auth_sessions'`. */
  table?: string | undefined
  /** `false` leaves the table to your migrations: see `postgresSchema`. Default `true`. */
  createTable?: boolean | undefined
  /** `false` gives each call a query of its own, for a pool that picks a tenant in a way that the store cannot see. */
  batch?: boolean | undefined
}

// Any number that the app's own advisory locks are unlikely to use.
const SCHEMA_LOCK = 0x66_61_73_5f_73_65

/** How long the boot waits to learn whether a table that it may not create exists. */
const LONGEST_LOOK = 3000

/** Returns a row if row-level security applies to this role, and no policy lets it in. The role 0 stands for everyone. */
const IS_SHUT_OUT = `SELECT 1 WHERE row_security_active(to_regclass($1)::oid) AND NOT EXISTS (
  SELECT 1 FROM pg_policy, unnest(polroles) AS grantee WHERE polrelid = to_regclass($1) AND polpermissive
  AND CASE WHEN grantee = 0 THEN true ELSE pg_has_role(grantee, 'USAGE') END)`

function namesOf(options: Options<{ table?: string | undefined }>): { table: string; bare: string } {
  const parts = tableOf(options).split('.')
  if (parts.length > 2 || parts.includes('')) options.fail('table', "must be 'name' or 'schema.name'")
  return { table: parts.map(quoteName).join('.'), bare: parts.at(-1) ?? '' }
}

/**
 * Returns the SQL that makes the table of `postgresStore`, for migration tools.
 *
 * @example
 * await pool.query(postgresSchema({ table: 'auth.sessions' }))
 */
export function postgresSchema(options: Pick<PostgresStoreOptions, 'table'> = {}): string {
  const { table, bare } = namesOf(new Options('postgresSchema', options, ['table']))
  // A hash index takes a user id of any length, and a B-tree does not.
  return `CREATE TABLE IF NOT EXISTS ${table} (
  id text PRIMARY KEY,
  version bigint NOT NULL,
  user_id text,
  expires_at bigint NOT NULL,
  record text NOT NULL
);
CREATE INDEX IF NOT EXISTS ${quoteName(`${bare}_expires_at`)} ON ${table} (expires_at);
CREATE INDEX IF NOT EXISTS ${quoteName(`${bare}_user_id`)} ON ${table} USING hash (user_id);
`
}

/**
 * Keeps sessions in PostgreSQL. Each query stands alone, so it works through PgBouncer in transaction mode.
 *
 * @example
 * const store = postgresStore({ pool: new pg.Pool({ connectionString }) })
 */
export function postgresStore(options: PostgresStoreOptions): SessionStore {
  const read = new Options('postgresStore', options, ['pool', 'table', 'createTable', 'batch'])
  const pool = adaptPostgres(read.implementing('pool', ['query'], 'a pg pool'), fix => read.fail('pool', fix))
  const { table } = namesOf(read)
  const mayCreate = read.flag('createTable') ?? true
  const batching = { isOn: read.flag('batch') ?? true, mayReadContext: pool.mayReadContext }
  let warn = onceLogger()

  /** It throws if this role can see no row of the table. Its logouts would find nothing to delete, and seem to succeed. */
  async function tableExists(): Promise<boolean> {
    const [found] = (await pool.query('SELECT relrowsecurity FROM pg_class WHERE oid = to_regclass($1)', [table])).rows
    if (isObject(found) && found.relrowsecurity === true && (await pool.query(IS_SHUT_OUT, [table])).rows.length > 0) {
      read.fail(
        'pool',
        `has a role that row-level security shuts out of ${table}. As the table's owner, run: ` +
          `CREATE POLICY app_only ON ${table} TO that_role USING (true) WITH CHECK (true)`,
      )
    }
    return found !== undefined
  }

  async function createTable(): Promise<void> {
    // Looking first spares a later boot the table's lock and the right to create, and leaves an existing table as it is.
    if (await tableExists()) return
    // One query is one transaction. Without the lock, two at once can both pass IF NOT EXISTS, and one then fails.
    await pool.query(`SELECT pg_advisory_xact_lock(${SCHEMA_LOCK}); ${postgresSchema({ table: options.table })}
      ${closeIfWritable(table)}`)
    await warnOfGrants(pool, table, warn)
  }

  let creating: Promise<void> | undefined
  const createOnce = (): Promise<void> =>
    (creating ??= createTable().catch((error: unknown) => {
      creating = undefined
      throw error
    }))

  /** Stops the boot if the server says that something is wrong, but not if the server is asleep or out of reach. */
  async function checkTable(): Promise<void> {
    let exists = true
    try {
      exists = await within(LONGEST_LOOK, 'PostgreSQL', tableExists())
    } catch (error) {
      // These are a wrong user or password, an unknown database, a missing right, and our own complaint about the pool.
      if (isObject(error) && /^(28|3D|42|AUTH_)/.test(String(error.code))) throw asError(error)
      warn(`postgresStore could not reach the database. Sessions get 503 until it can: ${asError(error).message}`)
    }
    if (!exists) read.fail('createTable', `is false, but ${table} does not exist. Run the SQL from postgresSchema()`)
  }

  async function query(text: string, ...values: unknown[]): Promise<QueryResult> {
    if (mayCreate) await createOnce()
    return pool.query(text, values)
  }

  const load = batched(async (ids: string[]) => {
    const { rows } = await query(`SELECT id, record FROM ${table} WHERE id = ANY($1)`, ids)
    const found = new Map(rows.map(fromRow).map(record => [record.id, record]))
    return ids.map(id => found.get(id))
  }, batching)

  return {
    load,
    ...postgresWrites(
      { query, isPlain: pool.isPlain, batching, exists: async id => (await load(id)) !== undefined },
      table,
    ),
    prepare(log) {
      warn = log ?? warn
      if (pool.isSingleClient) {
        warn(
          'postgresStore was given a pg.Client, which never reconnects: one lost connection would fail every session. Pass a pg.Pool',
        )
      }
      return mayCreate ? createOnce() : checkTable()
    },
    explainFailure: pool.explainFailure,
    async clear(now) {
      const expired = `SELECT id FROM ${table} WHERE expires_at <= $1 LIMIT ${CLEAR_BATCH} FOR UPDATE SKIP LOCKED`
      let deleted: number | null = CLEAR_BATCH
      while (deleted === CLEAR_BATCH) {
        deleted = (await query(`DELETE FROM ${table} WHERE id = ANY(ARRAY(${expired}))`, now)).rowCount
      }
    },
    async listByUser(user) {
      return (await query(`SELECT id, record FROM ${table} WHERE user_id = $1`, escapeUser(user))).rows.map(fromRow)
    },
  }
}
