import { once } from 'node:events'
import { connect } from 'node:http2'
import { PassThrough } from 'node:stream'
import { basicAuth } from 'fastify-auth-suite'
import t from 'tap'
import { cookieOf, DAY, latch, listen, MINUTE, sessionApp, setCookies, tick, until } from '../../support/app.js'

const SECOND_STEPS = {
  'update()': ({ session }) => session.update(data => void (data.username = data.pending)),
  'login()': ({ session }) => session.login({ username: session.data.pending }),
  assignment: ({ session }) => ((session.data.username = session.data.pending), session.save()),
}

for (const [way, logIn] of Object.entries(SECOND_STEPS)) {
  t.test(`a login by ${way} cannot outrun a lockout`, async t => {
    const { app, start, hold, run } = await sessionApp(t)
    const cookie = await start({ pending: 'member' })
    const late = await hold(cookie, logIn)
    await run(cookie, request => request.session.destroy())
    const response = await late()
    t.same([response.statusCode, setCookies(response), await app.sessions.list('member')], [409, [], []])
  })

  t.test(`a double-clicked login by ${way} works over another user, and keeps nothing of theirs`, async t => {
    const { start, hold, run, read } = await sessionApp(t)
    const cookie = await start({ username: 'admin', admin: true, pending: 'member' })
    const second = await hold(cookie, logIn)
    for (const response of [await run(cookie, logIn), await second()]) {
      t.strictSame(await read(cookieOf(response)), { username: 'member' })
    }
  })
}

t.test('update() does not run on a session that is gone, nor log in past a lockout that rotates', async t => {
  const { start, hold, run, now } = await sessionApp(t)
  let runs = 0
  const expiring = await hold(await start({ pending: 'member' }), request => request.session.update(() => runs++))
  now.advance(30 * MINUTE)
  t.same([(await expiring()).statusCode, runs], [409, 0])
  const cookie = await start({ pending: 'member' })
  const late = await hold(cookie, SECOND_STEPS['update()'])
  await run(cookie, ({ session }) => (delete session.data.pending, session.regenerate()))
  t.equal((await late()).statusCode, 409)
})

t.test('a visitor whose session expires during the password check still logs in', async t => {
  const { start, hold, read, now } = await sessionApp(t)
  const late = await hold(await start({ pending: 'member' }), SECOND_STEPS['login()'])
  now.advance(30 * MINUTE)
  t.equal((await read(cookieOf(await late()))).username, 'member')
})

t.test('a second login while logged in works, unless a logout or a regenerate() came between', async t => {
  const logIn = request => request.session.login({ username: 'member' })
  for (const [between, status] of [
    [[logIn], 200],
    [[logIn, request => request.session.destroy()], 409],
    [[logIn, request => void delete request.auth.username], 409],
    [[request => request.session.regenerate()], 409],
    [[request => request.session.login({ username: 'other' })], 409],
  ]) {
    const { start, hold, run } = await sessionApp(t)
    let cookie = await start({ username: 'member' })
    const second = await hold(cookie, logIn)
    for (const action of between) cookie = cookieOf(await run(cookie, action))
    t.equal((await second()).statusCode, status)
  }
})

