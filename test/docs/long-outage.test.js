import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { sessionApp, until } from '../support/app.js'
import { needs } from '../support/needs.js'
import { redisServer, startRedis } from '../support/servers.js'
import { printedNodeRedis } from './node-redis.js'

/** A relay on loopback. `fault` is done to each connection that is open or that comes, until it is `undefined` again. */
async function startRelay(t, port) {
  const open = new Set()
  let fault
  const server = createServer(near => {
    open.add(near.on('error', () => {}).on('close', () => open.delete(near)))
    if (fault) return fault(near)
    const far = connect(port, '127.0.0.1').on('error', () => {})
    near.on('close', () => far.destroy())
    near.pipe(far).pipe(near)
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  t.teardown(() => void (server.close(), open.forEach(socket => socket.destroy())))
  return {
    open,
    url: `redis://127.0.0.1:${server.address().port}`,
    setFault: next => void ((fault = next) && open.forEach(next)),
  }
}

const FAULTS = { silence: socket => socket.unpipe().resume(), resets: socket => socket.resetAndDestroy() }

for (const [name, fault] of Object.entries(FAULTS)) {
  const title = `after minutes of ${name}, the printed node-redis has one connection, and serves each user their own session`
  t.test(title, needs({ redisServer }), async t => {
    const relay = await startRelay(t, (await startRedis(t, [])).port)
    let tick
    const store = await printedNodeRedis(t, relay.url, callback => ((tick = callback), { unref() {} }))
    const { app, start } = await sessionApp(t, { store, storeTimeout: '20s' })
    const users = Array.from({ length: 7 }, (_, n) => `user ${n}`)
    const cookies = await Promise.all(users.map(username => start({ username })))
    const statuses = new Set()
    async function nameOf(cookie) {
      const { statusCode, body } = await app.inject({ url: '/me', headers: { cookie } })
      statuses.add(statusCode)
      return body
    }

    relay.setFault(fault)
    const during = []
    for (let ticks = 0; ticks < 60; ticks++) {
      during.push(nameOf(cookies[ticks % 7]))
      tick()
      await setTimeout(10)
    }
    relay.setFault(undefined)
    // One of two ticks in a row finds its ping unanswered, so the last client is made after the outage.
    tick()
    tick()
    await Promise.all(during)
    await until(async () => (await nameOf(cookies[0])) === users[0])
    t.strictSame(await Promise.all(cookies.map(nameOf)), users)
    t.strictSame([...statuses].sort(), [200, 503])
    await until(() => relay.open.size === 1)
    // A destroyed client that still reconnected would do so within its longest pause.
    await setTimeout(2500)
    t.equal(relay.open.size, 1)
  })
}
