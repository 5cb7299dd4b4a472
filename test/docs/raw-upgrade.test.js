import { once } from 'node:events'
import { connect } from 'node:net'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { latch, listen, loggedIn, sessionApp } from '../support/app.js'
import { runBlock } from '../support/markdown.js'

t.test("the reference's block for rawAuth survives a client that resets while the store is read", async t => {
  const setUp = app => runBlock('docs/reference.md', 'rawAuth(app)', { app, loggedIn })
  const { app, start, store } = await sessionApp(t, { setUp })
  const [cookie, gate] = [await start({ username: 'ann' }), latch()]
  store.before.load = gate.wait
  const client = connect(new URL(await listen(app)).port, '127.0.0.1')
  client.write(`GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nCookie: ${cookie}\r\n\r\n`)
  const [, socket] = await once(app.server, 'upgrade')
  await gate.reached
  client.resetAndDestroy()
  await setTimeout(100)
  gate.open()
  t.ok(socket.destroyed)
})
