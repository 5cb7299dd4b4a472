import { AsyncLocalStorage } from 'node:async_hooks'
import { setTimeout } from 'node:timers/promises'
import { Redis as Upstash } from '@upstash/redis'
import { redisStore } from 'fastify-auth-suite/stores/redis'
import { createClient } from 'redis'
import t from 'tap'
import { cookieOf, MINUTE, sessionApp, until } from '../../../support/app.js'
import { open } from '../../../support/clients.js'
import { readPage, runBlock } from '../../../support/markdown.js'
import { needs } from '../../../support/needs.js'
import { redisServer, startRedis, startRedisCluster } from '../../../support/servers.js'
import { conforms, revokesMany } from '../../../support/store-checks.js'

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)))
const increment = request => request.session.update(data => ++data.count)

/** Logs in, writes, extends, lists and logs out, for many users at once. */
async function servesMany(t, store) {
  const { app, start, run, read, now } = await sessionApp(t, { store, storeTimeout: '10s' })
  const visitors = await times(40, () => start({ count: 0 }))
  const cookies = await times(40, async n =>
    cookieOf(await run(visitors[n], ({ session }) => session.login({ username: t.name + n }))),
  )
  now.advance(2 * MINUTE)
  t.strictSame(await times(40, async n => (await run(cookies[n], increment)).body), Array(40).fill('1'))
  t.strictSame(await times(40, n => app.sessions.revokeAll(t.name + n)), Array(40).fill(1))
  t.strictSame(await times(40, n => read(cookies[n])), Array(40).fill({}))
}

t.test('a cluster behind one endpoint needs no option', needs({ redisServer }), async t => {
  const { url } = await startRedisCluster(t, 1)
  for (const driver of ['ioredis', 'node-redis']) {
    t.test(driver, async t => {
      const { client } = await open(t, driver, url)
      await Promise.all([servesMany(t, redisStore({ client })), conforms(t, redisStore({ client }))])
      const cookies = await times(
        20,
        (await sessionApp(t, { store: redisStore({ client }) })).start.bind(null, { username: 'a' }),
      )
      const { read } = await sessionApp(t, { store: redisStore({ client }) })
      t.strictSame(
        await Promise.all(cookies.map(cookie => read(cookie))),
        Array(20).fill({ username: 'a' }),
        'even if reads come first',
      )
    })
  }
  t.test('revokeAll is bounded', async t => revokesMany(t, (await open(t, 'ioredis', url)).store, 5000))
})

t.test('older and other clients of a cluster', needs({ redisServer }), async t => {
  const { url, nodes } = await startRedisCluster(t)
  const pipelining = ['ioredis', 'ioredis 5.4', 'iovalkey'].map(name => `${name} cluster, auto-pipelining`)
  for (const driver of ['node-redis 4 cluster', ...pipelining]) {
    for (const node of nodes) node.cli('script', 'flush')
    await t.test(driver, async t => servesMany(t, (await open(t, driver, url)).store))
  }
})

t.test('on one server', needs({ redisServer }), async t => {
  const server = await startRedis(t, [])
  const { client, store } = await open(t, 'ioredis', server.url)
  t.beforeEach(() => client.flushall())

  for (const driver of ['ioredis 5.4', 'iovalkey', 'node-redis 4', 'node-redis 4 in legacyMode']) {
    t.test(driver, async t => servesMany(t, (await open(t, driver, server.url)).store))
  }

  t.test('a wrapper that turns every argument into text still stores whole records', async t => {
    for (const toText of [
      args => args.flat().map(String),
      args => JSON.parse(JSON.stringify(args)),
      args => args.flat().map(each => (typeof each === 'string' ? each : JSON.stringify(each))),
      args => structuredClone(args),
      args => args.flat().map(each => (typeof each === 'number' ? each : each.trimEnd())),
      args => args.flat().map(each => (Buffer.isBuffer(each) ? Buffer.from(each).toString('latin1') : each)),
    ]) {
      server.cli('script', 'flush')
      const wrapper = {
        eval: (...args) => client.eval(...toText(args)),
        evalsha: (...args) => client.evalsha(...toText(args)),
      }
      await servesMany(t, redisStore({ client: wrapper }))
      await conforms(t, redisStore({ client: wrapper }))
    }
  })

  t.test('the client gets an error listener', async t => void t.equal(client.listenerCount('error'), 1))
  t.test('revokeAll is bounded', t => revokesMany(t, store))

  t.test('a write that Redis refuses fails alone', async t => {
    const { start, run, hold } = await sessionApp(t, { store })
    const cookies = await times(10, () => start({ count: 0 }))
    const held = await Promise.all(cookies.map(cookie => hold(cookie, increment)))
    const key = `auth:session:{${cookies[3].slice(4, 26)}}`
    await client.multi().del(key).lpush(key, 'of another type').exec()
    const statuses = (await Promise.all(held.map(finish => finish()))).map(response => response.statusCode)
    t.strictSame(statuses, Array(10).fill(200).with(3, 503))
    await client.config('SET', 'maxmemory', '1')
    t.equal(
      (await run(undefined, ({ session }) => session.login({ username: 'a' }))).statusCode,
      503,
      'maxmemory holds',
    )
    t.equal((await run(cookies[0], ({ session }) => session.destroy())).statusCode, 200, 'but not against a logout')
    await client.config('SET', 'maxmemory', '0')
  })

  t.test('receipts do not grow with the number of writes', async t => {
    const { start, run } = await sessionApp(t, { store })
    const cookies = await times(20, () => start({ count: 0 }))
    for (let round = 0; round < 25; round++) await times(20, n => run(cookies[n], increment))
    const { length } = await client.keys('auth:write:*')
    t.ok(length >= 1 && length <= 20, `${length} receipts for 500 writes`)
  })

  t.test('the ACL in the docs is enough, and each command in it is needed', async t => {
    const rules = /^ACL SETUSER (.*)/m.exec(readPage('docs/stores.md'))[1].split(' ')
    server.cli('acl', 'setuser', ...rules)
    server.cli('script', 'flush')
    server.cli('config', 'resetstat')
    const limited = await open(t, 'node-redis', server.url.replace('//', '//sessions:PASSWORD@'))
    await servesMany(t, limited.store)
    t.notMatch(server.cli('acl', 'log'), /\nlua\n/)
    const used = server.cli('info', 'commandstats')
    for (const rule of rules.filter(rule => rule.startsWith('+'))) t.match(used, `cmdstat_${rule.slice(1)}:`)
  })
})

