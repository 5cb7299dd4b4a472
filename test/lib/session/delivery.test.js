import { once } from 'node:events'
import { connect } from 'node:http2'
import { PassThrough } from 'node:stream'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { cookieOf, latch, listen, MINUTE, sessionApp, setCookies, tick, until } from '../../support/app.js'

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
    t.strictSame([response.statusCode, setCookies(response).length], [200, count])
    delete store.before.load
  }
})

t.test('a stale cookie is not sent by a stream or a hijacked reply that starts late, or by a slow logout', async t => {
  const { app, start, run, now, store } = await sessionApp(t)
  const withdrawn = reply => until(() => !String(reply.raw.getHeader('set-cookie')).includes('sid='))
  // As another process would, so that only the store can tell.
  const rotate = cookie => {
    const record = store.inner.load(cookie.slice(4, 26))
    return store.inner.save({ ...record, version: record.version + 1, secretHash: 'another' }, record.version)
  }
  for (const respond of [
    cookie => {
      const stream = new PassThrough()
      until(() => stream.readableFlowing)
        .then(() => rotate(cookie))
        .then(() => (store.calls.length = 0))
        .then(() => until(() => store.calls.includes('load')))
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
    t.strictSame([response.body, setCookies(response)], ['late', []])
  }
  t.strictSame(app.logs, [])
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
    const streams = [new PassThrough(), new PassThrough()]
    const responses = [cookie, bystander].map((each, n) => run(each, () => streams[n]).then(r => r))
    await until(() => streams.every(stream => stream.readableFlowing))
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
  const login = ({ session }) => session.login({ username: 'member' }, { via: 'header' })
  const logIn = async () => (await run(undefined, login)).headers.token
  const sent = async action => (await run(undefined, action, { headers: { token: await logIn() } })).headers.token
  t.strictSame([await sent(() => {}), await sent(() => setTimeout(1100))], ['', undefined])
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
  await setTimeout(1200)
  t.strictSame(store.calls, [])
})

t.test('a timer or listener of ours that meets a broken response logs the error, and the process goes on', async t => {
  const { app, start, run } = await sessionApp(t)
  const sabotage = reply =>
    Object.setPrototypeOf(
      reply.raw,
      Object.create(Object.getPrototypeOf(reply.raw), {
        headersSent: { get: () => JSON.parse('{') },
      }),
    )
  let held
  await run(await start({ username: 'member' }), ({ session }, reply) => ((held = reply), session.destroy()))
  sabotage(held)
  await until(() => app.logs.length > 0)
  t.match(app.logs[0], /would have ended the process/)
})

t.test('one warning says when SameSite may have made a write replace a login', async t => {
  const from = (method, site = 'cross-site') => ({
    method,
    headers: { 'sec-fetch-site': site, 'sec-fetch-mode': 'navigate' },
  })
  const write = ({ auth }) => void (auth.notice = 'Paid')
  for (const [sameSite, request, action, warning] of [
    ['lax', from('POST'), write, /SameSite=Lax.*session: false/],
    ['strict', from('GET'), write, /SameSite=Strict.*'lax'/],
    ['lax', from('GET'), write],
    ['none', from('POST'), write],
    ['strict', from('GET', 'same-site'), write],
    ['lax', from('POST'), ({ session }) => session.login({ username: 'member' })],
  ]) {
    const { app, run } = await sessionApp(t, { csrf: false, cookie: { name: 'sid', sameSite } })
    for (let round = 0; round < 2; round++) t.equal(setCookies(await run(undefined, action, request)).length, 1)
    t.equal(app.logs.length, warning ? 1 : 0)
    if (warning) t.match(app.logs[0], warning)
  }
})

t.test("a login's cookie leaves with a hijacked reply, beside the app's own cookie and cache policy", async t => {
  const { app, read } = await sessionApp(t, {
    setUp: app =>
      app.get('/hijacked/:n', async ({ session, params }, reply) => {
        await session.login({ username: 'member' })
        ways[params.n][0](reply.hijack())
        reply.raw.end()
      }),
  })
  const ways = [
    [() => {}, 1, 'private'],
    [({ raw }) => raw.writeHead(200, { 'cache-control': 'private' }), 1, 'private'],
    [({ raw }) => raw.writeHead(200, { 'Set-Cookie': 'theme=dark' }), 2, 'private'],
    [({ raw }) => raw.writeHead(200, 'OK', ['set-cookie', 'theme=dark']), 2, 'private'],
    [({ raw }) => raw.setHeader('set-cookie', 'theme=dark').flushHeaders(), 2, 'private'],
    [reply => reply.header('cache-control', 'no-store'), 1, 'no-store'],
  ]
  const url = await app.listen({ host: '127.0.0.1', port: 0 })
  for (const [n, [way, count, policy]] of ways.entries()) {
    const { headers } = await fetch(`${url}/hijacked/${n}`)
    const lines = headers.getSetCookie()
    const data = await read(lines.at(-1).split(';')[0])
    t.strictSame(
      [lines.length, headers.get('cache-control'), data],
      [count, policy, { username: 'member' }],
      String(way),
    )
  }
})
