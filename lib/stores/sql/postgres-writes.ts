import type { SessionRecord, SessionStore } from '../../../types/store.js'
import { KeyedQueue } from '../../async/keyed-queue.js'
import { batched, type Batching } from '../drivers/batch.js'
import { isRefusal, type QueryResult } from './postgres-pool.js'
import { LOCKED, retryWhileLocked, skipped, toColumns } from './table.js'

// The writes of one turn of the event loop share a statement, so no statement may wait for one session's sake. A row
// that an app's transaction holds is skipped, and tried again later. Other locks, such as that of a foreign key's
// user, are waited for only briefly. On a table with triggers, writes share nothing.

/** What the writes need of the store. */
interface Table {
  readonly query: (text: string, ...values: unknown[]) => Promise<QueryResult>
  readonly isPlain: () => boolean
  readonly batching: Batching
  readonly exists: (id: string) => Promise<boolean>
}

const LONGEST_WAIT = 30_000
const LOCK_TIMED_OUT = '55P03'

/**
 * Starts each write's statement. `$1` is the table's name, and `$2` the list of ids. It shortens the wait for locks
 * until the end of the statement. An app's trigger that is slow for one row would hold up the rest, so on a table with
 * triggers `may_write` is empty for several sessions, and the statement writes nothing.
 */
const PRELUDE = `may_write AS MATERIALIZED (
  SELECT set_config('lock_timeout', '25ms', true)
  WHERE cardinality($2::text[]) = 1 OR NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = to_regclass($1) AND NOT tgisinternal)
)`
const MAY_WRITE = 'EXISTS (SELECT FROM may_write)'

/** A statement for several sessions wrote nothing, because the table has triggers. */
class HasTriggers extends Error {}

/**
 * Makes a write that shares its statement with others, and that fails or waits without them. One row can fail a whole
 * statement, so the writes of a failed one are sent again apart. `ownerOf` says which writes may wait for the same lock.
 */
function sharedWrite<Input, Output>(
  { isPlain, batching }: Table,
  ownerOf: (input: Input) => string,
  send: (inputs: Input[]) => Promise<(Output | typeof LOCKED)[]>,
): (input: Input) => Promise<Output> {
  const together = batched(send, batching)
  // However many writes wait for one user's lock, they take one connection for one short wait.
  const byOwner = batched(send, batching, ownerOf)
  const alone = async (input: Input) => (await send([input]))[0] as Output | typeof LOCKED
  // Those that wait a second time queue for one connection.
  const lane = new KeyedQueue()
  let hasTriggers = false

  return async input => {
    const deadline = performance.now() + LONGEST_WAIT
    const inLane = () => lane.run('', () => (performance.now() < deadline ? alone(input) : LOCKED))
    let sendOne = hasTriggers ? alone : together
    const attempt = () =>
      sendOne(input).catch((error: unknown): typeof LOCKED => {
        if (error instanceof HasTriggers) [hasTriggers, sendOne] = [true, alone]
        else if (!isRefusal(error)) throw error
        else if (error.code === LOCK_TIMED_OUT) sendOne = sendOne === together ? byOwner : inLane
        else if (sendOne === together || sendOne === byOwner) sendOne = alone
        else throw error
        return LOCKED
      })
    const outcome = await attempt()
    // Behind a wrapper we can only call `pool.query`, which closes its connection at each lock timeout. So tries are rare.
    const longestPause = isPlain() ? undefined : 1000
    return outcome === LOCKED ? retryWhileLocked(attempt, LONGEST_WAIT, "The session's row", longestPause) : outcome
  }
}

const ownerOf = ({ user, id }: SessionRecord): string => user ?? id

/** Turns rows of values into one list for each column, as `unnest` takes them. */
const byColumn = (rows: unknown[][]): unknown[][] => (rows[0] ?? []).map((_, column) => rows.map(row => row[column]))