t.test('a primary that was demoted opens no session, and the recipe reconnects', needs({ redisServer }), async t => {
  const [old, promoted] = [await startRedis(t, []), await startRedis(t, ['--repl-diskless-sync-delay', '600'])]
  const { client, store } = await runBlock('docs/stores.md', 'reconnectOnError', {
    process: { env: { REDIS_URL: old.url } },
  })
  t.teardown(() => client.disconnect())
  const { app, start } = await sessionApp(t, { store, storeTimeout: '10s' })
  const cookie = await start({ username: 'member' })
  let reconnects = 0
  client.on('reconnecting', () => reconnects++)
  // The new primary does not have the session, and the old one has yet to hear from it.
  old.cli('replicaof', '127.0.0.1', promoted.port)
  t.equal((await app.inject({ url: '/me', headers: { cookie } })).statusCode, 503)
  t.match(app.logs.join(), 'READONLY')
  old.cli('replicaof', 'no', 'one')
  t.equal((await app.inject({ url: '/me', headers: { cookie } })).statusCode, 200)
  t.equal(reconnects, 1)
  old.cli('replicaof', '127.0.0.1', promoted.port)
  t.equal(await start({ username: 'member' }), undefined)
  await until(() => client.status === 'ready' && reconnects === 2, 'a refused login to reconnect too')
})

t.test('a client that cannot serve is named at boot, with its fix', async t => {
  // Neither client connects until it is used.
  const upstash = new Upstash({ url: 'https://127.0.0.1', token: 'unused' })
  t.throws(() => redisStore({ client: upstash }), /@upstash\/redis.*Connect ioredis/)
  t.throws(() => redisStore({ client: createClient().legacy() }), /not client.legacy\(\)/)
})

t.test(
  'a session loads at each stage of moving its slot, and a write waits for the move',
  needs({ redisServer }),
  async t => {
    const cluster = await startRedisCluster(t, 2)
    for (const driver of ['ioredis cluster', 'node-redis cluster']) {
      const { start, run, read } = await sessionApp(t, {
        store: (await open(t, driver, cluster.url)).store,
        storeTimeout: '10s',
      })
      const cookie = await start({ username: 'member', count: 0 })
      const key = `auth:session:{${cookie.slice(4, 26)}}`
      const slot = cluster.nodes[0].cli('cluster', 'keyslot', key).trim()
      const [from, to] = cluster.nodes[0].cli('exists', key).trim() === '1' ? cluster.nodes : cluster.nodes.toReversed()
      const idOf = node => node.cli('cluster', 'myid').trim()
      to.cli('cluster', 'setslot', slot, 'importing', idOf(from))
      from.cli('cluster', 'setslot', slot, 'migrating', idOf(to))
      t.equal((await read(cookie))?.username, 'member', `${driver}, before the key has moved`)
      from.cli(
        'del',
        ...from
          .cli('cluster', 'getkeysinslot', slot, 10)
          .trim()
          .split('\n')
          .filter(each => each !== key),
      )
      from.cli('migrate', '127.0.0.1', to.port, key, 0, 5000)
      t.equal((await read(cookie))?.username, 'member', `${driver}, after it has`)
      const write = run(cookie, increment).then(response => response.body)
      await setTimeout(200)
      for (const node of [to, from]) node.cli('cluster', 'setslot', slot, 'node', idOf(to))
      t.equal(await write, '1')
    }
  },
)

t.test(
  "a client that picks its tenant from the async context keeps the tenants' sessions apart",
  needs({ redisServer }),
  async t => {
    const { url } = await startRedis(t, [])
    const tenant = new AsyncLocalStorage()
    const clients = {
      a: (await open(t, 'ioredis', `${url}/1`)).client,
      b: (await open(t, 'ioredis', `${url}/2`)).client,
    }
    const through =
      method =>
      (...args) =>
        clients[tenant.getStore()][method](...args)
    const methods = { eval: through('eval'), evalsha: through('evalsha') }
    class Routing extends clients.a.constructor {}
    Object.assign(Routing.prototype, methods)
    for (const client of [methods, new Routing({ lazyConnect: true })]) {
      const { app, run } = await sessionApp(t, {
        store: redisStore({ client }),
        before: app => app.addHook('onRequest', (request, _reply, done) => tenant.run(request.hostname, done)),
      })
      const cookie = cookieOf(
        await run('', ({ session }) => session.login({ username: 'a' }), { headers: { host: 'a' } }),
      )
      t.strictSame(
        await times(2, async n => (await app.inject({ url: '/me', headers: { cookie, host: 'ab'[n] } })).statusCode),
        [200, 401],
      )
    }
  },
)
