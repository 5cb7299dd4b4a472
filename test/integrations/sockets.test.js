import { once } from 'node:events'
import { get } from 'node:http'
import { setTimeout } from 'node:timers/promises'
import sse from '@fastify/sse'
import websocket from '@fastify/websocket'
import { EventSource } from 'eventsource'
import { bearerToken, tokenSigner } from 'fastify-auth-suite'
import t from 'tap'
import WebSocket from 'ws'
import { fakeClock, loggedIn, MINUTE, until } from '../support/app.js'
import { secret } from '../support/tokens.js'
import { FOREIGN, printed, site } from './site.js'

async function setUp(t) {
  const clock = fakeClock()
  const found = await site(t, async app => {
    await app.register(bearerToken, { secret, now: clock, toAuth: ({ sub }) => ({ username: sub }) })
    await printed('text/event-stream', { app })
  })
  const token = { authorization: `Bearer ${tokenSigner({ secret, now: clock })({ sub: 'member' })}` }
  return { ...found, token, expire: () => clock.advance(16 * MINUTE) }
}

t.test(
  'a WebSocket and an event stream refuse a stranger and a foreign origin, and send nothing in an outage',
  async t => {
    const { url, wsUrl, member, inOutage } = await setUp(t)
    const upgrade = async headers =>
      (await once(new WebSocket(`${wsUrl}/feed`, { headers }), 'error'))[0].message.slice(-3)
    const stream = async headers => (await fetch(`${url}/events`, { headers })).status
    t.strictSame([await upgrade(), await upgrade({ ...member, ...FOREIGN }), await stream()], ['401', '403', 401])
    t.equal(await inOutage(() => upgrade(member)), '503')
    t.equal(await inOutage(async () => (await fetch(`${url}/events`, { headers: member })).text()), 'retry: 3000\n\n')
  },
)

for (const [cause, credential, end] of [
  ['a logout', 'member', ({ logOut }) => logOut()],
  ['an outage', 'member', ({ store }) => (store.before.load = () => Promise.reject(new Error('down')))],
  ["a token's expiry", 'token', ({ expire }) => expire()],
]) {
  t.test(`a WebSocket and an event stream are closed by ${cause}`, async t => {
    const found = await setUp(t)
    const headers = found[credential]
    const socket = new WebSocket(`${found.wsUrl}/feed`, { headers })
    t.equal(String((await once(socket, 'message'))[0]), 'Hello, member')
    const events = await fetch(`${found.url}/events`, { headers })
    await setTimeout(100)
    t.equal(socket.readyState, WebSocket.OPEN)
    const reader = events.body.getReader()
    t.equal(Buffer.from((await reader.read()).value).toString(), 'data: Hello, member\n\n')
    const [[code]] = await Promise.all([once(socket, 'close'), t.rejects(reader.read(), /terminated/), end(found)])
    t.equal(code, 1008)
  })
}

t.test("@fastify/sse's stream is closed at logout", async t => {
  const { url, member, logOut } = await site(t, async app => {
    await app.register(sse)
    app.get('/events', { sse: true, preHandler: loggedIn }, async (request, reply) => {
      reply.sse.keepAlive()
      loggedIn.watch(request, () => reply.sse.close(), { every: '30ms' })
      await reply.sse.send({ data: 'hello' })
    })
  })
  const events = await fetch(`${url}/events`, { headers: { ...member, accept: 'text/event-stream' } })
  await logOut()
  t.match(await events.text(), 'hello')
})

t.test("an EventSource on the manual's stream is served again after an outage", async t => {
  const { url, member, store } = await setUp(t)
  const [messages, statuses] = [[], []]
  const send = (to, init) => fetch(to, { ...init, headers: member }).then(each => (statuses.push(each.status), each))
  const source = new EventSource(`${url}/events`, { fetch: send })
  t.teardown(() => source.close())
  source.onmessage = ({ data }) => messages.push(data)
  await until(() => messages.length === 1)
  store.before.load = () => Promise.reject(new Error('down'))
  await until(() => statuses.length === 2)
  delete store.before.load
  await until(() => messages.length === 2)
  t.strictSame(statuses, [200, 200, 200])
})

t.test('reconnections keep no idle session alive, and log no advice', async t => {
  const { app, url, wsUrl, member, now } = await setUp(t)
  const statuses = []
  for (let minutes = 0; minutes < 60; minutes += 20) {
    now.advance(20 * MINUTE)
    const socket = new WebSocket(`${wsUrl}/feed`, { headers: member })
    await once(socket, 'message').catch(() => {})
    socket.terminate()
    const events = await fetch(`${url}/events`, { headers: member })
    statuses.push(events.status)
    await events.body.cancel()
  }
  t.strictSame([statuses, app.logs], [[200, 401, 401], []])
})

t.test('a WebSocket route that is not passive logs no advice about a hijack that the app never made', async t => {
  const { app, wsUrl, member, now } = await site(t, async app => {
    await app.register(websocket)
    app.get('/active', { websocket: true, preHandler: loggedIn }, socket => socket.close())
  })
  now.advance(2 * MINUTE)
  await once(new WebSocket(`${wsUrl}/active`, { headers: member }), 'close')
  await setTimeout(100)
  t.strictSame(app.logs, [])
})

t.test('a client that has stopped reading is cut off at logout, and the writes that follow end no process', async t => {
  const backlog = 'x'.repeat(16_000_000)
  let events
  const { app, url, wsUrl, member, logOut } = await site(t, async app => {
    app.addHook('onSend', async (_request, _reply, payload) => void (events = payload))
    await printed('text/event-stream', { app })
  })
  const response = await new Promise(resolve => get(`${url}/events`, { headers: member }, resolve))
  response.on('error', () => {}).pause()
  const client = new WebSocket(`${wsUrl}/feed`, { headers: member })
  await once(client, 'message')
  client.pause()
  const [socket] = app.websocketServer.clients
  events.write(backlog)
  socket.send(backlog)
  const heartbeat = setInterval(() => (events.write(':\n\n'), socket.send('beat')), 5)
  await logOut()
  await until(() => events.destroyed && socket.readyState !== socket.OPEN)
  await setTimeout(50).finally(() => clearInterval(heartbeat))
  client.terminate()
  t.strictSame(app.logs, [])
})
