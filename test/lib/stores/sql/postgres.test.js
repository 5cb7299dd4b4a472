import { session } from 'fastify-auth-suite'
import { postgresSchema, postgresStore } from 'fastify-auth-suite/stores/postgres'
import { randomBytes } from 'node:crypto'
import t from 'tap'
import { latch, refusesToBoot, sessionApp } from '../../../support/app.js'
import { open } from '../../../support/clients.js'
import { needs } from '../../../support/needs.js'
import { initdb, pgbouncer, startPgBouncer, startPostgres } from '../../../support/servers.js'
import { conforms, fixture, opensSample } from '../../../support/store-checks.js'

const bootTogether = (pool, table) =>
  Promise.all(Array.from({ length: 8 }, () => postgresStore({ pool, table }).prepare()))

t.test('PostgreSQL', needs({ initdb }), async t => {
  const server = await startPostgres(t)
  const { client: pool, store } = await open(t, 'pg', server.url)

  t.test('a session of format 1 opens', async t => {
    await pool.query(fixture('postgres.sql'))
    await opensSample(t, store, 'postgres')
  })

  t.test('the store conforms, under any table name', async t => {
    await pool.query('CREATE SCHEMA "My schema"')
    await conforms(t, postgresStore({ pool, table: 'My schema.odd "name"; $1 --' }))
  })

  t.test('the store conforms through PgBouncer in transaction mode', needs({ pgbouncer }), async t => {
    const { client } = await open(t, 'pg', (await startPgBouncer(t, server)).url)
    await bootTogether(client, 'bounced')
    await conforms(t, postgresStore({ pool: client, table: 'bounced' }))
  })

  t.test('instances that start together make one table, with its indexes', async t => {
    for (let round = 0; round < 5; round++) await bootTogether(pool, `racing${round}`)
    const { rows } = await pool.query("SELECT indexdef FROM pg_indexes WHERE tablename = 'racing4' ORDER BY indexname")
    t.match(
      rows.map(row => row.indexdef),
      [/\(expires_at\)/, /\(id\)/, /\(user_id\)/],
    )
  })

  t.test('the table can be left to a migration', async t => {
    const options = {
      identify: false,
      cookie: { name: 'sid' },
      store: postgresStore({ pool, table: 'migrated', createTable: false }),
    }
    await refusesToBoot(t, session, options, /"migrated" does not exist.*postgresSchema/)
    await pool.query(postgresSchema({ table: 'migrated' }))
    const { app, start, read } = await sessionApp(t, options)
    t.strictSame(await read(await start({ seen: true })), { seen: true })
    await app.close()
    t.equal((await pool.query('SELECT 1')).rowCount, 1, 'and the pool stays open')
  })

  t.test('clear works in batches', async t => {
    await pool.query("INSERT INTO auth_sessions SELECT i, 1, NULL, i, '' FROM generate_series(1, 2501) i")
    const deleted = []
    const counting = {
      query: (...args) =>
        pool.query(...args).then(result => (result.command === 'DELETE' && deleted.push(result.rowCount), result)),
    }
    await postgresStore({ pool: counting }).clear(2500)
    t.strictSame(deleted, [1000, 1000, 500])
  })

  t.test('a long user id is no obstacle', async t => {
    const { app, start } = await sessionApp(t, { store })
    const username = randomBytes(6000).toString('base64')
    await start({ username })
    t.equal((await app.sessions.list(username)).length, 1)
  })

  t.test('loads of one turn share a query, but never join one in flight', async t => {
    const id = (await (await sessionApp(t, { store })).start({ seen: true })).slice(4, 26)
    const gate = latch()
    let loads = 0
    const slow = {
      query: (text, values) =>
        pool
          .query(text, values)
          .then(async result => (text.includes('ANY') && ++loads === 1 && (await gate.wait()), result)),
    }
    const batching = postgresStore({ pool: slow })
    const early = Promise.all([batching.load(id), batching.load('missing'), batching.load(id)])
    await gate.reached
    await store.destroy(id)
    t.equal(await batching.load(id), undefined)
    gate.open()
    t.strictSame([(await early).map(record => record?.id), loads], [[id, undefined, id], 2])
  })

  t.test('batches that cross do not deadlock, and each version is won once', async t => {
    const { start } = await sessionApp(t, { store })
    const ids = await Promise.all(Array.from({ length: 60 }, async () => (await start({ seen: true })).slice(4, 26)))
    const rivals = Array.from({ length: 4 }, () => postgresStore({ pool }))
    for (let version = 1; version <= 15; version++) {
      const records = await Promise.all(ids.map(id => store.load(id)))
      const saves = rivals.flatMap((rival, n) =>
        (n % 2 ? records : records.toReversed()).map(record =>
          rival.save({ ...record, version: version + 1 }, version),
        ),
      )
      t.equal((await Promise.all(saves)).filter(Boolean).length, 60)
    }
  })
})

t.test('bad options fail at once', async t => {
  const pool = { query() {} }
  t.throws(() => postgresStore({ pool: 'postgres://' }), /"pool" must be a pg pool/)
  t.throws(() => postgresStore({ pool, table: 'a.b.c' }), /'name' or 'schema.name'/)
  t.throws(() => postgresStore({ pool, table: 'x'.repeat(51) }), /at most 50 bytes/)
})
