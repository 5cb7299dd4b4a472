import type { SessionRecord, SessionStore } from '../../types/store.js'
import { Options } from '../options.js'
import { batched } from './batch.js'
import { surviveConnectionErrors } from './connection-errors.js'
import { escapeUser } from './record-text.js'
import { CLEAR_BATCH, fromRow, quoteName, tableOf, toColumns } from './sql.js'

/** Options of `postgresStore`. */
interface PostgresStoreOptions {
  /** A `pg` pool on the primary. */
  pool: { query(text: string, values?: unknown[]): Promise<{ rows: unknown[]; rowCount: number | null }> }
  /** `'name'` or `'schema.name'`. Default `'auth_sessions'`. */
  table?: string | undefined
  /** `false` leaves the table to your migrations: see `postgresSchema`. Default `true`. */
  createTable?: boolean | undefined
}

// Any number that the app's own advisory locks are unlikely to use.
const SCHEMA_LOCK = 0x66_61_73_5f_73_65

function namesOf(options: Options<{ table?: string | undefined }>): { table: string; bare: string } {
  const parts = tableOf(options).split('.')
  if (parts.length > 2 || parts.includes('')) options.fail('table', "must be 'name' or 'schema.name'")
  return { table: parts.map(quoteName).join('.'), bare: parts.at(-1) ?? '' }
}

/**
 * Gives the SQL that makes the table of `postgresStore`, for migration tools.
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
  const read = new Options('postgresStore', options, ['pool', 'table', 'createTable'])
  const pool = read.implementing('pool', ['query'], 'a pg pool')
  const { table } = namesOf(read)
  const mayCreate = read.flag('createTable') ?? true
  surviveConnectionErrors(pool)

  async function setUp(): Promise<void> {
    // Looking first spares a later boot the table's lock, and the right to create.
    const { rows } = await pool.query('SELECT 1 WHERE to_regclass($1) IS NOT NULL', [table])
    if (rows.length > 0) return
    if (!mayCreate) read.fail('createTable', `is false, but ${table} does not exist. Run the SQL from postgresSchema()`)
    // One query is one transaction. Without the lock, two at once can both pass IF NOT EXISTS, and one then fails.
    await pool.query(`SELECT pg_advisory_xact_lock(${SCHEMA_LOCK}); ${postgresSchema({ table: options.table })}`)
  }

  let settingUp: Promise<void> | undefined
  const prepare = (): Promise<void> =>
    (settingUp ??= setUp().catch((error: unknown) => {
      settingUp = undefined
      throw error
    }))

  async function query(text: string, ...values: unknown[]): ReturnType<typeof pool.query> {
    await prepare()
    return pool.query(text, values)
  }

  const load = batched(async (ids: string[]) => {
    const { rows } = await query(`SELECT id, record FROM ${table} WHERE id = ANY($1)`, ids)
    const found = new Map(rows.map(fromRow).map(record => [record.id, record]))
    return ids.map(id => found.get(id))
  })

  // Rows are locked in one order, so that two batches cannot deadlock. Of several writes to one row, an UPDATE applies
  // just one, and RETURNING says which.
  const saveSql = `
    WITH locked AS MATERIALIZED (SELECT id FROM ${table} WHERE id = ANY($1) ORDER BY id FOR UPDATE)
    UPDATE ${table} AS stored
    SET version = w.version, user_id = w.user_id, expires_at = w.expires_at, record = w.record
    FROM unnest($1::text[], $2::bigint[], $3::text[], $4::bigint[], $5::text[], $6::bigint[])
      WITH ORDINALITY AS w (id, version, user_id, expires_at, record, expected, position)
    WHERE stored.id = ANY(ARRAY(SELECT id FROM locked)) AND stored.id = w.id AND stored.version = w.expected
    RETURNING w.position`

  const save = batched(async (writes: [SessionRecord, number][]) => {
    const lines = writes.map(([record, expected]) => [...toColumns(record), expected])
    const { rows } = await query(saveSql, ...[0, 1, 2, 3, 4, 5].map(column => lines.map(line => line[column])))
    const saved = new Set(rows.map(row => Number((row as { position: string }).position)))
    return writes.map((_write, index) => saved.has(index + 1))
  })

  return {
    prepare,
    load,
    save: (record, expectedVersion) => save([record, expectedVersion]),
    async create(record) {
      const sql = `INSERT INTO ${table} (id, version, user_id, expires_at, record) VALUES ($1, $2, $3, $4, $5)`
      await query(sql, ...toColumns(record))
    },
    async destroy(id) {
      await query(`DELETE FROM ${table} WHERE id = $1`, id)
    },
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