/** Makes the three methods of the store that write. */
export function postgresWrites(db: Table, table: string): Pick<SessionStore, 'create' | 'save' | 'destroy'> {
  /** Runs the parts of a statement. The last, `outcome`, has rows that say what became of some writes. */
  async function write<Row>(parts: string, values: unknown[][]): Promise<Row[]> {
    const sql = `WITH ${PRELUDE}, ${parts} SELECT (SELECT coalesce(json_agg(outcome), '[]') FROM outcome)::text AS rows FROM may_write`
    const [answer] = (await db.query(sql, table, ...values)).rows as { rows: string }[]
    if (answer === undefined) throw new HasTriggers()
    return JSON.parse(answer.rows) as Row[]
  }

  // It returns the ids of the rows that were skipped.
  const createSql = `
    made AS (
      INSERT INTO ${table} (id, version, user_id, expires_at, record)
      SELECT * FROM unnest($2::text[], $3::bigint[], $4::text[], $5::bigint[], $6::text[]) WHERE ${MAY_WRITE}
      RETURNING id
    ), outcome AS (SELECT id FROM unnest($2::text[]) AS id WHERE id NOT IN (SELECT id FROM made))`

  // Of several writes to one row, an UPDATE applies just one, and RETURNING says which. The last part finds the writes
  // whose row has the expected version but could not be locked. A write that is in neither list met a conflict.
  const saveSql = `
    w AS (
      SELECT * FROM unnest($2::text[], $3::bigint[], $4::text[], $5::bigint[], $6::text[], $7::bigint[])
      WITH ORDINALITY AS w (id, version, user_id, expires_at, record, expected, position)
    ), free AS MATERIALIZED (
      SELECT id FROM ${table} WHERE id = ANY($2) AND ${MAY_WRITE} FOR NO KEY UPDATE SKIP LOCKED
    ), saved AS (
      UPDATE ${table} AS stored
      SET version = w.version, user_id = w.user_id, expires_at = w.expires_at, record = w.record FROM w
      WHERE stored.id = ANY(ARRAY(SELECT id FROM free)) AND stored.id = w.id AND stored.version = w.expected
      RETURNING w.position
    ), outcome AS (
      SELECT position, true AS saved FROM saved
      UNION ALL
      SELECT position, false FROM w
      WHERE id NOT IN (SELECT id FROM free) AND expected = (SELECT version FROM ${table} AS stored WHERE stored.id = w.id)
    )`

  // It returns the rows that exist and were not deleted: those that could not be locked, and those that were skipped.
  const destroySql = `
    free AS MATERIALIZED (SELECT id FROM ${table} WHERE id = ANY($2) AND ${MAY_WRITE} FOR UPDATE SKIP LOCKED),
    gone AS (DELETE FROM ${table} WHERE id = ANY(ARRAY(SELECT id FROM free)) RETURNING id),
    outcome AS (
      SELECT id, id NOT IN (SELECT id FROM free) AS locked FROM ${table} WHERE id = ANY($2) AND id NOT IN (SELECT id FROM gone)
    )`

  const save = sharedWrite<[SessionRecord, number], boolean>(
    db,
    ([record]) => ownerOf(record),
    async writes => {
      const values = byColumn(writes.map(([record, expected]) => [...toColumns(record), expected]))
      const outcomes = writes.map((): boolean | typeof LOCKED => false)
      for (const { position, saved } of await write<{ position: number; saved: boolean }>(saveSql, values))
        outcomes[position - 1] = saved || LOCKED
      return outcomes
    },
  )

  const create = sharedWrite(db, ownerOf, async (records: SessionRecord[]) => {
    const missing = new Set(
      (await write<{ id: string }>(createSql, byColumn(records.map(toColumns)))).map(row => row.id),
    )
    return records.map(({ id }) => !missing.has(id))
  })

  const destroy = sharedWrite<string, boolean>(
    db,
    id => id,
    async ids => {
      const left = new Map((await write<{ id: string; locked: boolean }>(destroySql, [ids])).map(row => [row.id, row]))
      return ids.map(id => (left.get(id)?.locked ? LOCKED : !left.has(id)))
    },
  )

  // A trigger that skips a row may have done the work in its own way, as for a partition. So the table is asked.
  return {
    save: (record, expectedVersion) => save([record, expectedVersion]),
    async create(record) {
      if (!(await create(record)) && !(await db.exists(record.id))) throw skipped('INSERT')
    },
    async destroy(id) {
      if (!(await destroy(id)) && (await db.exists(id))) throw skipped('DELETE')
    },
  }
}
