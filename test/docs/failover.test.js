import { createPool } from 'mysql2/promise'
import t from 'tap'
import { cookieOf, createApp, loggedIn, sessionApp, until } from '../support/app.js'
import { connect } from '../support/clients.js'
import { runBlock } from '../support/markdown.js'
import { needs } from '../support/needs.js'
import { startProxy } from '../support/proxy.js'
import { initdb, mariadbd, redisServer, startMariaDb, startPostgres, startRedis } from '../support/servers.js'
import { printedNodeRedis } from './node-redis.js'

const onStore = async (t, store, options) => (await sessionApp(t, { store, ...options })).app
const startPlainRedis = t => startRedis(t, [])

const SET_UPS = {
  ioredis: [
    { redisServer },
    startPlainRedis,
    async (t, REDIS_URL) => {
      const { client, store } = await runBlock('docs/stores.md', 'reconnectOnError', {
        process: { env: { REDIS_URL } },
      })
      t.teardown(() => client.disconnect())
      return onStore(t, store)
    },
  ],
  'node-redis': [
    { redisServer },
    startPlainRedis,
    async (t, REDIS_URL) => {
      return onStore(t, await printedNodeRedis(t, REDIS_URL))
    },
  ],
  pg: [
    { initdb },
    startPostgres,
    async (t, DATABASE_URL) => {
      const app = createApp(t)
      await runBlock('docs/stores.md', 'new Pool(', { app, process: { env: { DATABASE_URL } } })
      return app.get('/me', { preHandler: loggedIn }, () => 'in')
    },
  ],
  mysql2: [
    { mariadbd },
    startMariaDb,
    async (t, url) => {
      const pool = createPool(url)
      t.teardown(() => pool.end().catch(() => {}))
      return onStore(t, (await runBlock('docs/custom-stores.md', 'function mysqlStore')).mysqlStore(pool))
    },
  ],
}

/** Logs in, fills the pool with connections, and makes them all go silent. Returns a function that sends a few requests. */
async function failOver(app, proxy) {
  app.post('/login', ({ session }) => session.login({ username: 'member' }).then(() => 'in'))
  let logins
  // Starting another test's server blocks this process, and may outlast a first login's timeout.
  await until(async () => {
    logins = await Promise.all(Array.from({ length: 12 }, () => app.inject({ method: 'POST', url: '/login' })))
    return logins.every(cookieOf)
  })
  app.logs.length = 0
  proxy.silence()
  const ask = async login => (await app.inject({ url: '/me', headers: { cookie: cookieOf(login) } })).statusCode
  return async () => [...new Set(await Promise.all(logins.map(ask)))].join()
}

t.jobs = 6

for (const [client, [programs, startServer, setUp]] of Object.entries(SET_UPS)) {
  t.test(
    `${client}, set up as the manual prints it, recovers from a failover that sends no reset`,
    needs(programs),
    async t => {
      const proxy = await startProxy(t, (await startServer(t)).url)
      const statuses = await failOver(await setUp(t, proxy.url), proxy)
      t.equal(await statuses(), '503')
      // The requests overlap, so that the client never stops writing to its connection.
      const traffic = setInterval(statuses, 300)
      t.teardown(() => clearInterval(traffic))
      let rounds = 0
      await until(async () => ++rounds > 20 || (await statuses()) === '200')
      t.equal(await statuses(), '200')
    },
  )
}

for (const [driver, [programs, startServer], setting] of [
  ['ioredis', SET_UPS.ioredis, /option socketTimeout/],
  ['node-redis', SET_UPS.ioredis, /Ping it and replace it/],
  ['pg', SET_UPS.pg, /Set query_timeout/],
]) {
  t.test(`when calls through ${driver} keep timing out, the log names the setting`, needs(programs), async t => {
    let opened
    // A pool ends only once the proxy has dropped its silent connections, so this must run after the proxy's teardown.
    t.teardown(() => opened.close())
    const proxy = await startProxy(t, (await startServer(t)).url)
    opened = await connect[driver](proxy.url)
    const app = await onStore(t, opened.store)
    await (
      await failOver(app, proxy)
    )()
    t.notMatch(app.logs[0], setting, 'not after one timeout')
    t.match(app.logs.at(-1), setting)
  })
}
