import { once } from 'node:events'
import { connect } from 'node:net'
import { anyOf, basicAuth, bearerToken, cookieToken, customAuth, dispatch, guard, isWebToken } from 'fastify-auth-suite'
import t from 'tap'
import { admin, basic, createApp, latch, listen, loggedIn, MINUTE, sessionApp, tick } from '../../support/app.js'
import { secret, sign } from '../../support/tokens.js'

const PEOPLE = {
  visitor: {},
  member: { username: 'member' },
  admin: { username: 'admin', admin: true },
  robot: { robot: true },
}
const robot = guard(auth => auth.robot === true)

async function appWithRoles(t) {
  const app = createApp(t)
  await app.register(customAuth, {
    authenticate({ headers: { as } }) {
      if (as === 'outage') throw new Error('db password is hunter2')
      return PEOPLE[as]
    },
  })
  const ask = (url, as, method) => app.inject({ url, method, headers: { as } })
  const each = (url, people, pick) => Promise.all(people.map(async as => pick(await ask(url, as))))
  return {
    app,
    ask,
    statuses: (url, ...people) => each(url, people, r => r.statusCode),
    bodies: (url, ...people) => each(url, people, r => r.body),
  }
}

t.test('guard gives 401 and permit gives 403', async t => {
  const { app, ask, statuses } = await appWithRoles(t)
  app.get('/open', () => 'ok')
  app.get('/member', { preHandler: loggedIn }, () => 'ok')
  app.get('/admin', { onRequest: admin }, () => 'ok')
  app.get(
    '/handled',
    admin.handle(() => 'ok'),
  )
  app.get('/and', { preHandler: loggedIn.and(auth => auth.admin === true) }, () => 'ok')
  app.get('/any', { preHandler: anyOf(robot, admin) }, () => 'ok')
  app.get('/any-reversed', { preHandler: anyOf(admin, robot) }, () => 'ok')
  const people = ['nobody', 'visitor', 'member', 'admin']
  t.strictSame(await statuses('/open', ...people), [200, 200, 200, 200])
  t.strictSame(await statuses('/member', ...people), [401, 401, 200, 200])
  t.strictSame(await statuses('/admin', ...people), [401, 401, 403, 200])
  t.strictSame(await statuses('/handled', ...people), [401, 401, 403, 200])
  t.strictSame(await statuses('/and', ...people), [401, 401, 401, 200])
  for (const url of ['/any', '/any-reversed'])
    t.strictSame(await statuses(url, ...people, 'robot'), [401, 401, 403, 200, 200])
  t.equal((await ask('/admin', 'visitor')).json().code, 'AUTH_UNAUTHORIZED')
  t.equal((await ask('/admin', 'member')).json().code, 'AUTH_FORBIDDEN')
})

t.test('a refused request never runs its handler', async t => {
  const predicates = {
    false: [() => false, 403],
    'resolves to false': [async () => false, 403],
    'gives a thenable of false': [() => ({ then: resolve => void setImmediate(resolve, false) }), 403],
    'gives an Error': [() => new Error('no'), 403],
    'gives an empty list': [async () => [], 403],
    throws: [() => JSON.parse('{'), 500],
    'throws undefined': [
      () => {
        throw undefined
      },
      500,
    ],
    rejects: [() => Promise.reject(Object.assign(new Error('no such note'), { statusCode: 404 })), 404],
    'rejects with null': [() => Promise.reject(null), 500],
  }
  for (const [name, [predicate, status]] of Object.entries(predicates)) {
    const { app, ask } = await appWithRoles(t)
    let runs = 0
    const check = loggedIn.permit(predicate)
    app.get('/hook', { preHandler: check }, () => ++runs)
    app.get(
      '/handle',
      check.handle(() => ++runs),
    )
    app.get('/any', { preHandler: anyOf(robot, check) }, () => ++runs)
    for (const url of ['/hook', '/handle', '/any']) {
      for (const method of ['GET', 'HEAD'])
        t.equal((await ask(url, 'member', method)).statusCode, status, `${name}: ${method} ${url}`)
    }
    t.equal(runs, 0)
  }
})

t.test('a refused request never runs its handler while a slow store saves, even if the client disconnects', async t => {
  let runs = 0
  const sendsAndForgets = async (_request, reply) => void reply.code(401).send('no')
  const sendsAndReturns = async (_request, reply) => reply.code(401).send('no')
  const { app, store } = await sessionApp(t, {
    setUp(app) {
      app.addHook('onRequest', async request => void (request.auth.seen = true))
      for (const [name, preHandler] of Object.entries({ loggedIn, sendsAndForgets, sendsAndReturns })) {
        app.get(`/${name}`, { preHandler }, () => ++runs)
      }
    },
  })
  await listen(app)
  for (const url of ['/loggedIn', '/sendsAndForgets', '/sendsAndReturns']) {
    store.before.create = tick
    t.equal((await app.inject(url)).statusCode, 401)

    const gate = latch()
    store.before.create = gate.wait
    const accepted = once(app.server, 'connection')
    const socket = connect(app.server.address().port, '127.0.0.1')
    socket.write(`GET ${url} HTTP/1.1\r\nHost: localhost\r\n\r\n`)
    const [serverSide] = await accepted
    await gate.reached
    socket.destroy()
    await once(serverSide, 'close')
    await tick()
    gate.open()
    for (let turn = 0; turn < 5; turn++) await tick()
    t.equal(runs, 0, url)
  }
})

