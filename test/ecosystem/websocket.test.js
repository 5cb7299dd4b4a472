import { once } from 'node:events'
import { promisify } from 'node:util'
import websocket from '@fastify/websocket'
import t from 'tap'
import WebSocket from 'ws'
import { listen, loggedIn, MINUTE, sessionApp, until } from '../support/app.js'

const COMMANDS = {
  reload: session => session.reload(),
  count: session => session.update(data => (data.count = (data.count ?? 0) + 1)),
  regenerate: session => session.regenerate(),
  forget: session => (session.data.forgotten = true),
}

const { app, start, run, read, now } = await sessionApp(t, {
  slow: true,
  async setUp(app) {
    await app.register(websocket)
    app.get('/socket', { websocket: true, preHandler: loggedIn }, (socket, request) => {
      socket.on('message', async command =>
        socket.send(String(await (async () => COMMANDS[command](request.session))().catch(error => error.code))),
      )
    })
  },
})
const origin = await listen(app)

async function open(headers) {
  const socket = new WebSocket(`${origin.replace('http', 'ws')}/socket`, { headers })
  await once(socket, 'open')
  return socket
}
const say = async (socket, command) => (
  socket.send(command),
  String(await once(socket, 'message').then(([data]) => data))
)

t.test('a guard protects the upgrade, and a foreign origin is refused', async t => {
  const cookie = await start({ username: 'member' })
  await t.rejects(open({ origin }), /401/)
  await t.rejects(open({ cookie, origin: 'https://evil.example' }), /403/)
  await until(
    async () => (await promisify(app.server.getConnections).call(app.server)) === 0,
    'refused sockets to close',
  )
  await t.rejects(app.injectWS('/socket'), /401/)
  const injected = await app.injectWS('/socket', { headers: { cookie } })
  t.equal(await say(injected, 'reload'), 'true')
  for (const socket of [injected, ...app.websocketServer.clients]) socket.terminate()
})

t.test('an open socket can write, and reload() tells it that its session has ended', async t => {
  const cookie = await start({ username: 'member' })
  const socket = await open({ cookie, origin })
  now.advance(2 * MINUTE)
  t.strictSame([await say(socket, 'reload'), await say(socket, 'count')], ['true', '1'])
  t.equal(await say(socket, 'regenerate'), 'AUTH_SESSION_TOO_LATE', 'no cookie could reach the browser')
  t.strictSame(await read(cookie), { username: 'member', count: 1 })
  await run(cookie, request => request.session.destroy())
  t.strictSame([await say(socket, 'reload'), await say(socket, 'count')], ['false', 'AUTH_SESSION_ENDED'])
  socket.terminate()
})

t.test('a change that a socket never saved is logged when it closes', async t => {
  app.logs.length = 0
  const socket = await open({ cookie: await start({ username: 'member' }) })
  t.strictSame(app.logs, [])
  await say(socket, 'forget')
  socket.close()
  await until(() => app.logs.length > 0)
  t.match(app.logs, [/too late/])
})

t.test('handle() on a WebSocket route runs no handler, and names the fix', async t => {
  const { app, start } = await sessionApp(t, {
    async setUp(app) {
      await app.register(websocket)
      app.get(
        '/socket',
        { websocket: true },
        loggedIn.handle(() => t.fail('the handler ran')),
      )
    },
  })
  const socket = await app.injectWS('/socket', { headers: { cookie: await start({ username: 'member' }) } })
  await until(() => app.logs.length > 0)
  t.match(app.logs[0], /WebSocket route.*preHandler/)
  socket.terminate()
})
