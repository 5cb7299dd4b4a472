import { redisStore } from 'fastify-auth-suite/stores/redis'
import { RESP_TYPES } from 'redis'
import t from 'tap'
import { sessionApp } from '../../../support/app.js'
import { open } from '../../../support/clients.js'
import { needs } from '../../../support/needs.js'
import { redisServer, startRedis } from '../../../support/servers.js'
import { conforms } from '../../../support/store-checks.js'

t.test('Redis', needs({ redisServer }), async t => {
  const { url } = await startRedis(t, [])

  t.test("an answer that is not the call's own is a 503, even one of the very same shape", async t => {
    const { client } = await open(t, 'ioredis', url)
    const answers = []
    let stray
    const crossed =
      method =>
      async (...args) =>
        stray ? stray.answer : answers[answers.push(await client[method](...args)) - 1]
    const store = redisStore({ client: { eval: crossed('eval'), evalsha: crossed('evalsha') } })
    const { app, start, run, read } = await sessionApp(t, { store })
    const cookie = await start({ username: 'member' })
    const record = await store.load(cookie.slice(4, 26))
    await store.load('missing')
    await store.listByUser('nobody')
    await store.destroy('missing')

    for (const answer of ['OK', 'PONG', null, 1, '', '[1]', [], [null], {}, ...answers]) {
      stray = { answer }
      const response = await run(cookie, ({ session }) => (session.data.seen = 'yes'))
      t.strictSame([response.statusCode, response.cookies], [503, []])
      for (const call of [
        () => store.create({ ...record, id: 'new' }),
        () => store.save(record, record.version),
        () => store.destroy(record.id),
        () => store.listByUser('member'),
      ]) {
        await t.rejects(call, /another command's answer/)
      }
    }
    t.match(app.logs[0], /Make a new client/)
    stray = undefined
    t.strictSame(await read(cookie), { username: 'member' })
  })

  t.test('a client that returns bytes for text still knows its own answers', async t => {
    const { client } = await open(t, 'node-redis', url)
    await conforms(t, redisStore({ client: client.withTypeMapping({ [RESP_TYPES.BLOB_STRING]: Buffer }) }))
  })
})
