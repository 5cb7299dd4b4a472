import { AsyncLocalStorage } from 'node:async_hooks'
import { setTimeout } from 'node:timers/promises'
import { session } from 'fastify-auth-suite'
import { postgresSchema, postgresStore } from 'fastify-auth-suite/stores/postgres'
import pg from 'pg'
import pgPromise from 'pg-promise'
import t from 'tap'
import { cookieOf, refusesToBoot, sessionApp } from '../../../support/app.js'
import { needs } from '../../../support/needs.js'
import { initdb, startPostgres } from '../../../support/servers.js'

const login = ({ session }) => session.login({ username: 'member' })
const logout = ({ session }) => session.destroy()

t.test('PostgreSQL', needs({ initdb }), async t => {
  const { url } = await startPostgres(t)
  function poolOf(options, connectionString = url) {
    const pool = new pg.Pool({ connectionString, options }).on('error', () => {})
    t.teardown(() => pool.end())
    return pool
  }
  const admin = poolOf()
  await admin.query(`CREATE ROLE anon; CREATE ROLE app; CREATE SCHEMA hosted; GRANT ALL ON SCHEMA hosted TO anon, app;
    ALTER DEFAULT PRIVILEGES FOR ROLE app, test IN SCHEMA hosted GRANT ALL ON TABLES TO anon, app`)
  const [anon, asApp] = [poolOf('-c role=anon'), poolOf('-c role=app')]

  t.test(
    "a table that the store creates is closed to a host's public role, and an existing one is left alone",
    async t => {
      await admin.query(postgresSchema({ table: 'hosted.existing' }))
      for (const [table, rowCount] of [
        ['hosted.made', 0],
        ['hosted.existing', 1],
      ]) {
        const { start, read } = await sessionApp(t, { store: postgresStore({ pool: asApp, table }) })
        t.strictSame(await read(await start({ username: 'member' })), { username: 'member' })
        t.equal((await anon.query(`UPDATE ${table} SET version = version`)).rowCount, rowCount)
      }
      await t.rejects(anon.query("INSERT INTO hosted.made VALUES ('id', 1, 'admin', 1, '{}')"), /row-level security/)
    },
  )

  t.test('a role that row-level security shuts out cannot boot, until it has a policy', async t => {
    const table = 'hosted.shared'
    const cookie = await (
      await sessionApp(t, { store: postgresStore({ pool: asApp, table }) })
    ).start({ username: 'one' })
    for (const createTable of [true, false]) {
      const store = postgresStore({ pool: anon, table, createTable })
      await refusesToBoot(t, session, { identify: false, cookie: { name: 'sid' }, store }, /CREATE POLICY/)
    }
    await asApp.query(`CREATE POLICY app_only ON ${table} TO anon USING (true) WITH CHECK (true)`)
    const { read } = await sessionApp(t, { store: postgresStore({ pool: anon, table }) })
    t.strictSame(await read(cookie), { username: 'one' })
  })

  t.test('a logout or a login that a trigger or a policy skips is a 503, and not confirmed', async t => {
    await admin.query("CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'")
    for (const [name, sql] of Object.entries({
      triggered: 'CREATE TRIGGER skip BEFORE DELETE OR INSERT ON TABLE_NAME FOR EACH ROW EXECUTE FUNCTION skip()',
      policed: `ALTER TABLE TABLE_NAME ENABLE ROW LEVEL SECURITY; CREATE POLICY reads ON TABLE_NAME FOR SELECT USING (true);
        CREATE POLICY updates ON TABLE_NAME FOR UPDATE USING (true)`,
    })) {
      const table = `hosted.${name}`
      await admin.query(postgresSchema({ table }))
      const { app, start, run } = await sessionApp(t, { store: postgresStore({ pool: asApp, table }) })
      const cookie = await start({ username: 'member' })
      await admin.query(sql.replaceAll('TABLE_NAME', table))
      t.strictSame([(await run(cookie, logout)).statusCode, (await run('', login)).statusCode], [503, 503], name)
      t.match(app.logs[0], /skipped the DELETE/)
      await t.rejects(app.sessions.revokeAll('member'), { code: 'AUTH_UNAVAILABLE' })
    }
  })

  t.test('a trigger that sends new rows to a child table still logs users in', async t => {
    await admin.query(`${postgresSchema({ table: 'parent' })} CREATE TABLE child () INHERITS (parent);
      CREATE FUNCTION divert() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO child VALUES (NEW.*); RETURN NULL; END';
      CREATE TRIGGER divert BEFORE INSERT ON parent FOR EACH ROW EXECUTE FUNCTION divert()`)
    const { run, read } = await sessionApp(t, { store: postgresStore({ pool: admin, table: 'parent' }) })
    t.strictSame(await read(cookieOf(await run('', login))), { username: 'member' })
  })

  t.test("a write that waits for a lock closes none of a pool's connections, and few of a wrapped pool's", async t => {
    await admin.query(`${postgresSchema({ table: 'keyed' })} CREATE TABLE users (name text PRIMARY KEY);
      INSERT INTO users VALUES ('member'); ALTER TABLE keyed ADD FOREIGN KEY (user_id) REFERENCES users`)
    const holder = await admin.connect()
    await holder.query('BEGIN; SELECT FROM users FOR UPDATE')
    const closed = [0, 0]
    const logins = closed.map(async (_, index) => {
      const real = poolOf().on('remove', () => closed[index]++)
      const pool = index === 0 ? real : { query: (...args) => real.query(...args) }
      const { run } = await sessionApp(t, { store: postgresStore({ pool, table: 'keyed' }), storeTimeout: '20s' })
      return (await run('', login)).statusCode
    })
    await setTimeout(2000)
    await holder.query('ROLLBACK').then(() => holder.release())
    t.strictSame([await Promise.all(logins), closed[0]], [[200, 200], 0])
    t.ok(closed[1] <= 8, `${closed[1]} closed`)
  })

  t.test('a write stops waiting for a lock after 30 seconds on the clock, however long each try takes', async t => {
    let [clock, tries] = [0, 0]
    t.capture(performance, 'now', () => (clock += 1000))
    const query = async () => {
      ;[clock, tries] = [clock + 20_000, tries + 1]
      throw Object.assign(new Error('lock timeout'), { code: '55P03' })
    }
    await t.rejects(postgresStore({ pool: { query }, createTable: false }).destroy('id'), /stayed locked for 30000/)
    t.ok(tries <= 3, `${tries} tries`)
  })

  t.test('with createTable: false, an app boots while its database sleeps, but not with a wrong database', async t => {
    await admin.query(postgresSchema({ table: 'cold' }))
    for (const asleep of [() => Promise.reject(new Error('connection timeout')), () => new Promise(() => {})]) {
      let query = asleep
      const store = postgresStore({ pool: { query: (...args) => query(...args) }, table: 'cold', createTable: false })
      const { app, run } = await sessionApp(t, { store, storeTimeout: '500ms' })
      t.match([app.logs[0], (await run('', login)).statusCode], [/could not reach/, 503])
      query = (...args) => admin.query(...args)
      t.equal((await run('', login)).statusCode, 200)
    }
    const store = postgresStore({ pool: poolOf('', `${url}_misspelt`), createTable: false })
    await t.rejects(store.prepare(), /does not exist/)
  })

  t.test("a pool that picks its tenant from the async context never opens one tenant's cookie at another", async t => {
    const tenant = new AsyncLocalStorage()
    const pools = { a: poolOf('-c search_path=a'), b: poolOf('-c search_path=b') }
    for (const name in pools) await pools[name].query(`CREATE SCHEMA ${name}; ${postgresSchema()}`)
    const current = () => pools[tenant.getStore() ?? 'a']
    const query = (...args) => current().query(...args)
    for (const pool of [
      { query },
      { pool: pools.a, query: query.bind(null) },
      Object.assign(poolOf(), { query }),
      new Proxy(poolOf(), { get: (_, key) => (key === 'query' ? query : current()[key]) }),
    ]) {
      const { run, app } = await sessionApp(t, {
        store: postgresStore({ pool, createTable: false }),
        before: app => app.addHook('onRequest', (request, _reply, done) => tenant.run(request.hostname, done)),
      })
      const [a, b] = await Promise.all(
        ['a', 'b'].map(async host => cookieOf(await run('', login, { headers: { host } }))),
      )
      const asked = [
        [a, 'a'],
        [a, 'b'],
        [b, 'a'],
        [b, 'b'],
      ].map(([cookie, host]) => app.inject({ url: '/me', headers: { cookie, host } }))
      t.strictSame(
        (await Promise.all(asked)).map(each => each.statusCode),
        [200, 401, 401, 200],
      )
    }
  })

  t.test("pg-promise's db is refused at boot, naming db.$pool, which works", async t => {
    const db = pgPromise()(url)
    t.teardown(() => db.$pool.end())
    t.throws(() => postgresStore({ pool: db }), { code: 'AUTH_INVALID_OPTION', message: /db\.\$pool/ })
    const store = postgresStore({ pool: { query: db.query } })
    await refusesToBoot(t, session, { identify: false, cookie: { name: 'sid' }, store }, /which has rows/)
    t.equal((await (await sessionApp(t, { store: postgresStore({ pool: db.$pool }) })).run('', login)).statusCode, 200)
  })
})
