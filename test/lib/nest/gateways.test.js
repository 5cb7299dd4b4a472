import { once } from 'node:events'
import { setTimeout } from 'node:timers/promises'
import { finalize, fromEvent, map, mergeMap, NEVER, retry, timer } from 'rxjs'
import { io as dial } from 'socket.io-client'
import t from 'tap'
import WebSocket from 'ws'
import { loggedIn, until } from '../../support/app.js'
import { firstOf, testRules } from '../adapters/rules.js'
import { tokenFor, withReads } from '../adapters/stage.js'
import { onEachRelease } from './releases.js'
import { decorated, nestSite } from './site.js'

await onEachRelease(t, ['websockets', 'platform-ws'], (t, nest) => {
  const { Allow, AuthOf, Public, SubscribeMessage, WebSocketGateway } = nest
  const audit = s => fromEvent(s.news, 'audit').pipe(map(data => ({ event: 'news', data })))
  const messages = s => ({
    me: [[SubscribeMessage('me')], user => user.username, AuthOf(loggedIn)],
    plain: [[SubscribeMessage('plain')], () => 'plain'],
    report: [[SubscribeMessage('report'), Allow(s.admin)], () => 'for admins'],
    audit: [[SubscribeMessage('audit'), Allow(s.admin)], () => audit(s)],
  })

  async function overSocketIo(t, more, transports, options) {
    const s = await nestSite(t, nest, s => {
      const greet = socket =>
        s.nest
          .get(nest.AuthSuite)
          .admit(socket, loggedIn)
          .then(
            ({ username }) => socket.emit('news', username),
            () => {},
          )
      const afterInit = [[], io => void s.news.on('news', text => io.emit('news', text))]
      const Chat = decorated([WebSocketGateway()], { ...messages(s), afterInit, handleConnection: [[], greet] })
      return { providers: more?.(s) ?? [Chat], options }
    })
    s.client = (extraHeaders = {}, params, path = '/') => {
      const auth = typeof params === 'function' ? give => give(params()) : params
      const socket = dial(s.url + path, { forceNew: true, extraHeaders, auth, ...(transports && { transports }) })
      const feed = { got: [], stop: () => socket.close() }
      socket.on('news', text => feed.got.push(text)).on('connect_error', error => (feed.refusal = error.data?.code))
      t.teardown(feed.stop)
      const call = name =>
        new Promise(resolve => socket.once('exception', ({ code }) => resolve(code)).emit(name, resolve))
      return { socket, follow: () => feed, call }
    }
    return s
  }
  testRules(t, 'a socket.io gateway', overSocketIo, { hasSubscriptions: false })

  t.test(
    "a class's guard stands ahead of its middleware and handleConnection, on a pattern's namespaces too",
    async t => {
      const seen = []
      const hooks = () => ({
        afterInit: [[], io => void io.use((socket, next) => (seen.push(socket.nsp.name), next()))],
        handleConnection: [[], socket => void socket.emit('news', 'hello')],
      })
      const s = await overSocketIo(t, s => [
        decorated([WebSocketGateway({ namespace: /^\/staff-\d$/ }), Allow(s.admin)], hooks()),
        decorated([WebSocketGateway({ namespace: 'staff-1' }), Public()]),
        decorated([WebSocketGateway({ namespace: 'lobby' }), Public()], messages(s)),
      ])
      const first = async (name, path) => firstOf(s.client(await s.logIn(name), {}, path).follow())
      t.strictSame([await first('ann', '/staff-1'), await first('ann', '/staff-2')], Array(2).fill('AUTH_FORBIDDEN'))
      t.strictSame([await first('root', '/staff-2'), seen], ['hello', ['/staff-2']])
      const { call } = s.client({}, {}, '/lobby')
      t.strictSame([await call('plain'), await call('me')], ['plain', 'AUTH_UNAUTHORIZED'])
    },
  )

  t.test(
    'a message reads the store once, however many guards its class, its method and its parameters have',
    async t => {
      const gateway = s => {
        const me = [[SubscribeMessage('me'), Allow(s.admin)], user => user.username, AuthOf(loggedIn.named('again'))]
        return [decorated([WebSocketGateway(), Allow(loggedIn)], { me })]
      }
      // At this interval, no watch reads the store meanwhile.
      const s = await overSocketIo(t, gateway, undefined, { every: '1m' })
      const { call } = s.client(await s.logIn('root'))
      await call('me')
      t.strictSame(await withReads(s, () => call('me')), ['root', 1])
    },
  )

  t.test('a message that changes the session is reported, since a socket cannot save it', async t => {
    const change = [[SubscribeMessage('change')], user => (user.visits = 1), AuthOf(loggedIn)]
    const s = await overSocketIo(t, () => [decorated([WebSocketGateway()], { change })])
    await s.client(await s.logIn()).call('change')
    t.match(s.serverErrors(), [/that change is lost/])
  })

  t.test("a predicate's error is logged, and a connecting client never sees it", async t => {
    const s = await overSocketIo(t, s => [decorated([WebSocketGateway(), Allow(s.admin)])])
    s.adminFault = new Error('no table payroll')
    const [error] = await once(s.client(await s.logIn()).socket, 'connect_error')
    t.strictSame([error.message, s.serverErrors()], ['Internal server error', ['no table payroll']])
  })

  t.test("a lost right ends a handler's Observable with its code, and the connection goes on", async t => {
    const s = await overSocketIo(t)
    const { call, socket } = s.client(await s.logIn('root'))
    const ending = call('audit')
    await until(() => s.news.listenerCount('audit') === 1)
    const { id } = socket
    s.admins.clear()
    t.strictSame([await ending, s.news.listenerCount('audit')], ['AUTH_FORBIDDEN', 0])
    t.strictSame([await call('me'), socket.id], ['root', id])
  })

  t.test('an interceptor that retries cannot start a handler again once its right is lost', async t => {
    const retrying = { intercept: (_, next) => next.handle().pipe(retry(1)) }
    // The first is outside our interceptor on Nest 12, and the second on Nest 11.
    const s = await overSocketIo(t, s => [
      { provide: nest.APP_INTERCEPTOR, useValue: retrying },
      decorated([WebSocketGateway()], messages(s), decorated([nest.UseInterceptors(retrying)])),
    ])
    const ending = s.client(await s.logIn('root')).call('audit')
    await until(() => s.news.listenerCount('audit') === 1)
    s.admins.clear()
    await until(() => s.news.listenerCount('audit') === 0, 'the events to end')
    t.strictSame([await ending, s.news.listenerCount('audit')], ['AUTH_FORBIDDEN', 0])
  })

  for (const [kind, events] of Object.entries({
    'keeps failing': () => timer(5).pipe(mergeMap(() => Promise.reject(new Error('flaky')))),
    'is healthy': () => NEVER,
  })) {
    t.test(`endless retries of a handler that ${kind} end with its right, and freeze nothing`, async t => {
      const retrying = {
        intercept: (_, next) =>
          next.handle().pipe(
            retry(),
            finalize(() => (hasEnded = true)),
          ),
      }
      let [runs, hasEnded] = [0, false]
      const s = await overSocketIo(t, s => {
        const methods = { audit: [[SubscribeMessage('audit'), Allow(s.admin)], () => (runs++, events())] }
        return [
          { provide: nest.APP_INTERCEPTOR, useValue: retrying },
          decorated([WebSocketGateway()], methods, decorated([nest.UseInterceptors(retrying)])),
        ]
      })
      s.client(await s.logIn('root')).socket.emit('audit')
      await until(() => runs > 0)
      s.admins.clear()
      await until(() => hasEnded, 'the retries to end')
      const runsAtEnd = runs
      await setTimeout(100)
      t.equal(runs, runsAtEnd)
    })
  }

  t.test('a gateway that extends a guarded class reads the store once for a message', async t => {
    const describe = s => [decorated([WebSocketGateway()], {}, decorated([Allow(loggedIn)], messages(s)))]
    const s = await overSocketIo(t, describe, ['websocket'], { every: '1h' })
    const { call } = s.client(await s.logIn())
    await call('plain')
    t.strictSame(await withReads(s, () => call('plain')), ['plain', 1])
  })

  t.test('an outage during the retries of a message makes its client come back', async t => {
    const retrying = { intercept: (_, next) => next.handle().pipe(retry(3)) }
    const describe = s => {
      const fail = () => {
        s.store.before.load = () => Promise.reject(new Error('down'))
        throw new Error('flaky')
      }
      return [
        { provide: nest.APP_INTERCEPTOR, useValue: retrying },
        decorated(
          [WebSocketGateway()],
          { fail: [[SubscribeMessage('fail')], fail] },
          decorated([nest.UseInterceptors(retrying)]),
        ),
      ]
    }
    const s = await overSocketIo(t, describe, ['websocket'], { every: '1h', fallback: loggedIn })
    const { socket } = s.client(await s.logIn())
    t.match((await once(socket.emit('fail'), 'disconnect'))[0], /^transport/)
  })

  t.test('on a public gateway, a client with a dead cookie is told so, and does not reconnect for ever', async t => {
    const s = await overSocketIo(t, s => [decorated([WebSocketGateway(), Public()], messages(s))], ['websocket'], {
      every: '1h',
    })
    const headers = await s.logIn()
    await s.logOut()
    const { call, socket } = s.client(headers)
    t.equal(await call('me'), 'AUTH_UNAUTHORIZED')
    await setTimeout(200)
    t.ok(socket.connected)
  })

  t.test(
    "a guarded gateway's client whose token has lapsed ahead of its first message comes back with a new one",
    async t => {
      const s = await overSocketIo(
        t,
        s => [decorated([WebSocketGateway(), Public()]), decorated([WebSocketGateway(), Allow(loggedIn)], messages(s))],
        ['websocket'],
        { every: '1h' },
      )
      let token = tokenFor('ann', 'old')
      const { call, socket } = s.client({}, () => ({ token }))
      await once(socket, 'connect')
      s.revoked.add('old')
      token = tokenFor('ann', 'new')
      t.equal((await Promise.all([call('me'), once(socket, 'connect')]))[0], 'AUTH_UNAUTHORIZED')
      t.equal(await call('me'), 'ann')
    },
  )

  t.test("a gateway's messages are judged under a class decorator that returns a proxy", async t => {
    const s = await overSocketIo(
      t,
      s => {
        const isFirst = loggedIn.permit(() => !s.isConnected)
        const methods = { plain: messages(s).plain, handleConnection: [[], () => void (s.isConnected = true)] }
        return [decorated([WebSocketGateway(), Allow(isFirst), type => new Proxy(type, {})], methods)]
      },
      ['websocket'],
      { every: '1h' },
    )
    t.equal(await s.client(await s.logIn()).call('plain'), 'AUTH_FORBIDDEN')
  })

  t.test('on a public gateway, a logout closes the socket of an Observable, or of a refused message', async t => {
    // engine.io may keep a timer for 30 seconds after it has closed a client that polls.
    const s = await overSocketIo(t, s => [decorated([WebSocketGateway(), Public()], messages(s))], ['websocket'])
    const [watched, idle] = [s.client(await s.logIn('root')), s.client(await s.logIn('root'))]
    watched.socket.emit('audit')
    await idle.call('me')
    await until(() => s.news.listenerCount('audit') === 1)
    await Promise.all([once(watched.socket, 'disconnect'), s.logOut('root')])
    t.equal((await Promise.all([idle.call('me'), once(idle.socket, 'disconnect')]))[0], 'AUTH_UNAUTHORIZED')
  })

  t.test("a socket's guarded messages keep their order, however slow the first one's guard is", async t => {
    const order = []
    const message = (name, guard) => [[SubscribeMessage(name), Allow(guard)], () => order.push(name)]
    const slow = loggedIn.permit(() => setTimeout(50, true))
    const methods = { first: message('first', slow), second: message('second', loggedIn) }
    const s = await overSocketIo(t, () => [decorated([WebSocketGateway()], methods)])
    await Promise.all(['first', 'second'].map(s.client(await s.logIn()).call))
    t.strictSame(order, ['first', 'second'])
    await t.rejects(s.nest.get(nest.AuthSuite).admit({ request: { headers: {} } }, loggedIn), {
      code: 'AUTH_UNAUTHORIZED',
    })
  })

  t.test(
    "a ws gateway refuses a handshake with a status, keeps the app's own check, and closes at a logout",
    async t => {
      const verifyClient = ({ req }) => req.headers['x-banned'] === undefined
      const s = await nestSite(t, nest, s => ({
        providers: [decorated([WebSocketGateway({ path: '/live', verifyClient })], messages(s))],
        main: app => void app.useWebSocketAdapter(new nest.WsAdapter(app.getHttpServer())),
      }))
      const [member, heard] = [await s.logIn(), []]
      const open = headers => new WebSocket(`${s.wsUrl}/live`, { headers })
      const status = async headers => (await once(open(headers), 'error'))[0].message.slice(-3)
      const refused = [{}, { ...member, origin: 'https://other.example' }, { ...member, 'x-banned': '1' }]
      t.strictSame(await Promise.all(refused.map(status)), ['401', '403', '401'])

      const socket = open(member).on('message', text => heard.push(JSON.parse(text)))
      await once(socket, 'open')
      for (const event of ['report', 'me']) socket.send(JSON.stringify({ event }))
      await until(() => heard.includes('member'))
      const [[code]] = await Promise.all([once(socket, 'close'), s.logOut()])
      t.strictSame([code, heard.includes('for admins'), s.serverErrors()], [1013, false, []])
    },
  )
})
