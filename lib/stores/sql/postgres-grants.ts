import type { Warn } from '../../reporting/warn-once.js'
import type { Queryable } from './postgres-pool.js'

// Hosts such as Supabase grant every new table to a public role, and whoever can write this table can become any user.
// Row-level security with no policy shuts out all roles but the owner. It also makes pg_dump fail for a backup role, so
// it is switched on only where it is needed.

/** Returns a string literal that reads the same whatever `standard_conforming_strings` is. */
const literal = (text: string): string => `E'${text.replace(/['\\]/g, '$&$&')}'`

/** The grants on a table to roles other than its owner. `name` is an expression for the table's name. */
const grantsOn = (name: string): string =>
  `pg_class, aclexplode(relacl) WHERE pg_class.oid = to_regclass(${name}) AND grantee <> relowner`

const WRITES = "privilege_type IN ('INSERT', 'UPDATE', 'DELETE')"

/** Returns the statement that closes a new table if another role may write it. Run it in the transaction that makes the table. */
export function closeIfWritable(table: string): string {
  return `DO ${literal(`BEGIN
    IF EXISTS (SELECT FROM ${grantsOn(literal(table))} AND ${WRITES}) THEN
      ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY;
    END IF;
  END`)}`
}

/** Warns if a new table was closed, or if another role may read it. The role 0 stands for everyone. */
export async function warnOfGrants(pool: Queryable, table: string, warn: Warn): Promise<void> {
  const sql = `SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role, ${WRITES} AS writes
    FROM ${grantsOn('$1')} AND (${WRITES} OR privilege_type = 'SELECT') ORDER BY role`
  const grants = (await pool.query(sql, [table])).rows as { role: string; writes: boolean }[]
  const writers = grants.filter(grant => grant.writes)
  const roles = (writers.length > 0 ? writers : grants).map(grant => grant.role).join(', ')
  if (writers.length > 0) {
    warn(
      `postgresStore made ${table}, and switched row-level security on because ${roles} got a grant to write it. ` +
        `pg_dump now fails for a role that does not own the table. Pass it --exclude-table-data='${table}', or run: ` +
        'ALTER ROLE your_backup_role BYPASSRLS',
    )
  } else if (grants.length > 0) {
    warn(
      `postgresStore made ${table}, and ${roles} got a grant to read it, and so every session's data. Unless that is ` +
        `meant, as for backups, use sealedStore or run: REVOKE SELECT ON ${table} FROM ${roles}`,
    )
  }
}
