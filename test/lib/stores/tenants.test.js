import { AsyncLocalStorage } from 'node:async_hooks'
import { postgresSchema, postgresStore } from 'fastify-auth-suite/stores/postgres'
import { redisStore } from 'fastify-auth-suite/stores/redis'
import { Redis } from 'ioredis'
import { Redis as OlderRedis } from 'ioredis5'
import { Redis as Valkey } from 'iovalkey'
import pg from 'pg'
import t from 'tap'
import { cookieOf, sessionApp } from '../../support/app.js'
import { open } from '../../support/clients.js'
import { needs } from '../../support/needs.js'
import { initdb, redisServer, startPostgres, startRedis } from '../../support/servers.js'
import { conforms } from '../../support/store-checks.js'

const storage = new AsyncLocalStorage()
const tenant = () => storage.getStore() ?? 'a'
const HOSTS = ['a', 'b']

/** Two tenants log in, read and log out, always in one turn of the event loop. Neither may open the other's cookie. */
async function keepsApart(t, store) {
  const { app, run } = await sessionApp(t, {
    store,
    storeTimeout: '20s',
    before: app => app.addHook('onRequest', (request, _reply, done) => storage.run(request.hostname, done)),
  })
  const atBoth = (cookies, action) =>
    Promise.all(HOSTS.map((host, n) => run(cookies[n], action, { headers: { host } })))
  const cookies = (await atBoth([], ({ session }) => session.login({ username: 'member' }))).map(cookieOf)
  const statuses = async () => {
    const asked = cookies.flatMap(cookie => HOSTS.map(host => app.inject({ url: '/me', headers: { cookie, host } })))
    return (await Promise.all(asked)).map(response => response.statusCode)
  }
  t.strictSame(await statuses(), [200, 401, 401, 200])
  await atBoth(cookies, ({ session }) => session.destroy())
  t.strictSame(await statuses(), [401, 401, 401, 401])
}

/** Loads two sessions in one turn of the event loop, each in a context of its own. */
const loadInTwoContexts = store => Promise.all(HOSTS.map(host => storage.run(host, () => store.load(host))))

t.test('Redis', needs({ redisServer }), async t => {
  const { url, cli } = await startRedis(t, [])
  const clientsOf = async (t, driver) => ({
    a: (await open(t, driver, `${url}/1`)).client,
    b: (await open(t, driver, `${url}/2`)).client,
  })

  for (const [driver, Client] of Object.entries({ ioredis: Redis, 'ioredis 5.4': OlderRedis, iovalkey: Valkey })) {
    t.test(`a subclass of ${driver} that picks the tenant in sendCommand keeps tenants apart`, async t => {
      const clients = await clientsOf(t, driver)
      class ByTenant extends Client {
        sendCommand(...args) {
          return clients[tenant()].sendCommand(...args)
        }
      }
      await keepsApart(t, redisStore({ client: new (class extends ByTenant {})(url, { lazyConnect: true }) }))
    })
  }

  t.test('so does a sendCommand that is assigned to a client after the store was made', async t => {
    const [clients, { client, store }] = [await clientsOf(t, 'ioredis'), await open(t, 'ioredis', url)]
    client.sendCommand = (...args) => clients[tenant()].sendCommand(...args)
    await keepsApart(t, store)
  })

  t.test(
    "so does a sendCommand on the prototype of a node-redis client, where that library's commands look",
    async t => {
      const [clients, { client }] = [await clientsOf(t, 'node-redis'), await open(t, 'node-redis', url)]
      Object.getPrototypeOf(client).sendCommand = (...args) => clients[tenant()].sendCommand(...args)
      await keepsApart(t, redisStore({ client }))
    },
  )

  t.test("with batch: false, so does a patch of the library's own class", async t => {
    const clients = await clientsOf(t, 'ioredis')
    const client = new Redis(url, { lazyConnect: true })
    const { sendCommand } = Redis.prototype
    t.capture(Redis.prototype, 'sendCommand', function (...args) {
      return sendCommand.apply(this === client ? clients[tenant()] : this, args)
    })
    await keepsApart(t, redisStore({ client, batch: false }))
    await conforms(t, redisStore({ client, batch: false }))
  })

  t.test("a library's own client shares one command between contexts, unless batch is false", async t => {
    for (const driver of ['ioredis', 'ioredis 5.4', 'iovalkey', 'node-redis', 'node-redis 4']) {
      const { client } = await open(t, driver, url)
      for (const batch of [undefined, false]) {
        cli('config', 'resetstat')
        await loadInTwoContexts(redisStore({ client, batch }))
        t.match(cli('info', 'commandstats'), `cmdstat_mget:calls=${batch === false ? 2 : 1},`, driver)
      }
    }
  })
})

t.test('PostgreSQL', needs({ initdb }), async t => {
  const { url } = await startPostgres(t)
  function poolOf(t, options) {
    const pool = new pg.Pool({ connectionString: url, ...options }).on('error', () => {})
    t.teardown(() => pool.end())
    return pool
  }
  const admin = poolOf(t)
  for (const name of HOSTS)
    await admin.query(`CREATE SCHEMA ${name}; ${postgresSchema({ table: `${name}.auth_sessions` })}`)

  const { query } = pg.Client.prototype
  async function queryAsTenant(...args) {
    await query.call(this, `SET search_path TO ${tenant()}`)
    return query.apply(this, args)
  }
  class ByTenant extends pg.Client {}
  ByTenant.prototype.query = queryAsTenant
  const patch = client => void (client.query = queryAsTenant)

  for (const [how, makePool] of Object.entries({
    'its option Client': t => poolOf(t, { Client: ByTenant }),
    'its property Client': t => Object.assign(poolOf(t), { Client: ByTenant }),
    'its connect listener': t => poolOf(t).on('connect', patch),
    'its option onConnect': t => poolOf(t, { onConnect: patch }),
    'its option verify': t => poolOf(t, { verify: (client, done) => done(patch(client)) }),
  })) {
    t.test(`a pool that picks the tenant through ${how} keeps tenants apart`, t =>
      keepsApart(t, postgresStore({ pool: makePool(t), createTable: false })),
    )
  }

  t.test('so does an acquire listener that is added after the store was made', async t => {
    const pool = poolOf(t)
    const store = postgresStore({ pool, createTable: false })
    pool.on('acquire', client => void client.query(`SET search_path TO ${tenant()}`))
    await keepsApart(t, store)
  })

  t.test("with batch: false, so does a patch of pg's own class", async t => {
    t.capture(pg.Client.prototype, 'query', queryAsTenant)
    const store = postgresStore({ pool: poolOf(t), createTable: false, batch: false })
    await keepsApart(t, store)
    await conforms(t, store)
  })

  t.test("pg's own pool shares one query between contexts, unless batch is false", async t => {
    for (const batch of [undefined, false]) {
      let queries = 0
      const pool = poolOf(t).on('release', () => queries++)
      await loadInTwoContexts(postgresStore({ pool, table: 'a.auth_sessions', createTable: false, batch }))
      t.equal(queries, batch === false ? 2 : 1)
    }
  })
})

t.test('batch must be true or false', async t => {
  const refusal = { code: 'AUTH_INVALID_OPTION', message: /"batch" must be true or false/ }
  t.throws(() => redisStore({ client: { evalsha() {} }, batch: 'false' }), refusal)
  t.throws(() => postgresStore({ pool: { query() {} }, batch: 0 }), refusal)
})
