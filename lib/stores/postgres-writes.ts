import type { SessionRecord, SessionStore } from '../../types/store.js'
import { KeyedQueue } from '../keyed-queue.js'
import { isObject } from '../options.js'
import { batched } from './batch.js'
import { LOCKED, retryWhileLocked, toColumns } from './sql.js'

// The writes of one turn of the event loop share a statement, so no statement may wait for one session's sake. A row
// that an app's transaction holds is skipped, and tried again later. Other locks, such as that of a foreign key's
// user, are waited for only briefly.

export type Query = (text: string, ...values: unknown[]) => Promise<{ rows: unknown[]; rowCount: number | null }>

const LONGEST_WAIT = 30_000
const LOCK_TIMED_OUT = '55P03'
const STATEMENT_TIMED_OUT = '57014'
/** A condition that is always true. Its setting lasts until the end of the statement. */
const IMPATIENT = "(SELECT set_config('lock_timeout', '25ms', true)) IS NOT NULL"

/** Says whether the server rolled the statement back for a reason that may lie in one row, such as a constraint. */
function isRefusal(error: unknown): boolean {
  // These classes of SQLSTATE are about the connection, the transaction, the server's resources, a timeout or a shutdown.
  return isObject(error) && 'severity' in error && !/^(08|25|28|3D|53|57|58|42P01|40003)/.test(String(error.code))
}

/** Makes a write that shares its statement with others, and that waits for a lock without holding them up. */
function sharedWrite<Input, Output>(
  send: (inputs: Input[]) => Promise<(Output | typeof LOCKED)[]>,
): (input: Input) => Promise<Output> {
  const together = batched(send, { isRefusal })
  const alone = async (input: Input) => (await send([input]))[0] as Output | typeof LOCKED
  // A write that has waited for a lock would hold up each batch that it joined. Such writes share one connection.
  const lane = new KeyedQueue()
  const inLane = (input: Input) => lane.run('', () => alone(input))
  return async input => {
    let sendOne = together
    const attempt = () =>
      sendOne(input).catch((error: unknown): typeof LOCKED => {
        const code = isObject(error) ? error.code : undefined
        if (code === LOCK_TIMED_OUT) sendOne = inLane
        // Something in the batch was slow, such as a trigger. Halving would wait out that timeout at every step.
        else if (code === STATEMENT_TIMED_OUT && sendOne === together) sendOne = alone
        else throw error
        return LOCKED
      })
    const outcome = await attempt()
    return outcome === LOCKED ? retryWhileLocked(attempt, LONGEST_WAIT, "The session's row") : outcome
  }
}

/** Turns rows of values into one list for each column, as `unnest` takes them. */
const byColumn = (rows: unknown[][]): unknown[][] => (rows[0] ?? []).map((_, column) => rows.map(row => row[column]))

/** Makes the three methods of the store that write. */
export function postgresWrites(query: Query, table: string): Pick<SessionStore, 'create' | 'save' | 'destroy'> {
  const createSql = `
    INSERT INTO ${table} (id, version, user_id, expires_at, record)
    SELECT * FROM unnest($1::text[], $2::bigint[], $3::text[], $4::bigint[], $5::text[]) WHERE ${IMPATIENT}`

  // Of several writes to one row, an UPDATE applies just one, and RETURNING says which. The last part finds the writes
  // whose row has the expected version but could not be locked. A write that is in neither list met a conflict.
  const saveSql = `
    WITH w AS (
      SELECT * FROM unnest($1::text[], $2::bigint[], $3::text[], $4::bigint[], $5::text[], $6::bigint[])
      WITH ORDINALITY AS w (id, version, user_id, expires_at, record, expected, position)
    ), free AS MATERIALIZED (
      SELECT id FROM ${table} WHERE id = ANY($1) AND ${IMPATIENT} FOR NO KEY UPDATE SKIP LOCKED
    ), saved AS (
      UPDATE ${table} AS stored
      SET version = w.version, user_id = w.user_id, expires_at = w.expires_at, record = w.record FROM w
      WHERE stored.id = ANY(ARRAY(SELECT id FROM free)) AND stored.id = w.id AND stored.version = w.expected
      RETURNING w.position
    )
    SELECT position::int, true AS saved FROM saved
    UNION ALL
    SELECT position::int, false FROM w
    WHERE id NOT IN (SELECT id FROM free) AND expected = (SELECT version FROM ${table} AS stored WHERE stored.id = w.id)`

  // It gives the ids of the rows that exist but could not be locked.
  const destroySql = `
    WITH free AS MATERIALIZED (SELECT id FROM ${table} WHERE id = ANY($1) AND ${IMPATIENT} FOR UPDATE SKIP LOCKED),
    gone AS (DELETE FROM ${table} WHERE id = ANY(ARRAY(SELECT id FROM free)))
    SELECT id FROM ${table} WHERE id = ANY($1) AND id NOT IN (SELECT id FROM free)`

  const save = sharedWrite<[SessionRecord, number], boolean>(async writes => {
    const { rows } = await query(
      saveSql,
      ...byColumn(writes.map(([record, expected]) => [...toColumns(record), expected])),
    )
    const outcomes = writes.map((): boolean | typeof LOCKED => false)
    for (const { position, saved } of rows as { position: number; saved: boolean }[])
      outcomes[position - 1] = saved || LOCKED
    return outcomes
  })

  return {
    save: (record, expectedVersion) => save([record, expectedVersion]),
    create: sharedWrite(async (records: SessionRecord[]) => {
      await query(createSql, ...byColumn(records.map(toColumns)))
      return records.map(() => undefined)
    }),
    destroy: sharedWrite<string, undefined>(async ids => {
      const locked = new Set((await query(destroySql, ids)).rows.map(row => (row as { id: string }).id))
      return ids.map(id => (locked.has(id) ? LOCKED : undefined))
    }),
  }
}
