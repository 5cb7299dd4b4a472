import { execFile } from 'node:child_process'
import { rmSync } from 'node:fs'
import { promisify } from 'node:util'
import { memoryStore, session } from 'fastify-auth-suite'
import { sqliteStore } from 'fastify-auth-suite/stores/sqlite'
import AsyncDatabase from 'libsql/promise'
import { createPool } from 'mysql2/promise'
import t from 'tap'
import { refusesToBoot, sessionApp } from '../../support/app.js'
import { open } from '../../support/clients.js'
import { moduleOf, runBlock } from '../../support/markdown.js'
import { needs } from '../../support/needs.js'
import { plainEnv, scratchFolder } from '../../support/processes.js'
import { mariadbd, startMariaDb } from '../../support/servers.js'
import { conforms, revokesMany } from '../../support/store-checks.js'

t.test('revokeAll is bounded in memory', t => revokesMany(t, memoryStore()))
t.test('revokeAll is bounded on SQLite', async t => revokesMany(t, (await open(t, 'libsql', ':memory:')).store, 5000))

t.test('an asynchronous SQLite driver is refused at boot', async t => {
  const options = database => ({ identify: false, cookie: { name: 'sid' }, store: sqliteStore({ database }) })
  await refusesToBoot(t, session, options(new AsyncDatabase(':memory:')), /asynchronous driver.*better-sqlite3/)
  // The shape of the sqlite3 package, whose methods take callbacks and give their object back.
  const statement = { all: () => statement }
  await refusesToBoot(t, session, options({ exec() {}, prepare: () => statement }), /asynchronous driver/)
})

t.test('two processes can start together on a new SQLite file, by the recipe', async t => {
  const [folder, recipe] = [scratchFolder(t), moduleOf('docs/stores.md', 'journal_mode', ['app'])]
  t.teardown(() => rmSync(recipe))
  // In each of 40 rounds, both wait for the other in a new folder and then run the recipe there.
  const program = `
    import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
    import recipe from ${JSON.stringify(recipe)}
    const [me, other] = process.argv.slice(1)
    for (let round = 0; round < 40; round++) {
      const place = ${JSON.stringify(folder)} + '/' + round
      mkdirSync(place, { recursive: true })
      process.chdir(place)
      writeFileSync(me, '')
      while (!existsSync(other));
      await recipe({ app: { register: (_plugin, { store }) => store.prepare() } })
    }
    console.log('started')`
  const start = (...names) =>
    promisify(execFile)(process.execPath, ['--input-type=module', '-e', program, ...names], {
      env: plainEnv(),
      timeout: 60_000,
    })
  t.match(await Promise.all([start('a', 'b'), start('b', 'a')]), [{ stdout: 'started' }, { stdout: 'started' }])
})

t.test("the docs' MySQL store conforms, and serves an app", needs({ mariadbd }), async t => {
  const pool = createPool((await startMariaDb(t)).url)
  t.teardown(() => pool.end())
  const { mysqlStore } = await runBlock('docs/stores.md', 'function mysqlStore')
  await conforms(t, mysqlStore(pool))
  const { start, run, read } = await sessionApp(t, { store: mysqlStore(pool) })
  const cookie = await start({ count: 0 })
  await Promise.all(
    Array.from({ length: 20 }, () => run(cookie, request => request.session.update(data => ++data.count))),
  )
  t.strictSame(await read(cookie), { count: 20 })
})
