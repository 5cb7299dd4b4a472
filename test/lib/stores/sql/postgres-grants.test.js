import { spawnSync } from 'node:child_process'
import { realpathSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { postgresSchema, postgresStore } from 'fastify-auth-suite/stores/postgres'
import pg from 'pg'
import t from 'tap'
import { sessionApp } from '../../../support/app.js'
import { needs } from '../../../support/needs.js'
import { initdb, startPostgres } from '../../../support/servers.js'

t.test('PostgreSQL', needs({ initdb }), async t => {
  const { url } = await startPostgres(t)
  const pool = new pg.Pool({ connectionString: url }).on('error', () => {})
  t.teardown(() => pool.end())
  await pool.query('CREATE ROLE other; CREATE ROLE backup LOGIN')

  let schemas = 0
  /** Makes a schema in which new tables get these grants. */
  async function schemaWith(...grants) {
    const name = `schema_${++schemas}`
    await pool.query(`CREATE SCHEMA ${name}; GRANT USAGE ON SCHEMA ${name} TO PUBLIC`)
    for (const grant of grants) await pool.query(`ALTER DEFAULT PRIVILEGES IN SCHEMA ${name} GRANT ${grant}`)
    return name
  }

  /** Boots an app and logs in. Returns whether the table has row-level security, and the warnings. */
  async function boot(t, schema, name = 'sessions') {
    const { app, start, read } = await sessionApp(t, { store: postgresStore({ pool, table: `${schema}.${name}` }) })
    t.strictSame(await read(await start({ username: 'member' })), { username: 'member' })
    const sql = 'SELECT relrowsecurity FROM pg_class WHERE relnamespace = $1::regnamespace AND relname = $2'
    return [(await pool.query(sql, [schema, name])).rows[0].relrowsecurity, app.logs.map(line => JSON.parse(line).msg)]
  }

  const pgDump = join(dirname(realpathSync(initdb)), 'pg_dump')
  const dump = (schema, ...more) => spawnSync(pgDump, ['-n', schema, ...more, url.replace('test@', 'backup@')]).status

  t.test('a new table that no other role may read or write stays open, with no warning', async t => {
    for (const grants of [[], ['ALL ON TABLES TO test'], ['REFERENCES ON TABLES TO other']])
      t.strictSame(await boot(t, await schemaWith(...grants)), [false, []])
  })

  t.test('a grant to read only warns, and the backup that uses it still works', async t => {
    const schema = await schemaWith('SELECT ON TABLES TO backup, PUBLIC')
    const [isClosed, [warning, ...more]] = await boot(t, schema)
    t.strictSame([isClosed, more, dump(schema)], [false, [], 0])
    await pool.query(/REVOKE SELECT .*/.exec(warning)[0])
    t.equal(dump(schema), 1, "the warning's statement takes the grants back")
  })

  t.test('any grant to write closes the table, with a warning that names the role', async t => {
    for (const [right, role] of Object.entries({ INSERT: 'other', UPDATE: 'PUBLIC', DELETE: 'other', ALL: 'PUBLIC' })) {
      const [isClosed, warnings] = await boot(t, await schemaWith(`${right} ON TABLES TO ${role}`))
      t.strictSame([isClosed, warnings.length], [true, 1])
      t.match(warnings[0], `because ${role} got a grant to write`)
    }
  })

  t.test("each of the warning's remedies makes pg_dump work again, and a later boot is silent", async t => {
    const schema = await schemaWith('ALL ON TABLES TO other', 'SELECT ON TABLES TO backup')
    const [, [warning]] = await boot(t, schema)
    t.strictSame([dump(schema), dump(schema, /--exclude\S+(?=,)/.exec(warning)[0].replaceAll("'", ''))], [1, 0])
    await pool.query(/ALTER ROLE .*/.exec(warning)[0].replace('your_backup_role', 'backup'))
    t.equal(dump(schema), 0)
    t.strictSame(await boot(t, schema), [true, []])
  })

  t.test('an existing table is left open, whatever its grants', async t => {
    const schema = await schemaWith('ALL ON TABLES TO other')
    await pool.query(postgresSchema({ table: `${schema}.sessions` }))
    t.strictSame(await boot(t, schema), [false, []])
  })

  t.test("a table's name stays a name inside the statement that closes it", async t => {
    const [isClosed] = await boot(t, await schemaWith('ALL ON TABLES TO other'), `It's "$$" \\' $& é`)
    t.equal(isClosed, true)
  })
})
