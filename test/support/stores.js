import { memoryStore, simpleStore } from 'fastify-auth-suite'
import { open } from './clients.js'
import { needs } from './needs.js'
import { initdb, redisServer, startPostgres, startRedis } from './servers.js'

function onMap() {
  const records = new Map()
  return simpleStore({
    load: async id => records.get(id),
    save: async (id, record) => records.set(id, record),
    clear() {},
  })
}

/** Runs `tests` as one subtest for each kind of store. */
export function onEveryStore(t, tests) {
  for (const [name, options, make] of [
    ['memoryStore', {}, () => memoryStore()],
    ['simpleStore', {}, onMap],
    ['SQLite', {}, async t => (await open(t, 'libsql', ':memory:')).store],
    ['Redis', needs({ redisServer }), async t => (await open(t, 'ioredis', (await startRedis(t, [])).url)).store],
    ['PostgreSQL', needs({ initdb }), async t => (await open(t, 'pg', (await startPostgres(t)).url)).store],
  ]) {
    t.test(`on ${name}`, options, async t => tests(t, await make(t)))
  }
}
