import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { setTimeout } from 'node:timers/promises'
import { RedisStore } from 'connect-redis'
import { expressStore } from 'fastify-auth-suite'
import { redisStore } from 'fastify-auth-suite/stores/redis'
import t from 'tap'
import { cookieOf, DAY, sessionApp, until } from '../../../support/app.js'
import { open } from '../../../support/clients.js'
import { audit } from '../../../support/events.js'
import { needs } from '../../../support/needs.js'
import { redisServer, startRedis, startRedisCluster } from '../../../support/servers.js'
import { conforms, fixture, opensSample } from '../../../support/store-checks.js'

const increment = request => request.session.update(data => ++data.count)

for (const [kind, startServer] of [
  ['', startRedis],
  [' cluster', startRedisCluster],
]) {
  t.test(`Redis${kind}`, needs({ redisServer }), async t => {
    const server = await startServer(t)
    const nodes = server.nodes ?? [server]
    for (const driver of [`ioredis${kind}`, `node-redis${kind}`]) {
      t.test(`${driver} conforms, and survives SCRIPT FLUSH`, async t => {
        const { client, store } = await open(t, driver, server.url)
        await conforms(t, store)
        const { app, start, run } = await sessionApp(t, { store })
        const cookie = await start({ count: 0, username: 'member' })
        for (const node of nodes) node.cli('script', 'flush')
        t.equal((await run(cookie, increment)).body, '1')
        await app.close()
        t.equal(await client.get('missing'), null, 'the client stays open')
      })
    }

    t.test('every key has the prefix and a time to live, and nothing scans', async t => {
      for (const node of nodes) {
        t.notMatch(node.cli('info', 'commandstats'), /cmdstat_(keys|\w?scan):/)
        t.notMatch(node.cli('info', 'errorstats'), /CROSSSLOT/)
        const [, keys, expiring] = /keys=(\d+),expires=(\d+)/.exec(node.cli('info', 'keyspace'))
        t.equal(expiring, keys)
        t.strictSame(
          node
            .cli('keys', '*')
            .trim()
            .split('\n')
            .filter(key => !key.startsWith('auth:')),
          [],
        )
      }
    })
  })
}

