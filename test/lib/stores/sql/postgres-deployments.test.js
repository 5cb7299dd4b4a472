import fastifyPostgres from '@fastify/postgres'
import { session } from 'fastify-auth-suite'
import { postgresStore } from 'fastify-auth-suite/stores/postgres'
import pg from 'pg'
import t from 'tap'
import { cookieOf, createApp, latch, loggedIn, sessionApp, until } from '../../../support/app.js'
import { open } from '../../../support/clients.js'
import { runBlock } from '../../../support/markdown.js'
import { needs } from '../../../support/needs.js'
import { initdb, startPostgres } from '../../../support/servers.js'
import { revokesMany } from '../../../support/store-checks.js'

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)))
const statuses = responses => responses.map(response => response.statusCode)
const write = request => void (request.auth.count = Math.random())
const login = username => request => request.session.login({ username })

t.test('PostgreSQL', needs({ initdb }), async t => {
  const { url } = await startPostgres(t)
  const { client: admin } = await open(t, 'pg', url)
  async function site(t, table, options) {
    const pool = new pg.Pool({ connectionString: url, max: 2 })
    t.teardown(() => pool.end())
    return sessionApp(t, { store: postgresStore({ pool, table }), storeTimeout: '20s', ...options })
  }
  /** Runs SQL in a transaction that stays open. Gives the function that rolls it back. */
  async function holding(sql) {
    const connection = await admin.connect()
    await connection.query(`BEGIN; ${sql}`)
    return () => connection.query('ROLLBACK').then(() => connection.release())
  }

  t.test("a row that an app's transaction holds delays its own session alone, and takes no connection", async t => {
    const { start, run, read } = await site(t, 'locked')
    const cookies = await times(12, n => start({ username: n < 2 ? 'held' : 'free' }))
    const rollBack = await holding("DELETE FROM locked WHERE user_id = 'held'")
    const stuck = Promise.all([
      times(20, () => run(cookies[0], write)),
      run(cookies[1], ({ session }) => session.destroy()),
    ])
    for (let round = 0; round < 3; round++)
      t.strictSame(statuses(await times(10, n => run(cookies[n + 2], write))), Array(10).fill(200))
    await rollBack()
    t.strictSame(statuses((await stuck).flat()), Array(21).fill(200))
    t.strictSame([Object.keys(await read(cookies[0])), await read(cookies[1])], [['username', 'count'], {}])
  })

  t.test("one session's timeouts neither trip the breaker for the others nor stop a revokeAll", async t => {
    const { app, start, run, hold } = await site(t, 'tripped', { storeTimeout: '1s' })
    const cookies = await times(11, () => start({ username: 'member' }))
    const rollBack = await holding(`DELETE FROM tripped WHERE id = '${cookies[0].slice(4, 26)}'`)
    const held = await times(120, () => hold(cookies[0], write))
    t.strictSame(statuses(await Promise.all(held.map(finish => finish()))), Array(120).fill(503))
    t.strictSame(statuses(await times(10, n => run(cookies[n + 1], write))), Array(10).fill(200))
    await t.rejects(app.sessions.revokeAll('member'), { code: 'AUTH_UNAVAILABLE' })
    t.equal((await app.sessions.list('member')).length, 1)
    await rollBack()
  })

  t.test('a write that a foreign key refuses, or makes wait, fails or waits alone', async t => {
    const { start, run } = await site(t, 'keyed')
    await admin.query(`CREATE TABLE users (id text PRIMARY KEY); INSERT INTO users VALUES ('known'), ('held');
      ALTER TABLE keyed ADD FOREIGN KEY (user_id) REFERENCES users`)
    for (const cookies of [Array(12).fill(undefined), await times(12, () => start({ visitor: true }))]) {
      const rollBack = await holding("SELECT FROM users WHERE id = 'held' FOR UPDATE")
      const all = cookies.map((cookie, n) =>
        run(cookie, login(n < 3 ? 'held' : n === 3 ? 'unknown' : 'known')).then(r => r),
      )
      t.strictSame(statuses(await Promise.all(all.slice(3))), [503, ...Array(8).fill(200)])
      await rollBack()
      t.strictSame(statuses(await Promise.all(all.slice(0, 3))), [200, 200, 200])
    }
    t.equal((await admin.query('SHOW lock_timeout')).rows[0].lock_timeout, '0')
  })

  t.test("many writes that wait for one user's lock cost the others only a few statements", async t => {
    const pool = new pg.Pool({ connectionString: url, max: 2 })
    t.teardown(() => pool.end())
    const store = postgresStore({ pool, table: 'crowd' })
    const { run } = await sessionApp(t, { store, storeTimeout: '20s' })
    await admin.query(`CREATE TABLE people (id text PRIMARY KEY); INSERT INTO people VALUES ('free'), ('held');
      ALTER TABLE crowd ADD FOREIGN KEY (user_id) REFERENCES people`)
    const rollBack = await holding("SELECT FROM people WHERE id = 'held' FOR UPDATE")
    const queries = t.capture(pool, 'query', pool.query)
    const all = Array.from({ length: 100 }, (_, n) =>
      run(undefined, login(n % 10 === 3 ? 'free' : 'held')).then(r => r),
    )
    t.strictSame(statuses(await Promise.all(all.filter((_, n) => n % 10 === 3))), Array(10).fill(200))
    const count = queries().length
    t.ok(count < 30, `${count} statements`)
    await rollBack()
    t.strictSame(statuses(await Promise.all(all)), Array(100).fill(200))
  })

  t.test('a write that a trigger refuses fails alone, whatever code it raises', async t => {
    const { run } = await site(t, 'raised')
    await admin.query(`CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN RAISE USING ERRCODE = NEW.user_id; END';
      CREATE TRIGGER refuse BEFORE INSERT ON raised FOR EACH ROW WHEN (NEW.user_id <> 'member') EXECUTE FUNCTION refuse()`)
    for (const code of ['P0001', '28000', '53400', '25006'])
      t.strictSame(
        statuses(await times(4, n => run(undefined, login(n === 0 ? code : 'member')))),
        [503, 200, 200, 200],
      )
  })

  t.test("a write that a check refuses with a code of the app's own fails alone", async t => {
    const { run } = await site(t, 'checked')
    await admin.query(`CREATE FUNCTION vet(name text) RETURNS boolean LANGUAGE plpgsql
        AS 'BEGIN IF name <> ''member'' THEN RAISE USING ERRCODE = name; END IF; RETURN true; END';
      ALTER TABLE checked ADD CHECK (vet(user_id))`)
    for (const code of ['U0001', 'P0001', '28000'])
      t.strictSame(
        statuses(await times(4, n => run(undefined, login(n === 0 ? code : 'member')))),
        [503, 200, 200, 200],
      )
  })

  t.test('a trigger that is slow for one write holds up no other', async t => {
    await admin.query(
      "CREATE FUNCTION nap() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(60); RETURN NEW; END'",
    )
    const wake = async () =>
      (await admin.query("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'")).rowCount
    const { start, run } = await site(t, "it's slow")
    const [visitors, members] = [
      await times(8, () => start({ visitor: true })),
      await times(8, n => start({ username: n ? 'quick' : 'slow' })),
    ]
    await admin.query(`
      CREATE TRIGGER nap BEFORE INSERT OR UPDATE ON "it's slow" FOR EACH ROW WHEN (NEW.user_id = 'slow') EXECUTE FUNCTION nap();
      CREATE TRIGGER doze AFTER DELETE ON "it's slow" FOR EACH ROW WHEN (OLD.user_id = 'slow') EXECUTE FUNCTION nap()`)
    const logIn = n => login(n ? 'quick' : 'slow')
    for (const send of [
      n => run(undefined, logIn(n)),
      n => run(visitors[n], logIn(n)),
      n => run(members[n], ({ session }) => session.destroy()),
    ]) {
      const [slow, ...others] = Array.from({ length: 8 }, (_, n) => send(n).then(r => r))
      t.strictSame(statuses(await Promise.all(others)), Array(7).fill(200))
      await until(wake)
      t.equal((await slow).statusCode, 503)
    }
  })

  t.test('revokeAll is bounded', async t => revokesMany(t, (await open(t, 'pg', url)).store))

  t.test('app.pg survives a lost connection', async t => {
    const app = createApp(t)
    await app.register(fastifyPostgres, { connectionString: url, application_name: 'lost' })
    await app.register(session, {
      identify: data => data.username,
      store: postgresStore({ pool: app.pg }),
      cookie: { name: 'sid' },
    })
    app.get('/login', login('member'))
    app.get('/me', { preHandler: loggedIn }, () => 'in')
    const cookie = cookieOf(await app.inject('/login'))
    await admin.query("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'lost'")
    await until(() => app.pg.pool.totalCount === 0)
    t.strictSame([(await app.inject({ url: '/me', headers: { cookie } })).body, app.logs], ['in', []])
  })

  t.test('a pg.Client gets a warning at boot', async t => {
    const client = new pg.Client(url)
    await client.connect()
    t.teardown(() => client.end())
    t.match((await sessionApp(t, { store: postgresStore({ pool: client }) })).app.logs, [/never reconnects.*pg.Pool/])
  })

  t.test('transact routes starve a shared pool, the log says so, and the recipe does not', async t => {
    async function burst(app) {
      const gate = latch()
      let arrived = 0
      app.get('/', { pg: { transact: true } }, async request => {
        if (++arrived === 10) gate.open()
        await gate.wait()
        return (request.auth.seen = 'yes')
      })
      return statuses(await times(10, () => app.inject('/')))
    }
    const shared = createApp(t)
    await shared.register(fastifyPostgres, { connectionString: url })
    await shared.register(session, {
      identify: false,
      store: postgresStore({ pool: shared.pg }),
      cookie: { name: 'sid' },
      storeTimeout: '300ms',
    })
    t.ok((await burst(shared)).includes(503))
    t.match(shared.logs.join(), /no answer within.*transact.*a pool of its own/)

    const app = createApp(t)
    await app.register(fastifyPostgres, { connectionString: url })
    // No store listens on this pool, and the server may stop before the pool's connections have closed.
    app.pg.pool.on('error', () => {})
    await runBlock('docs/stores.md', 'new Pool(', { app, process: { env: { DATABASE_URL: url } } })
    t.strictSame(await burst(app), Array(10).fill(200))
  })
})
