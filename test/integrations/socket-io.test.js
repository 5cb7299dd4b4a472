import { once } from 'node:events'
import { Server } from 'socket.io'
import { io as connect } from 'socket.io-client'
import t from 'tap'
import { admin, loggedIn, until } from '../support/app.js'
import { FOREIGN, printed, site } from './site.js'

for (const transports of [['polling'], ['websocket'], ['polling', 'websocket']]) {
  t.test(`socket.io over ${transports.join(', then ')} admits members only, until they log out`, async t => {
    let io
    const { url, store, member, boss, logOut, inOutage } = await site(t, async app => {
      const { guardSockets, handshakes } = await printed('function guardSockets')
      io = new Server(app.server)
      guardSockets(io, app)
      io.on('connection', socket =>
        socket.on('me', async answer => {
          const request = await handshakes.get(socket)()
          answer([loggedIn.require(request).username, admin.allows(request)])
        }),
      )
      app.addHook('preClose', async () => void io.engine.close())
    })
    function open(extraHeaders) {
      const socket = connect(url, { transports, extraHeaders, reconnection: false, forceNew: true })
      t.teardown(() => socket.close())
      return socket
    }
    const refusal = async headers => (await once(open(headers), 'connect_error'))[0].data.code
    t.strictSame(
      [await refusal(), await refusal({ ...member, ...FOREIGN }), await inOutage(() => refusal(member))],
      ['AUTH_UNAUTHORIZED', 'AUTH_CROSS_SITE', 'AUTH_UNAVAILABLE'],
    )
    const [own, bosses] = [open(member), open(boss)]
    t.strictSame(
      [await own.emitWithAck('me'), await bosses.emitWithAck('me')],
      [
        ['member', false],
        ['boss', true],
      ],
    )
    const [[reason]] = await Promise.all([once(own, 'disconnect'), logOut()])
    t.strictSame([reason, bosses.connected], ['io server disconnect', true])
    bosses.close()
    await until(() => io.sockets.sockets.size === 0)
    const calls = store.calls.length
    await new Promise(resolve => setTimeout(resolve, 120))
    t.equal(store.calls.length, calls, 'no watch is left')
  })
}
