import { once } from 'node:events'
import { io as connect } from 'socket.io-client'
import t from 'tap'
import { watchedStore } from '../support/app.js'
import { FOREIGN, peopleOf, printed } from './site.js'

t.test('a NestJS app', async t => {
  const store = watchedStore({ slow: true })
  const pieces = await printed('class Refusals')
  const { nest, adapter } = await printed('NestFactory.create', { ...pieces, store })
  const errors = []
  nest.useLogger({ log() {}, warn() {}, error: error => errors.push(error) })
  adapter.getInstance().log.level = 'silent'
  await nest.listen(0, '127.0.0.1')
  t.teardown(() => nest.close())
  const url = await nest.getUrl()
  const { member, boss, logOut, demote, inOutage } = await peopleOf(adapter.getInstance(), store)

  async function ask(path, headers, method) {
    const response = await fetch(url + path, { method, headers })
    return `${response.status} ${response.ok ? await response.text() : (await response.json()).code}`
  }
  function open(extraHeaders) {
    const socket = connect(url, { extraHeaders, reconnection: false, forceNew: true })
    t.teardown(() => socket.close())
    return socket
  }

  t.test("Nest's routes are denied by default, and refusals keep their status and code", async t => {
    t.strictSame(
      await Promise.all([
        ask('/me', member),
        ask('/health'),
        ask('/report', boss),
        ask('/me'),
        ask('/report'),
        ask('/report', member),
      ]),
      [
        '200 member',
        '200 ok',
        '200 For admins',
        '401 AUTH_UNAUTHORIZED',
        '401 AUTH_UNAUTHORIZED',
        '403 AUTH_FORBIDDEN',
      ],
    )
    t.equal(await ask('/me', { ...member, ...FOREIGN }, 'POST'), '403 AUTH_CROSS_SITE')
    t.equal(await inOutage(() => ask('/me', member)), '503 AUTH_UNAVAILABLE')
    t.equal(await ask('/no-such-route'), '404 undefined')
  })

  t.test("Nest's gateway admits members only, checks each message's guard, and closes at logout", async t => {
    const refusal = async headers => (await once(open(headers), 'connect_error'))[0].data.code
    t.strictSame([await refusal(), await refusal({ ...member, ...FOREIGN })], ['AUTH_UNAUTHORIZED', 'AUTH_CROSS_SITE'])
    const socket = open(member)
    t.strictSame([await socket.emitWithAck('me'), await open(boss).emitWithAck('report')], ['member', 'For admins'])
    t.equal((await once(socket.emit('report'), 'exception'))[0].code, 'AUTH_FORBIDDEN')
    await Promise.all([once(socket, 'disconnect'), logOut()])
    t.equal(await ask('/me', member), '401 AUTH_UNAUTHORIZED')
  })

  t.test("Nest's gateway refuses a message once its right has been taken away", async t => {
    const socket = open(boss)
    t.equal(await socket.emitWithAck('report'), 'For admins')
    await demote()
    t.equal((await once(socket.emit('report'), 'exception'))[0].code, 'AUTH_FORBIDDEN')
  })

  t.test('Nest has logged no refusal as a server error', async t => t.strictSame(errors, []))
})
