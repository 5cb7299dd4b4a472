import type { Awaitable } from '../../../types/time.js'
import { isPromise } from '../../async/awaitable.js'
import { errors } from '../../reporting/errors.js'
import { isObject } from '../../options/options.js'
import { LOCKED, retryWhileLocked } from './table.js'

/** What `node:sqlite`, better-sqlite3 and libsql have in common. */
export interface Database {
  exec(sql: string): unknown
  prepare(sql: string): unknown
}

type Value = string | number | null

interface Statement {
  run(...values: Value[]): { changes: number | bigint }
  all(...values: Value[]): unknown[]
}

interface Connection {
  readonly setUp: () => Awaitable<void>
  readonly select: (sql: string, key: string) => Awaitable<unknown[]>
  /** Returns the number of rows changed, once they are committed. */
  readonly change: (sql: string, ...values: Value[]) => Awaitable<number>
}

const LONGEST_WAIT = 5000

function isLocked(error: unknown): boolean {
  return isObject(error) && /database (table |schema )?is locked/.test(String(error.message))
}

/** An asynchronous driver has the same methods, but its results would be read before they are there. */
function refuseAsynchronous(database: Database): void {
  const statement = database.prepare('SELECT 1') as Awaitable<Statement>
  const rows: unknown = isPromise(statement) ? statement : statement.all()
  if (Array.isArray(rows)) return
  if (isPromise(rows)) rows.then(undefined, () => undefined)
  const fix =
    "is of an asynchronous driver. Use node:sqlite, better-sqlite3 or 'libsql', not sqlite3 or 'libsql/promise'"
  throw new errors.InvalidOption('sqliteStore', 'database', fix)
}

/** Runs statements at once if it can, and otherwise waits for the lock without blocking the event loop. */
export function connect(database: Database, schema: string): Connection {
  const statements = new Map<string, Statement>()
  let isSetUp = false
  let unfinished: Statement | undefined

  function setUp(): void {
    if (isSetUp) return
    refuseAsynchronous(database)
    // SQLite's own wait for a lock would stop every request in the process.
    database.exec('PRAGMA busy_timeout = 0')
    database.exec(schema)
    isSetUp = true
  }

  function attempt<Result>(action: () => Result): Result | typeof LOCKED {
    try {
      setUp()
      // Runs to its end a read that met a lock earlier. See `select` below for why.
      unfinished?.all('')
      unfinished = undefined
      return action()
    } catch (error) {
      if (isLocked(error)) return LOCKED
      throw error
    }
  }

  /** An action that met a lock has changed nothing, so it is safe to run again. */
  function patiently<Result>(action: () => Result): Awaitable<Result> {
    const result = attempt(action)
    return result === LOCKED ? retryWhileLocked(() => attempt(action), LONGEST_WAIT, 'The SQLite database') : result
  }

  function prepared(sql: string): Statement {
    const statement = statements.get(sql) ?? (database.prepare(sql) as Statement)
    statements.set(sql, statement)
    return statement
  }

  // libsql leaves a statement open when it meets a lock. An open read then keeps other processes from writing, and
  // an open write keeps all later writes from being committed. So a read is finished before anything else runs, and
  // a write starts only once it has the lock.
  const select = (sql: string, key: string) =>
    patiently(() => {
      unfinished = prepared(sql)
      const rows = unfinished.all(key)
      unfinished = undefined
      return rows
    })

  const change = (sql: string, ...values: Value[]) =>
    patiently(() => {
      database.exec('BEGIN IMMEDIATE')
      try {
        const { changes } = prepared(sql).run(...values)
        database.exec('COMMIT')
        return Number(changes)
      } catch (error) {
        rollBack()
        throw error
      }
    })

  function rollBack(): void {
    try {
      database.exec('ROLLBACK')
    } catch {
      // After some failures, such as a full disk, SQLite has rolled back already.
    }
  }

  return { setUp: () => patiently(setUp), select, change }
}
