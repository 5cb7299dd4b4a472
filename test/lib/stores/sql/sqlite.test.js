import { isBuiltin } from 'node:module'
import { join } from 'node:path'
import { session } from 'fastify-auth-suite'
import { sqliteStore } from 'fastify-auth-suite/stores/sqlite'
import AsyncDatabase from 'libsql/promise'
import t from 'tap'
import { MINUTE, refusesToBoot, sessionApp } from '../../../support/app.js'
import { open } from '../../../support/clients.js'
import { scratchFolder } from '../../../support/processes.js'
import { conforms, fixture, opensSample, revokesMany } from '../../../support/store-checks.js'

const DRIVERS = {
  libsql: {},
  'node:sqlite': { skip: !isBuiltin('node:sqlite') && 'this version of Node has no node:sqlite' },
  'better-sqlite3': {
    skip: !process.env.BETTER_SQLITE3 && "set BETTER_SQLITE3 to the path of better-sqlite3's lib/index.js",
  },
}

for (const [driver, options] of Object.entries(DRIVERS)) {
  t.test(driver, options, async t => {
    t.test('the store conforms, under any table name', async t => {
      const { client } = await open(t, driver, ':memory:')
      await conforms(t, sqliteStore({ database: client, table: 'odd "name"; --' }))
    })

    t.test('a session of format 1 opens', async t => {
      const { client, store } = await open(t, driver, ':memory:')
      client.exec(fixture('sqlite.sql'))
      await opensSample(t, store, 'sqlite')
    })

    t.test('a call that met a lock leaves no lock behind, and holds back no later write', async t => {
      const file = join(scratchFolder(t), 'sessions.db')
      const [{ store }, other] = [await open(t, driver, file), await open(t, driver, file)]
      const record = JSON.parse(fixture('simple.json'))
      await Promise.all([store.prepare(), other.store.prepare()])
      for (const blocked of [() => store.destroy('any'), () => store.listByUser('any')]) {
        await blocked()
        other.client.exec('BEGIN EXCLUSIVE')
        const waiting = blocked()
        other.client.exec('COMMIT')
        store.create(record)
        t.equal(other.client.prepare('DELETE FROM auth_sessions').run().changes, 1)
        await waiting
      }
    })

    t.test("a write is refused inside the app's own transaction, which could undo it", async t => {
      const { client, store } = await open(t, driver, ':memory:')
      await store.prepare()
      client.exec('BEGIN')
      t.throws(() => store.destroy('any'), /within a transaction/)
      t.doesNotThrow(() => client.exec('COMMIT'))
    })

    for (const mode of ['DELETE', 'WAL']) {
      t.test(`a write waits for another handle's lock without blocking, in ${mode} mode`, async t => {
        const file = join(scratchFolder(t), 'sessions.db')
        const [mine, other] = [await open(t, driver, file), await open(t, driver, file)]
        mine.client.exec(`PRAGMA journal_mode = ${mode}; PRAGMA busy_timeout = 60000`)
        const { app, start, hold, read } = await sessionApp(t, { store: mine.store })
        const cookie = await start({ count: 0 })
        const finish = await hold(cookie, request => request.session.update(data => ++data.count))
        other.client.exec('BEGIN EXCLUSIVE')
        setTimeout(() => other.client.exec('COMMIT'), 50)
        t.equal((await finish()).body, '1')
        t.strictSame(await read(cookie), { count: 1 })
        t.equal((await other.store.load(cookie.slice(4, 26))).version, 2, 'and is committed')
        await app.close()
        t.doesNotThrow(() => mine.client.exec('SELECT 1'), 'the handle stays open')
      })
    }
  })
}

t.test('a damaged row is no session, and a sweep goes on past one batch', async t => {
  const { client, store } = await open(t, 'libsql', ':memory:')
  const { app, start, read, now } = await sessionApp(t, { store })
  const cookie = await start({ username: 'member' })
  client.exec('UPDATE auth_sessions SET record = substr(record, 1, 40)')
  t.strictSame(await read(cookie), {})
  t.match(app.logs, [/unreadable/])
  client.exec(
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2500) INSERT INTO auth_sessions SELECT i, 1, NULL, i, '' FROM n",
  )
  now.advance(30 * MINUTE)
  await app.sessions.clearExpired()
  t.strictSame(client.prepare('SELECT id FROM auth_sessions').all(), [])
  t.throws(() => sqliteStore(client), /such as { database, table }/)
  t.throws(() => sqliteStore({ database: 'sessions.db' }), /"database" must be an open SQLite database/)
})

t.test('revokeAll is bounded on SQLite', async t => revokesMany(t, (await open(t, 'libsql', ':memory:')).store, 5000))

t.test('an asynchronous SQLite driver is refused at boot', async t => {
  const options = database => ({ identify: false, cookie: { name: 'sid' }, store: sqliteStore({ database }) })
  await refusesToBoot(t, session, options(new AsyncDatabase(':memory:')), /asynchronous driver.*better-sqlite3/)
  // The shape of the sqlite3 package, whose methods take callbacks and give their object back.
  const statement = { all: () => statement }
  await refusesToBoot(t, session, options({ exec() {}, prepare: () => statement }), /asynchronous driver/)
})

t.test('a logout or a login that a trigger ignores is a 503, and not confirmed', async t => {
  const { client, store } = await open(t, 'libsql', ':memory:')
  const { start, run } = await sessionApp(t, { store })
  const cookie = await start({ username: 'member' })
  for (const event of ['DELETE', 'INSERT'])
    client.exec(`CREATE TRIGGER no_${event} BEFORE ${event} ON auth_sessions BEGIN SELECT RAISE(IGNORE); END`)
  t.equal((await run(cookie, ({ session }) => session.destroy())).statusCode, 503)
  t.equal((await run('', ({ session }) => session.login({ username: 'other' }))).statusCode, 503)
})
