import { Readable } from 'node:stream'
import { setTimeout } from 'node:timers/promises'
import { customAuth, guard, loginRedirect, rawAuth } from 'fastify-auth-suite'
import t from 'tap'
import {
  byHeader,
  createApp,
  latch,
  listen,
  loggedIn,
  messagesOf,
  sessionApp,
  statusesOf,
  until,
  tick,
} from '../../support/app.js'

const owner = loggedIn.permit(async auth => auth.admin === true)
const handler = () => 'private'

async function site(t) {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  return app
}

t.test('the failure of a run that nobody awaits becomes the response', async t => {
  const app = await site(t)
  await app.register(loginRedirect, { to: '/login' })
  const slips = {
    plain: (request, reply) => owner.run(request, () => reply.send('private')),
    then: (request, reply) => owner.run(request, handler).then(text => reply.send(text)),
    finally: (request, reply) => owner.run(request, () => reply.send('private')).finally(() => {}),
    typed: (request, reply) => owner.run(request, () => reply.send('private'), reply.type('text/html')),
    twice: (request, reply) => [owner.run(request, () => reply.send('private')), owner.run(request, handler)],
  }
  for (const [name, slip] of Object.entries(slips)) app.get(`/${name}`, (request, reply) => void slip(request, reply))
  app.get('/throws', request => void owner.run(request, () => Promise.reject(null)))
  for (const name of Object.keys(slips)) t.strictSame(await statusesOf(app, `/${name}`), [401, 403, 200], name)
  t.strictSame(await statusesOf(app, '/throws'), [401, 403, 500])
  t.equal((await app.inject({ url: '/plain', headers: { accept: 'text/html' } })).statusCode, 303)
})

t.test('a run that fails while the response waits in onSend is only logged', async t => {
  const app = await site(t)
  const onSend = () => setTimeout(30)
  app.get('/after', { onSend }, request => (owner.run(request, handler), 'public'))
  app.get('/before', { onSend }, (request, reply) => void (reply.send('public'), owner.run(request, handler)))
  app.get('/sent', (request, reply) => void (reply.send('public'), owner.run(request, handler)))
  for (const url of ['/after', '/before', '/sent']) {
    app.logs.length = 0
    const { statusCode, body } = await app.inject(url)
    await until(() => app.logs.length > 0)
    t.strictSame(
      [statusCode, body, await messagesOf(app)],
      [200, 'public', ["a guard's run() failed, and nobody awaited it"]],
    )
  }
})

t.test('a run on a request from rawAuth is logged, and one that is caught is left alone', async t => {
  const app = await site(t)
  app.get('/', request => owner.run(request, handler).catch(() => 'caught'))
  t.strictSame([(await app.inject('/')).body, await messagesOf(app)], ['caught', []])
  owner.run(await rawAuth(app)({ headers: {}, method: 'GET', url: '/' }), handler)
  await until(() => app.logs.length > 0)
  t.match(JSON.parse(app.logs[0]), { level: 50, err: { code: 'AUTH_UNAUTHORIZED' } })
})

t.test('the response does not wait for a run', async t => {
  const [app, gate] = [await site(t), latch()]
  app.get('/', request => (loggedIn.run(request, gate.wait), 'at once'))
  t.equal((await app.inject({ url: '/', headers: { as: 'member' } })).body, 'at once')
  gate.open()
})

const CHANGES = {
  replace: ({ session }) => session.destroy().then(() => (session.data.username = 'other')),
  save: ({ session }) => session.save(),
  nothing: () => {},
  count: ({ auth }) => auth.count++,
  destroy: ({ session }) => session.destroy(),
  assignment: ({ auth }) => delete auth.username,
  login: ({ session }) => session.login({ username: 'other' }),
  spend: ({ auth }) => (auth.admin = false),
}

t.test('a pass by run in a hook is checked again before the handler, unless its own work changed the user', async t => {
  const admin = loggedIn.permit(auth => auth.admin === true)
  const onRequest = request => admin.run(request, () => CHANGES[request.query.work](request)).then(() => {})
  const preHandler = async request => void (await CHANGES[request.query.later](request))
  const { app, start } = await sessionApp(t, { setUp: app => app.get('/x', { onRequest, preHandler }, handler) })
  for (const [work, later, status] of [
    ['nothing', 'nothing', 200],
    ['nothing', 'destroy', 401],
    ['count', 'assignment', 401],
    ['count', 'login', 403],
    ['destroy', 'nothing', 200],
    ['assignment', 'nothing', 200],
    ['login', 'nothing', 200],
    ['spend', 'nothing', 200],
    ['spend', 'count', 200],
    ['destroy', 'destroy', 200],
    ['replace', 'destroy', 401],
    ['destroy', 'login', 200],
    ['assignment', 'save', 200],
    ['login', 'destroy', 401],
    ['spend', 'destroy', 401],
    ['spend', 'assignment', 401],
    ['spend', 'login', 403],
  ]) {
    const headers = { cookie: await start({ username: 'boss', admin: true, count: 0 }) }
    t.equal((await app.inject({ url: '/x', query: { work, later }, headers })).statusCode, status, `${work}, ${later}`)
  }
})

