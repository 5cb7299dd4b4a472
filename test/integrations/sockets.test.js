import { once } from 'node:events'
import sse from '@fastify/sse'
import { bearerToken, tokenSigner } from 'fastify-auth-suite'
import t from 'tap'
import WebSocket from 'ws'
import { fakeClock, loggedIn, MINUTE } from '../support/app.js'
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

t.test('a WebSocket and an event stream refuse a stranger, an outage and a foreign origin', async t => {
  const { url, wsUrl, member, inOutage } = await setUp(t)
  const upgrade = async headers =>
    (await once(new WebSocket(`${wsUrl}/feed`, { headers }), 'error'))[0].message.slice(-3)
  const stream = async headers => (await fetch(`${url}/events`, { headers })).status
  t.strictSame([await upgrade(), await upgrade({ ...member, ...FOREIGN }), await stream()], ['401', '403', 401])
  t.strictSame(await inOutage(() => Promise.all([upgrade(member), stream(member)])), ['503', 503])
})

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
    await new Promise(resolve => setTimeout(resolve, 100))
    t.equal(socket.readyState, WebSocket.OPEN)
    const [[code], text] = await Promise.all([once(socket, 'close'), events.text(), end(found)])
    t.strictSame([code, text], [1008, 'data: Hello, member\n\n'])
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