t.test('an async permit sees the request, and a handler may send later', async t => {
  const { app, statuses, bodies } = await appWithRoles(t)
  const owner = loggedIn.permit(async (auth, request) => auth.username === request.params.owner)
  app.get('/hook/:owner', { preHandler: owner }, () => 'ok')
  app.get(
    '/handle/:owner',
    owner.handle(function (_request, reply) {
      setImmediate(() => reply.send(String(this === app)))
    }),
  )
  t.strictSame(await statuses('/hook/member', 'member', 'admin'), [200, 403])
  t.strictSame(await bodies('/handle/member', 'member'), ['true'])
})

t.test('dispatch runs the first handler that accepts', async t => {
  const { app, ask, statuses, bodies } = await appWithRoles(t)
  app.get(
    '/',
    dispatch(
      admin.handle(() => 'admin'),
      loggedIn.handle(() => 'member'),
      () => 'welcome',
    ),
  )
  app.get(
    '/strict',
    dispatch(
      admin.handle(() => 'admin'),
      robot.handle(() => 'robot'),
    ),
  )
  t.strictSame(await bodies('/', 'admin', 'member', 'visitor', 'nobody'), ['admin', 'member', 'welcome', 'welcome'])
  t.strictSame(await statuses('/strict', 'robot', 'member', 'visitor'), [200, 403, 401])
  t.equal((await ask('/', 'outage')).statusCode, 503, 'never the fallback when unavailable')
  t.equal((await ask('/', 'visitor')).headers['cache-control'], 'private')
})

t.test('a guard with no mechanism says so', async t => {
  const app = createApp(t)
  app.get('/hook', { preHandler: loggedIn }, () => 'secret')
  app.get(
    '/handle',
    loggedIn.handle(() => 'secret'),
  )
  for (const url of ['/hook', '/handle']) {
    t.match((await app.inject(url)).json(), { statusCode: 500, code: 'AUTH_NO_MECHANISM', message: /Register session/ })
  }
})

t.test('misuse fails closed, naming the fix', async t => {
  t.throws(() => guard(), /needs a predicate/)
  t.throws(() => loggedIn.permit('admin'), /needs a predicate/)
  t.throws(() => loggedIn.handle(), /needs a route handler/)
  t.throws(() => anyOf(), /one or more guards/)
  t.throws(() => anyOf(loggedIn, auth => auth.admin), /Wrap a predicate/)
  t.throws(
    () =>
      dispatch(
        () => 'open',
        admin.handle(() => 'admin'),
      ),
    /plain handler, last/,
  )
  t.throws(() => dispatch(admin), /g\.handle/)
  t.throws(() => guard(loggedIn), /already a guard/)
  const { app, ask } = await appWithRoles(t)
  for (const options of [{ prehandler: loggedIn }, { onResponse: [loggedIn] }]) {
    t.throws(() => app.get('/open', options, () => 'secret'), /cannot take a guard. Use preHandler/)
  }
  await t.rejects(customAuth({ authenticate: () => null }), /app.register\(customAuth, options\)/)
  app.get('/', { preHandler: async (request, reply) => loggedIn(request, reply) }, () => 'secret')
  t.match((await ask('/', 'visitor')).json(), { statusCode: 500, message: /A guard is a hook/ })
})

t.test("a 401 has a reason, and the log has the guard's name", async t => {
  const logs = []
  const { app, start, run, now } = await sessionApp(t, {
    fastify: { logger: { level: 'info', stream: { write: line => logs.push(JSON.parse(line).guard) } } },
    async setUp(app) {
      await app.register(basicAuth, { authenticate: () => false })
      await app.register(bearerToken, { secret, isRevoked: claims => claims.revoked })
      await app.register(cookieToken, { secret, cookieName: 'token' })
      app.setErrorHandler(error => error.reason)
      app.get('/why', { preHandler: anyOf(loggedIn, guard(isWebToken)).named('anyone') }, () => 'in')
    },
  })
  const [idle, rotated] = [await start(PEOPLE.member), await start(PEOPLE.member)]
  await run(rotated, request => request.session.regenerate())
  const reason = async headers => (await app.inject({ url: '/why', headers })).body
  t.equal(await reason({ cookie: rotated }), 'invalid')
  now.advance(30 * MINUTE)
  for (const [headers, expected] of [
    [{}, 'missing'],
    [{ cookie: await start({ visitor: true }) }, 'missing'],
    [{ cookie: idle }, 'expired'],
    [{ authorization: basic('a', 'b') }, 'invalid'],
    [{ authorization: 'Bearer a.b.c' }, 'invalid'],
    [{ authorization: `Bearer ${await sign({ exp: 1 })}` }, 'expired'],
    [{ authorization: `Bearer ${await sign({ revoked: true })}` }, 'revoked'],
    [{ cookie: `token=${await sign({ exp: 1 })}` }, 'expired'],
  ]) {
    t.equal(await reason(headers), expected)
  }
  t.ok(logs.includes('anyone'))
  t.throws(() => loggedIn.named(), /takes a name/)
})