t.test("an async guard's run in a hook is asked once, and its work may log in another user", async t => {
  let asked = 0
  const slow = loggedIn.permit(async auth => (asked++, auth.admin === true))
  const preHandler = request => slow.run(request, () => CHANGES[request.query.work](request)).then(() => {})
  const { app, start } = await sessionApp(t, { setUp: app => app.get('/x', { preHandler }, handler) })
  for (const work of ['nothing', 'login']) {
    asked = 0
    const headers = { cookie: await start({ username: 'boss', admin: true }) }
    t.strictSame([(await app.inject({ url: '/x', query: { work }, headers })).statusCode, asked], [200, 1], work)
  }
})

t.test('a redirect or a stream that has begun is left alone by the failure of a run', async t => {
  const app = await site(t)
  const onSend = (_request, _reply, _payload, done) => void setTimeout(30).then(() => done())
  const late = Readable.from(
    (async function* () {
      yield setTimeout(30, 'public')
    })(),
  )
  app.get('/redirect', { onSend }, (request, reply) => void (reply.redirect('/'), owner.run(request, handler)))
  app.get('/stream', (request, reply) => void (reply.send(late), owner.run(request, handler)))
  t.strictSame([(await app.inject('/redirect')).statusCode, (await app.inject('/stream')).statusCode], [302, 200])
})

t.test('an answer that follows the failure of a run is dropped', async t => {
  const [app, left] = [await site(t), []]
  const onSend = (_request, _reply, payload, done) => void setTimeout(40).then(() => (done(), left.push(payload)))
  app.get('/', { onSend }, request => (owner.run(request, handler), setTimeout(10, 'private')))
  const response = await fetch(await listen(app))
  t.strictSame([response.status, (await response.json()).code], [401, 'AUTH_UNAUTHORIZED'])
  await until(() => left.length === 2)
})

t.test("a run's work may spend the right that an async predicate has granted", async t => {
  let credits = 1
  const paying = loggedIn.permit(async () => credits > 0)
  const preHandler = request => paying.run(request, auth => void (credits--, (auth.spent = true)))
  const { app, start } = await sessionApp(t, { setUp: app => app.get('/x', { preHandler }, handler) })
  const headers = { cookie: await start({ username: 'member' }) }
  for (const status of [200, 403]) t.equal((await app.inject({ url: '/x', headers })).statusCode, status)
})

t.test("what a run's work changes is judged by the same guard on the route, and not by the run itself", async t => {
  const isMember = async auth => auth.org === 'acme'
  for (const member of [loggedIn.permit(isMember), loggedIn.and(isMember), loggedIn.load(isMember)]) {
    const switchOrg = request => member.run(request, () => void (request.session.data.org = 'zeta'))
    const switchAgain = async request => void (request.session.data.org = 'other')
    const { app, start } = await sessionApp(t, {
      setUp(app) {
        app.get('/route', { onRequest: member, preHandler: switchOrg }, handler)
        app.register(async scope => member.protect(scope).get('/scope', { preHandler: switchOrg }, handler))
        app.get('/run', { preHandler: switchOrg }, handler)
        app.get('/later', { preHandler: [switchOrg, switchAgain] }, handler)
      },
    })
    const isServed = []
    for (const url of ['/route', '/scope', '/run', '/later']) {
      const headers = { cookie: await start({ username: 'ann', org: 'acme' }) }
      isServed.push((await app.inject({ url, headers })).statusCode === 200)
    }
    t.strictSame(isServed, [false, false, true, false])
  }
})

t.test("a run's work excuses only its own change, and not a later one to the query or the user", async t => {
  const member = loggedIn.load(async (_auth, { query }) => query.org === 'acme')
  const WORK = { write: ({ session }) => void (session.data.seen = true), reload: ({ session }) => session.reload() }
  const LATER = {
    nothing() {},
    move: ({ query }) => void (query.org = 'zeta'),
    logout: ({ session }) => session.destroy(),
  }
  const preHandler = [
    request => member.run(request, () => WORK[request.params.work](request)).then(() => {}),
    async request => void (await LATER[request.params.later](request)),
  ]
  const setUp = app => app.get('/:work/:later', { preHandler }, handler)
  const { app, start } = await sessionApp(t, { toAuth: ({ username }) => ({ username }), setUp })
  for (const work of Object.keys(WORK)) {
    const statuses = []
    for (const later of Object.keys(LATER)) {
      const headers = { cookie: await start({ username: 'ann' }) }
      statuses.push((await app.inject({ url: `/${work}/${later}?org=acme`, headers })).statusCode)
    }
    t.strictSame(statuses, [200, work === 'write' ? 403 : 200, 401], work)
  }
})

