import { setTimeout } from 'node:timers/promises'
import { anyOf, guard } from 'fastify-auth-suite'
import { guardSockets } from 'fastify-auth-suite/socket.io'
import { Server } from 'socket.io'
import { io as dial } from 'socket.io-client'
import t from 'tap'
import { latch, loggedIn, until } from '../../support/app.js'
import { firstOf, refusalOf, testRules } from './rules.js'
import { stage, tokenFor, withReads } from './stage.js'
import { overSocketIo } from './transports.js'

t.jobs = 4

for (const transport of ['polling', 'websocket'])
  testRules(t, `socket.io over ${transport}`, t => overSocketIo(t, [transport]), { hasSubscriptions: false })

/** Connects a member. `events` returns the guard and the handler of each event. */
async function withEvents(t, events) {
  const s = await overSocketIo(t, ['websocket'])
  s.io.on('connection', socket =>
    Object.entries(events(s)).forEach(([name, rest]) => s.sockets.on(socket, name, ...rest)),
  )
  const { socket, follow } = s.client(await s.logIn())
  await firstOf(follow())
  return { s, socket, onServer: [...s.io.sockets.sockets.values()][0] }
}

t.test('every namespace is guarded, ahead of its own middleware, whenever it was made', async t => {
  const s = await overSocketIo(t, undefined, s => s.io.of('/early').on('connection', socket => s.greet(socket)))
  s.io.of('/late').on('connection', s.greet)
  s.io
    .of(/^\/room-\d$/)
    .use((socket, next) => (s.sockets.authOf(socket), next()))
    .on('connection', s.greet)
  s.io.of('/broken').use(() => JSON.parse('{'))
  const member = await s.logIn()
  const first = (headers, path) => firstOf(s.client(headers, undefined, path).follow())
  for (const path of ['/', '/early', '/late', '/room-1'])
    t.strictSame([await first({}, path), await first(member, path)], ['AUTH_UNAUTHORIZED', 'member'], path)
  t.equal(await first({ ...member, origin: 'https://other.example' }), 'AUTH_CROSS_SITE')
  t.strictSame([await first(member, '/broken'), s.serverErrors().length], ['INTERNAL_SERVER_ERROR', 1])
})

t.test("one namespace's token does not count for another on the same connection", async t => {
  const s = await overSocketIo(t)
  s.io.of('/other').on('connection', s.greet)
  const { socket, follow } = s.client({}, { token: tokenFor('ann') })
  t.equal(await firstOf(follow()), 'ann')
  const refusal = await new Promise(resolve => socket.io.socket('/other').on('connect_error', resolve))
  t.equal(refusal.data.code, 'AUTH_UNAUTHORIZED')
})

t.test('a lost right to the connection closes it, and a socket that came before the guard is closed too', async t => {
  const s = await overSocketIo(t)
  const early = s.client(await s.logIn('root')).follow()
  await firstOf(early)
  guardSockets(s.io, s.app, s.admin, { every: '50ms' })
  await until(() => early.got.length === 2, 'the client to come back')
  s.admins.clear()
  t.equal(await refusalOf(early), 'AUTH_FORBIDDEN')
})

t.test(
  'an event is answered with the result or a code, needs no callback, and never shows what was thrown',
  async t => {
    const ran = []
    const fault = () => JSON.parse('payroll')
    const { s, socket } = await withEvents(t, () => ({
      echo: [loggedIn, (auth, ...args) => (ran.push(args), [auth.username, ...args])],
      throws: [loggedIn, fault],
      rejects: [loggedIn, async () => fault()],
      unsendable: [loggedIn, () => 1n],
      noGuard: [() => true, () => ran.push('no guard')],
    }))
    for (const event of ['report', 'throws', 'echo']) socket.emit(event, 'no callback')
    t.strictSame(
      [await socket.emitWithAck('echo', 1, 2), ran],
      [
        ['member', 1, 2],
        [['no callback'], [1, 2]],
      ],
    )
    for (const event of ['throws', 'rejects', 'unsendable', 'noGuard'])
      t.strictSame(await socket.emitWithAck(event), { code: 'INTERNAL_SERVER_ERROR' }, event)
    t.equal(s.serverErrors().length, 5)
  },
)

t.test(
  'events reach their handlers in order, whichever guard is slower, and a handler that waits holds up none',
  async t => {
    const seen = []
    const [note, slowly] = [(_auth, n) => seen.push(n), answer => loggedIn.permit(() => setTimeout(30, answer))]
    const { socket } = await withEvents(t, () => ({
      slow: [slowly(true), note],
      quick: [loggedIn, note],
      barred: [slowly(false), note],
      endless: [loggedIn, (auth, n) => new Promise(() => note(auth, n))],
    }))
    for (const [n, event] of ['slow', 'quick', 'barred', 'endless', 'slow'].entries()) socket.emit(event, n)
    await socket.emitWithAck('quick', 5)
    t.strictSame(seen, [0, 1, 3, 4, 5])
  },
)

t.test('a client whose events pile up behind a guard is disconnected', async t => {
  const { socket, onServer } = await withEvents(t, () => ({ stuck: [loggedIn.permit(latch().wait), () => {}] }))
  socket.io.reconnection(false)
  for (let n = 0; n < 10_000; n++) socket.emit('stuck')
  await until(() => onServer.disconnected)
  t.ok(onServer.disconnected)
})

