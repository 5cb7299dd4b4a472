import { postgresStore } from 'fastify-auth-suite/stores/postgres'
import { redisStore } from 'fastify-auth-suite/stores/redis'
import { sqliteStore } from 'fastify-auth-suite/stores/sqlite'

function onSqlite(database) {
  return { client: database, store: sqliteStore({ database }), close: () => database.close() }
}

const onIoRedis = client => ({ client, store: redisStore({ client }), close: () => client.disconnect() })

async function onNodeRedis(client) {
  const store = redisStore({ client })
  await client.connect()
  return { client, store, close: () => (client.destroy ? client.destroy() : client.disconnect()) }
}

const pipelining = name => async url =>
  onIoRedis(new (await import(name)).Cluster([url], { enableAutoPipelining: true }))

/** By driver: opens a client as an app would, with its default settings, and a store on it. */
export const connect = {
  libsql: async file => onSqlite(new (await import('libsql')).default(file)),
  'node:sqlite': async file => onSqlite(new (await import('node:sqlite')).DatabaseSync(file)),
  'better-sqlite3': async file => onSqlite(new (await import(process.env.BETTER_SQLITE3)).default(file)),
  ioredis: async url => onIoRedis(new (await import('ioredis')).Redis(url)),
  'ioredis cluster': async url => onIoRedis(new (await import('ioredis')).Cluster([url])),
  'node-redis': async url => onNodeRedis((await import('redis')).createClient({ url })),
  'node-redis cluster': async url => onNodeRedis((await import('redis')).createCluster({ rootNodes: [{ url }] })),
  'ioredis 5.4': async url => onIoRedis(new (await import('ioredis5')).Redis(url)),
  iovalkey: async url => onIoRedis(new (await import('iovalkey')).Redis(url)),
  'node-redis 4': async url => onNodeRedis((await import('redis4')).createClient({ url })),
  'node-redis 4 in legacyMode': async url =>
    onNodeRedis((await import('redis4')).createClient({ url, legacyMode: true })),
  'node-redis 4 cluster': async url => onNodeRedis((await import('redis4')).createCluster({ rootNodes: [{ url }] })),
  'ioredis cluster, auto-pipelining': pipelining('ioredis'),
  'ioredis 5.4 cluster, auto-pipelining': pipelining('ioredis5'),
  'iovalkey cluster, auto-pipelining': pipelining('iovalkey'),
  async pg(connectionString) {
    const pool = new (await import('pg')).Pool({ connectionString })
    return { client: pool, store: postgresStore({ pool }), close: () => pool.end() }
  },
}

export async function open(t, driver, location) {
  const opened = await connect[driver](location)
  t.teardown(opened.close)
  return opened
}
