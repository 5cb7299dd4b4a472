import { setImmediate } from 'node:timers/promises'
import type { SessionStore } from '../../../types/store.js'
import type { Awaitable } from '../../../types/time.js'
import { after } from '../../async/awaitable.js'
import { Options } from '../../options/options.js'
import { escapeUser } from '../record/text.js'
import { CLEAR_BATCH, fromRow, quoteName, skipped, tableOf, toColumns } from './table.js'
import { connect, type Database } from './sqlite-connection.js'

/** Options of `sqliteStore`. */
interface SqliteStoreOptions {
  /** An open `node:sqlite`, better-sqlite3 or libsql database, best in WAL mode and used for sessions alone. */
  database: Database
  /** Default `'auth_sessions'`. It is made at boot. */
  table?: string | undefined
}

/**
 * Keeps sessions in a SQLite file, which processes on one machine can share. It sets the handle's `busy_timeout` to 0,
 * and waits for locks without blocking the event loop.
 *
 * @example
 * const store = sqliteStore({ database: new DatabaseSync('sessions.db') })
 */
export function sqliteStore(options: SqliteStoreOptions): SessionStore {
  const read = new Options('sqliteStore', options, ['database', 'table'])
  const database = read.implementing('database', ['exec', 'prepare'], 'an open SQLite database')
  const name = tableOf(read)
  const table = quoteName(name)
  const { setUp, select, change } = connect(
    database,
    `
      CREATE TABLE IF NOT EXISTS ${table} (
        id TEXT PRIMARY KEY, version INTEGER NOT NULL, user_id TEXT, expires_at INTEGER NOT NULL, record TEXT NOT NULL
      );
      CREATE INDEX IF NOT EXISTS ${quoteName(`${name}_expires_at`)} ON ${table} (expires_at);
      CREATE INDEX IF NOT EXISTS ${quoteName(`${name}_user_id`)} ON ${table} (user_id) WHERE user_id IS NOT NULL`,
  )

  const sql = {
    load: `SELECT id, record FROM ${table} WHERE id = ?`,
    list: `SELECT id, record FROM ${table} WHERE user_id = ?`,
    create: `INSERT INTO ${table} (id, version, user_id, expires_at, record) VALUES (?, ?, ?, ?, ?)`,
    save: `UPDATE ${table} SET version = ?, user_id = ?, expires_at = ?, record = ? WHERE id = ? AND version = ?`,
    destroy: `DELETE FROM ${table} WHERE id = ?`,
    clear: `DELETE FROM ${table} WHERE rowid IN (SELECT rowid FROM ${table} WHERE expires_at <= ? LIMIT ${CLEAR_BATCH})`,
  }

  /** A trigger's `RAISE(IGNORE)` skips a row with no error. So if a statement changed nothing, the table is asked. */
  function confirm(changes: number, statement: 'INSERT' | 'DELETE', id: string): Awaitable<void> {
    if (changes > 0) return
    return after(select(sql.load, id), rows => {
      if (rows.length > 0 !== (statement === 'INSERT')) throw skipped(statement)
    })
  }

  return {
    prepare: setUp,
    load: id => after(select(sql.load, id), rows => rows.map(fromRow)[0]),
    listByUser: user => after(select(sql.list, escapeUser(user)), rows => rows.map(fromRow)),
    create: record => after(change(sql.create, ...toColumns(record)), changes => confirm(changes, 'INSERT', record.id)),
    save(record, expectedVersion) {
      const [id, ...columns] = toColumns(record)
      return after(change(sql.save, ...columns, id, expectedVersion), changes => changes === 1)
    },
    destroy: id => after(change(sql.destroy, id), changes => confirm(changes, 'DELETE', id)),
    async clear(now) {
      while ((await change(sql.clear, now)) === CLEAR_BATCH) await setImmediate()
    },
  }
}