t.test('what changes while an async predicate waits is judged before the handler', async t => {
  const member = loggedIn.permit(({ org }) => tick().then(() => org === 'acme'))
  const preHandler = async request =>
    void (await Promise.all([member.run(request, () => {}), loggedIn.run(request, auth => (auth.org = 'zeta'))]))
  const { app, start } = await sessionApp(t, { setUp: app => app.get('/x', { preHandler }, handler) })
  const headers = { cookie: await start({ username: 'ann', org: 'acme' }) }
  t.equal((await app.inject({ url: '/x', headers })).statusCode, 403)
})

t.test('a right that a run has spent is not asked for again after a body is read, or after a reload', async t => {
  let credit
  const hasCredit = loggedIn.permit(async () => credit > 0)
  const unrelated = loggedIn.load(async () => 'row')
  const spend = more => request => hasCredit.run(request, () => (credit--, more(request.session))).then(() => {})
  const write = ({ data }) => void (data.visits = (data.visits ?? 0) + 1)
  const setUp = app =>
    app
      .post('/early', { onRequest: [unrelated, spend(write)] }, handler)
      .post(
        '/reload',
        { preHandler: [spend(session => session.reload()), async ({ session }) => write(session)] },
        handler,
      )
  const { app, start } = await sessionApp(t, { toAuth: ({ username }) => ({ username }), setUp })
  for (const url of ['/early', '/reload']) {
    credit = 1
    const headers = { cookie: await start({ username: 'ann' }) }
    t.strictSame(
      [(await app.inject({ method: 'POST', url, headers, body: { a: 1 } })).statusCode, credit],
      [200, 0],
      url,
    )
  }
})

t.test("after a run has spent a right, a later hook's reload refuses only a session that has ended", async t => {
  const hasCredit = loggedIn.permit(auth => auth.credit > 0)
  const reload = async ({ query, server, session }) => {
    if (query.revoke) await server.sessions.revokeAll('ann')
    await session.reload()
  }
  const preHandler = [request => hasCredit.run(request, auth => void auth.credit--), reload]
  const toAuth = ({ username }) => ({ username, credit: credits.shift() })
  const { app, start } = await sessionApp(t, { toAuth, setUp: app => app.get('/x', { preHandler }, handler) })
  const [credits, headers] = [[1, 0, 1], { cookie: await start({ username: 'ann' }) }]
  t.equal((await app.inject({ url: '/x', headers })).statusCode, 200)
  t.equal((await app.inject({ url: '/x?revoke=1', headers })).statusCode, 401)
})

t.test(
  "after a run has spent a right, a guest's logout counts, and a session beside another mechanism does not",
  async t => {
    const hasCredit = guard(auth => auth.credit > 0)
    const spend = request => hasCredit.run(request, auth => void auth.credit--)
    const setUp = async app => {
      await app.register(customAuth, { authenticate: ({ headers }) => (headers.key ? { credit: 1 } : null) })
      app.get('/end', { preHandler: [spend, ({ session }) => session.destroy()] }, handler)
      app.get('/name', { preHandler: [spend, ({ session }) => session.login({ username: 'ann' })] }, handler)
    }
    const { app, start } = await sessionApp(t, { setUp })
    t.equal((await app.inject({ url: '/end', headers: { cookie: await start({ credit: 1 }) } })).statusCode, 401)
    t.equal((await app.inject({ url: '/name', headers: { key: 'k' } })).statusCode, 200)
  },
)

t.test('after a run has spent a right, the same user may start a session in a header', async t => {
  const hasCredit = loggedIn.permit(auth => auth.credit > 0)
  const preHandler = [
    request => hasCredit.run(request, auth => void auth.credit--),
    ({ session }) => session.login({ username: 'ann' }, { via: 'header' }),
  ]
  const { app, start } = await sessionApp(t, { header: 'key', setUp: app => app.get('/x', { preHandler }, handler) })
  const headers = { cookie: await start({ username: 'ann', credit: 1 }) }
  t.equal((await app.inject({ url: '/x', headers })).statusCode, 200)
})