t.test('login() after revokeAll() names the right order, and that order works', async t => {
  const { app, start, run, read } = await sessionApp(t)
  const wrong = await run(await start({ username: 'member' }), async ({ session }) => {
    await app.sessions.revokeAll('member')
    await session.login({ username: 'member' })
  })
  t.match(wrong.json(), { statusCode: 409, message: /login\(\) first, then revokeAll\(user, \{ except/ })
  const other = await start({ username: 'member' })
  const right = await run(await start({ username: 'member' }), async ({ session }) => {
    await session.login({ username: 'member' })
    await app.sessions.revokeAll('member', { except: session.id })
  })
  t.strictSame([await read(cookieOf(right)), await read(other)], [{ username: 'member' }, {}])
})

t.test('what was changed in place does not pass to the next user, and one warning names login()', async t => {
  const switchUser = data => {
    data.history.push('/login')
    data.tags.add('new')
    data.profile.theme = 'dark'
    data.assigned = { fresh: true }
    data.username = 'two'
  }
  const { app, start, run, read } = await sessionApp(t, { create: () => ({ history: [] }) })
  for (const change of [
    ({ auth }) => switchUser(auth),
    ({ session }) => session.update(switchUser),
    ({ auth, session }) => (
      switchUser(auth),
      (auth.username = 'one'),
      session.update(data => void (data.username = 'two'))
    ),
  ]) {
    const secrets = { history: ['/private'], tags: new Set(['old']), profile: { card: 4111 }, assigned: { old: true } }
    const response = await run(await start({ username: 'one', ...secrets }), change)
    t.strictSame(await read(cookieOf(response)), { history: [], assigned: { fresh: true }, username: 'two' })
  }
  t.match(app.logs, [/dropped.*login\(/])
  t.equal(app.logs.length, 1)
})

t.test('a user who is named inside an object can be switched there, and inherits nothing', async t => {
  const { start, run, read } = await sessionApp(t, { identify: data => data.user?.id })
  const cookie = await start({ user: { id: 'one', admin: true, roles: ['boss'] } })
  const response = await run(cookie, ({ auth }) => void (auth.user.roles.push('guest'), (auth.user.id = 'two')))
  t.strictSame(await read(cookieOf(response)), { user: { id: 'two' } })
})

t.test('a cookie that has waited is sent only if it still opens the session', async t => {
  const { app, start, run, now, store } = await sessionApp(t)
  const save = ({ auth, session }) => ((auth.seen = now()), session.save())
  const regenerate = ({ session }) => session.regenerate()
  for (const [first, meanwhile, count] of [
    [save, () => {}, 1],
    [save, cookie => run(cookie, regenerate), 0],
    [save, () => (store.before.load = () => Promise.reject(new Error('down'))), 0],
    [regenerate, tick, 1],
    [regenerate, () => tick().then(() => app.sessions.revokeAll('member')), 0],
    [regenerate, () => tick().then(() => (store.before.load = () => Promise.reject(new Error('down')))), 1],
  ]) {
    const cookie = await start({ username: 'member' })
    now.advance(2 * MINUTE)
    const response = await run(cookie, async request => void (await first(request), await meanwhile(cookie)))
    t.same([response.statusCode, setCookies(response).length], [200, count])
    delete store.before.load
  }
})

t.test('nor is it sent by a stream or a hijacked reply that starts late, or by a slow logout', async t => {
  const { app, start, run, now, store } = await sessionApp(t)
  const withdrawn = reply => until(() => !String(reply.raw.getHeader('set-cookie')).includes('sid='))
  // As another process would, so that only the store can tell.
  const rotate = cookie => {
    const record = store.inner.load(cookie.slice(4, 26))
    return store.inner.save({ ...record, version: record.version + 1, secretHash: 'another' }, record.version)
  }
  for (const respond of [
    (cookie, _request, reply) => {
      const stream = new PassThrough()
      until(() => reply.raw.hasHeader('set-cookie'))
        .then(() => rotate(cookie))
        .then(() => withdrawn(reply))
        .then(() => stream.end('late'))
      return stream
    },
    async (cookie, { session }, reply) => {
      await session.save()
      await rotate(cookie)
      await withdrawn(reply.hijack())
      reply.raw.end('late')
    },
    async (_cookie, { session }, reply) => (await session.destroy(), await withdrawn(reply), 'late'),
  ]) {
    const cookie = await start({ username: 'member' })
    now.advance(2 * MINUTE)
    const response = await run(cookie, (request, reply) => respond(cookie, request, reply))
    t.same([response.body, setCookies(response)], ['late', []])
  }
  t.same(app.logs, [])
})

for (const [name, meanwhile] of Object.entries({
  'a rotation': (run, cookie) => run(cookie, ({ session }) => session.regenerate()),
  'a logout': (run, cookie) => run(cookie, ({ session }) => session.destroy()),
  'a login after a revocation': async (run, cookie, app) => {
    await app.sessions.revokeAll('member')
    await run(cookie, ({ session }) => session.login({ username: 'member' }))
  },
})) {
  t.test(`${name} in this process withdraws a stream's waiting cookie at once`, async t => {
    const { app, start, run, now } = await sessionApp(t)
    const [cookie, bystander] = [await start({ username: 'member' }), await start({ username: 'bystander' })]
    now.advance(2 * MINUTE)
    const [streams, replies] = [[new PassThrough(), new PassThrough()], []]
    const responses = [cookie, bystander].map((each, n) =>
      run(each, (_request, reply) => (replies.push(reply), streams[n])).then(r => r),
    )
    await until(() => replies.filter(reply => reply.raw.hasHeader('set-cookie')).length === 2)
    await meanwhile(run, cookie, app)
    for (const stream of streams) stream.end('late')
    t.strictSame((await Promise.all(responses)).map(cookieOf), [undefined, bystander])
  })
}

t.test('the slow answer to a refused or ended session does not clear a login made meanwhile', async t => {
  for (const [via, stamp, end] of [
    ['cookie', 'old', () => {}],
    ['header', 'old', () => {}],
    ['cookie', 'new', session => session.destroy()],
    ['header', 'new', session => session.destroy()],
  ]) {
    const { run } = await sessionApp(t, { header: 'token', toAuth: data => data.stamp === 'new' && data })
    const logIn = stamp => request => request.session.login({ username: 'member', stamp }, { via })
    const credential = response => (via === 'cookie' ? cookieOf(response) : response.headers.token)
    for (const logsIn of [false, true]) {
      const headers = { [via === 'cookie' ? 'cookie' : 'token']: credential(await run(undefined, logIn(stamp))) }
      const response = await run(
        undefined,
        async ({ session }) => {
          await end(session)
          if (logsIn) await run(undefined, logIn('new'), { headers })
        },
        { headers },
      )
      t.equal(credential(response), logsIn ? undefined : via === 'cookie' ? 'sid=' : '')
    }
  }
})

t.test("a slow answer leaves out a refusal's empty header, since a login need not send the old one", async t => {
  const { run } = await sessionApp(t, { header: 'token', toAuth: () => false })
  const { headers } = await run(undefined, ({ session }) => session.login({ username: 'member' }, { via: 'header' }))
  const slow = async (_request, reply) => [reply.getHeader('token'), await until(() => !reply.hasHeader('token'))][0]
  const response = await run(undefined, slow, { headers: { token: headers.token } })
  t.strictSame([response.body, response.headers.token], ['', undefined])
})

t.test('a new secret that the headers left without is an error', async t => {
  const gate = { outcomes: [] }
  const { app, start, store } = await sessionApp(t, {
    setUp: app =>
      app.get('/late', async ({ session, query }, reply) => {
        store.before.save = store.before.create = () => reply.hijack().raw.flushHeaders()
        const call = query.regenerate ? session.regenerate() : session.login({ username: 'member' })
        gate.outcomes.push(await call.catch(error => error.code))
        reply.raw.end()
      }),
  })
  const [visitor, member] = [await start({ cart: [] }), await start({ username: 'member' })]
  const url = `${await listen(app)}/late`
  for (const [cookie, query] of [
    ['', ''],
    [visitor, ''],
    [member, '?regenerate=1'],
  ]) {
    await (await fetch(url + query, { headers: { cookie } })).text()
  }
  t.strictSame(gate.outcomes, Array(3).fill('AUTH_SESSION_TOO_LATE'))
})

t.test('a hijacked reply extends the session through save(), and otherwise warns once', async t => {
  const { app, start, run, now } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  const hijack = (_request, reply) => void reply.hijack().raw.end()
  await run(cookie, hijack)
  now.advance(2 * MINUTE)
  await run(cookie, hijack, { url: '/passive' })
  t.equal(
    cookieOf(await run(cookie, (request, reply) => request.session.save().then(() => hijack(request, reply)))),
    cookie,
  )
  await tick()
  t.same(app.logs, [])
  now.advance(2 * MINUTE)
  for (let turn = 0; turn < 2; turn++) await run(cookie, hijack).then(tick)
  t.match(app.logs, [/hijacked reply does not extend.*save\(\)/])
  t.equal(app.logs.length, 1)
})

t.test('with the logger off, that is a process warning', async t => {
  const warnings = t.capture(process, 'emitWarning')
  const { start, run, now } = await sessionApp(t, { fastify: { logger: false } })
  const cookie = await start({ username: 'member' })
  now.advance(2 * MINUTE)
  await run(cookie, (_request, reply) => void reply.hijack().raw.end()).then(tick)
  t.match(warnings(), [{ args: [/hijacked reply does not extend/] }])
})

t.test("a session that is longer than the browser's 400 days gets its cookie again in time", async t => {
  const write = ({ session }) => session.update(data => void (data.count = (data.count ?? 0) + 1))
  for (const [action, url] of [
    [undefined, '/'],
    [write, '/'],
    [write, '/passive'],
  ]) {
    const { start, run, now } = await sessionApp(t, { expiration: '730d' })
    const cookie = await start({ username: 'member' })
    const sentOn = [0]
    for (let day = 5; day < 730; day += 5) {
      now.advance(5 * DAY)
      if (cookieOf(await run(cookie, action, { url })) === cookie) sentOn.push(day)
    }
    t.equal(Math.max(...[...sentOn, 730].map((day, index) => day - (sentOn[index - 1] ?? 0))), 15)
  }
})

for (const first of ['session', 'basicAuth']) {
  t.test(`the error page of a cross-site request reads a blank session, when ${first} refuses it`, async t => {
    const { app, start, run, store } = await sessionApp(t, {
      create: () => ({ theme: 'light' }),
      before: app => first === 'basicAuth' && app.register(basicAuth, { authenticate: () => false }),
      setUp: app =>
        app.setErrorHandler((error, { session }) => [error.code, { ...session.data }, (session.data.seen = true)]),
    })
    const cookie = await start({ username: 'member' })
    store.calls.length = 0
    const response = await run(cookie, undefined, { method: 'POST', headers: { 'sec-fetch-site': 'cross-site' } })
    t.strictSame([response.statusCode, response.json()], [403, ['AUTH_CROSS_SITE', { theme: 'light' }, true]])
    t.same([store.calls, setCookies(response), app.logs], [[], [], []])
  })
}

t.test('calls that succeed do not let others pile up in a store that hangs', async t => {
  const { start, run, store } = await sessionApp(t, { storeTimeout: '50ms' })
  const cookie = await start({ username: 'member' })
  store.before.create = latch().wait
  store.calls.length = 0
  for (let round = 0; round < 6; round++) {
    await Promise.all(Array.from({ length: 50 }, () => start({ seen: true })))
    await run(cookie)
  }
  t.ok(store.writes() >= 100 && store.writes() < 160, `${store.writes()} of 300 calls were sent`)
})

t.test('the checks of a waiting cookie stop when an HTTP/2 client gives up', async t => {
  const gate = latch()
  const { app, start, now, store } = await sessionApp(t, {
    fastify: { http2: true },
    setUp: app => app.get('/slow', request => request.session.save().then(gate.wait)),
  })
  const cookie = await start({ username: 'member' })
  now.advance(2 * MINUTE)
  const client = connect(await listen(app))
  const stream = client.request({ ':path': '/slow', cookie })
  await gate.reached
  stream.close(8)
  await once(stream, 'close')
  await new Promise(resolve => client.close(resolve))
  store.calls.length = 0
  await new Promise(resolve => setTimeout(resolve, 1200))
  t.same(store.calls, [])
})

t.test("a visitor's slow login does not undo a login and a logout by assignment that came between", async t => {
  const { start, hold, run, now } = await sessionApp(t)
  const cookie = await start({ pending: 'member' })
  const late = await hold(cookie, SECOND_STEPS['login()'])
  now.advance(1000)
  await run(cookieOf(await run(cookie, SECOND_STEPS['login()'])), ({ auth }) => void delete auth.username)
  t.equal((await late()).statusCode, 409)
})