t.test(
  'a socket is closed once an event has been refused for lapsed credentials, though its watch has yet to look',
  async t => {
    const s = await stage(t)
    const io = new Server(s.app.server)
    const sockets = guardSockets(io, s.app, loggedIn, { every: '1h' })
    io.on('connection', socket => sockets.on(socket, 'me', loggedIn, auth => auth.username))
    const socket = dial(s.url, { transports: ['polling'], extraHeaders: await s.logIn(), reconnection: false })
    t.equal(await socket.emitWithAck('me'), 'member')
    await s.logOut()
    t.strictSame(await socket.emitWithAck('me'), { code: 'AUTH_UNAUTHORIZED' })
    await until(() => socket.disconnected)
  },
)

t.test('an unknown socket is refused, and an admit that nobody awaits is logged', async t => {
  const { s, onServer } = await withEvents(t, () => ({}))
  const unknown = { request: onServer.request, handshake: onServer.handshake }
  t.throws(() => s.sockets.authOf(unknown), { code: 'AUTH_UNAUTHORIZED' })
  await t.rejects(s.sockets.admit(unknown, loggedIn), { code: 'AUTH_UNAUTHORIZED' })
  t.strictSame(await s.sockets.admit(onServer, loggedIn), { username: 'member' })
  s.sockets.admit(onServer, s.admin).then(() => onServer.join('admins'))
  await until(() => s.serverErrors().length > 0)
  t.match(s.serverErrors(), [/nobody awaited/])
})

t.test('a set-up that cannot be made safe throws, and names the fix', async t => {
  const { app } = await stage(t)
  const without = (owner, name) => {
    const io = new Server()
    delete owner(io)[name]
    return io
  }
  for (const [args, message] of [
    [[new Server({ connectionStateRecovery: {} }), app, loggedIn], /connectionStateRecovery/],
    [[without(io => io, '_nsps'), app, loggedIn], /socket\.io 4\.6/],
    [[without(io => io, 'opts'), app, loggedIn], /socket\.io 4\.6/],
    [[without(io => io.sockets, '_fns'), app, loggedIn], /socket\.io 4\.6/],
    [[new Server(), {}, loggedIn], /takes a Fastify instance/],
    [[new Server(), app, () => true], /takes a guard/],
    [[new Server(), app, loggedIn, { every: 10 }], /"every"/],
  ])
    t.throws(() => guardSockets(...args), { code: /^AUTH_/, message })
})

t.test('an event reads the store once, however many guards its own is made of', async t => {
  const s = await stage(t, s => {
    const io = new Server(s.app.server)
    // At the default interval, no watch reads the store meanwhile.
    const sockets = guardSockets(io, s.app, loggedIn)
    io.on('connection', socket => sockets.on(socket, 'me', anyOf(s.admin, loggedIn), auth => auth.username))
    s.app.addHook('preClose', async () => void io.engine.close())
  })
  const socket = dial(s.url, { forceNew: true, extraHeaders: await s.logIn() })
  await socket.emitWithAck('me')
  t.strictSame(await withReads(s, () => socket.emitWithAck('me')), ['member', 1])
  socket.close()
})

t.test(
  'events that still wait are dropped if the server closes their socket, and run if the client leaves',
  async t => {
    for (const [closer, expected] of [
      ['server', []],
      ['kick', []],
      ['shutdown', []],
      ['namespace', [1, 2]],
      ['client', [1, 2]],
    ]) {
      const [gate, ran] = [latch(), []]
      const slow = loggedIn.permit(() => gate.wait().then(() => true))
      let onServer
      const s = await overSocketIo(t, ['websocket'])
      s.io.on('connection', socket => s.sockets.on((onServer = socket), 'save', slow, (_auth, n) => ran.push(n)))
      const { socket } = s.client(await s.logIn())
      socket.emit('save', 1).emit('save', 2)
      await gate.reached
      await setTimeout(20)
      if (closer === 'server') onServer.conn.close(true)
      else if (closer === 'shutdown') void s.io.close()
      else if (closer === 'client') socket.close()
      else onServer.disconnect(closer === 'kick')
      const closed = onServer
      await until(() => closed.disconnected)
      gate.open()
      await until(() => ran.length === expected.length)
      await setTimeout(100)
      t.strictSame(ran, expected, closer)
    }
  },
)

t.test(
  'where visitors may connect, a client with a dead cookie is told so, and does not reconnect for ever',
  async t => {
    const s = await stage(t, s => {
      const io = new Server(s.app.server)
      const sockets = guardSockets(
        io,
        s.app,
        guard(() => true),
      )
      io.on('connection', socket => sockets.on(socket, 'me', loggedIn, auth => auth.username))
      s.app.addHook('preClose', async () => void io.engine.close())
    })
    const extraHeaders = await s.logIn()
    await s.logOut()
    const socket = dial(s.url, { forceNew: true, transports: ['websocket'], extraHeaders })
    t.teardown(() => socket.close())
    t.strictSame(await socket.emitWithAck('me'), { code: 'AUTH_UNAUTHORIZED' })
    await setTimeout(200)
    t.ok(socket.connected)
  },
)