t.test('on one server', needs({ redisServer }), async t => {
  const server = await startRedis(t)
  const { client, store } = await open(t, 'ioredis', server.url)
  t.beforeEach(() => client.flushall())

  t.test('a session of format 1 opens', async t => {
    const { record, index } = JSON.parse(fixture('redis.json'))
    await client.set(record.key, record.value, 'PX', DAY)
    await client.zadd(index.key, Date.now() + DAY, ...index.members)
    await opensSample(t, store, 'redis')
  })

  t.test(
    'writes that share a command stay apart, whatever characters they hold and whichever of them conflict',
    async t => {
      const { store } = await open(t, 'node-redis', server.url)
      const sample = {
        ...JSON.parse(fixture('simple.json')),
        version: 1,
        updatedAt: Date.now(),
        expiresAt: Date.now() + DAY,
      }
      const records = ['é', '€ "}', '🍵', 'a\n1 1 \n\n\n'].map((user, n) => {
        return { ...sample, id: String(n).repeat(22), user, data: JSON.stringify({ user }) }
      })
      await Promise.all(records.map(record => store.create(record)))
      const next = records.map(record => ({
        ...record,
        version: 2,
        data: JSON.stringify({ twice: record.user.repeat(2) }, null, 1),
      }))
      t.strictSame(await Promise.all(next.map((record, n) => store.save(record, n === 1 ? 7 : 1))), [
        true,
        false,
        true,
        true,
      ])
      t.strictSame(await Promise.all(records.map(({ id }) => store.load(id))), next.with(1, records[1]))
      const listed = await Promise.all(records.map(({ user }) => store.listByUser(user)))
      t.strictSame(listed.flat(), next.with(1, records[1]))
    },
  )

  t.test('the index outlives each live session, and sheds dead ones', async t => {
    const { app, start, run, now } = await sessionApp(t, { store: redisStore({ client, prefix: 'shop:' }) })
    const anonymous = await start({ count: 0 })
    const long = cookieOf(
      await run(anonymous, request => request.session.login({ username: 'member' }, { expiration: '10d' })),
    )
    const [loggedOut, evicted] = [await start({ username: 'member' }), await start({ username: 'member' })]
    const [index] = await client.keys('shop:user:*')
    const idOf = cookie => cookie.slice(4, 26)
    t.ok((await client.pttl(index)) > 10 * DAY, 'a short session does not shorten it')

    await client.zadd(index, 1, 'long-expired')
    await run(loggedOut, request => request.session.destroy())
    await client.del(`shop:session:{${idOf(evicted)}}`)
    t.equal((await app.sessions.list('member')).length, 1)
    t.strictSame(await client.zrange(index, 0, -1), [idOf(long)])

    await client.del(index)
    now.advance(DAY)
    await run(long)
    t.strictSame(await client.zrange(index, 0, -1), [idOf(long)], 'each extension writes it first')
  })

  t.test('a write that the client sends again, its answer lost, is applied once', async t => {
    let cut
    const proxy = createServer(near => {
      const far = connect(server.port, '127.0.0.1')
      let doomed = false
      near.on('data', chunk => ((doomed ||= cut !== undefined && chunk.includes(':write:')), far.write(chunk)))
      far.on('data', async chunk => {
        if (!doomed) return near.write(chunk)
        const meanwhile = cut
        cut = undefined
        await meanwhile()
        near.destroy()
      })
      near.on('close', () => far.destroy())
    }).listen(0, '127.0.0.1')
    await once(proxy, 'listening')
    t.teardown(() => void proxy.close())
    const flaky = await sessionApp(t, {
      store: (await open(t, 'ioredis', `redis://127.0.0.1:${proxy.address().port}`)).store,
      storeTimeout: '20s',
    })
    const direct = await sessionApp(t, { store })
    const cookie = await direct.start({ count: 0 })
    cut = () => direct.run(cookie, increment)
    t.equal((await flaky.run(cookie, increment)).body, '1')
    t.equal(cut, undefined, 'the connection was cut')
    t.strictSame(await direct.read(cookie), { count: 2 })
  })

  t.test('expressStore, with connect-redis', async t => {
    const { client: nodeRedis } = await open(t, 'node-redis', server.url)
    const adapted = expressStore(new RedisStore({ client: nodeRedis }))
    await conforms(t, adapted)
    const { key, value } = JSON.parse(fixture('express.json'))
    await client.set(key, value)
    await opensSample(t, adapted, 'express')

    const { app, start, run, read } = await sessionApp(t, { store: adapted })
    const cookie = await start({ count: 0 })
    await until(async () => (await client.ttl(`sess:${cookie.slice(4, 26)}`)) > 1700)
    await Promise.all(Array.from({ length: 50 }, () => run(cookie, increment)))
    await app.sessions.clearExpired()
    t.strictSame(await read(cookie), { count: 50 })
  })
})

t.test('bad options fail at once', async t => {
  t.throws(() => redisStore({ client: 'redis://' }), /"client" must be an ioredis or node-redis client/)
  t.throws(() => redisStore({ client: Promise.resolve() }), /"client" must be/)
  t.throws(() => redisStore({ client: { evalsha() {} }, prefix: '{app}' }), /without braces/)
})

t.test("an audited logout leaves nothing in its user's index", needs({ redisServer }), async t => {
  const { client } = await open(t, 'ioredis', (await startRedis(t, [])).url)
  const store = redisStore({ client })
  const destroy = id => setTimeout(50).then(() => store.destroy(id))
  const { start, run } = await sessionApp(t, { store: { ...store, destroy } })
  const { types } = audit(t)
  await run(await start({ username: 'one' }), ({ session }) => session.destroy())
  t.strictSame([types(), await client.keys('auth:user:*')], [['login', 'logout'], []])
})

t.test("a session that toAuth refuses leaves nothing in its user's index", needs({ redisServer }), async t => {
  const { client } = await open(t, 'ioredis', (await startRedis(t, [])).url)
  const { start, read } = await sessionApp(t, { store: redisStore({ client }), toAuth: () => null })
  const cookie = await start({ username: 'one' })
  t.equal((await client.keys('auth:user:*')).length, 1)
  t.strictSame([await read(cookie), await client.keys('auth:user:*')], [{}, []])
})
