import { once } from 'node:events'
import { sign } from '@fastify/cookie'
import websocket from '@fastify/websocket'
import { guard } from 'fastify-auth-suite'
import t from 'tap'
import WebSocket from 'ws'
import { latch, listen, loggedIn, sessionApp, until } from '../support/app.js'
import { runBlock } from '../support/markdown.js'

const env = { OLD_SESSION_SECRET: 'an old secret of at least thirty-two bytes' }
const OLD_COOKIE = ['sessionId', encodeURIComponent(sign('old', env.OLD_SESSION_SECRET))]

/** A listening app with the manual's takeover, and one old session. Set `old.fails` to the name of a method to break it. */
async function site(t, data = { username: 'member' }, options = {}) {
  const old = { records: new Map([['old', JSON.stringify({ cookie: {}, ...data })]]) }
  const method = (name, work) => (id, done) =>
    setImmediate(() => (old.fails === name ? done(new Error('down')) : done(null, work(id))))
  const oldStore = {
    get: method('get', id => JSON.parse(old.records.get(id) ?? 'null')),
    destroy: method('destroy', id => old.records.delete(id)),
  }
  const [gate, timers, seen] = [latch(), [], { requests: 0, aborts: 0 }]
  const setTimeout = callback => (timers.push(callback), { unref() {} })
  const { app, store } = await sessionApp(t, {
    slow: true,
    storeTimeout: '20s',
    ...options,
    async before(app) {
      await app.register(websocket)
      app
        .addHook('onRequest', async () => void seen.requests++)
        .addHook('onRequestAbort', (_request, done) => done(void seen.aborts++))
    },
    setUp: app => runBlock('docs/migration.md', 'unsign', { app, oldStore, process: { env }, setTimeout }),
  })
  app.get('/slow', () => gate.wait().then(() => 'late'))
  app.get('/data', request => request.session.data)
  app.get('/user', { preHandler: guard(auth => 'user' in auth) }, request => request.auth.user)
  app.get('/feed', { websocket: true, preHandler: loggedIn }, () => {})
  app.post('/echo', request => request.body)
  app.post('/login', ({ session }) => session.login({ username: 'member' }).then(() => 'in'))
  app.post('/logout', ({ session }) => session.destroy().then(() => 'out'))
  const origin = await listen(app)

  /** A browser that has the old cookie, and follows redirects. One that is `stubborn` never loses that cookie. */
  function browser({ stubborn } = {}) {
    const jar = new Map([OLD_COOKIE])
    const cookie = () => [...jar].map(pair => pair.join('=')).join('; ')
    async function visit(url, init, redirects = 0) {
      const response = await fetch(origin + url, { ...init, redirect: 'manual', headers: { cookie: cookie() } })
      for (const [name, value] of response.headers.getSetCookie().map(line => line.split(';')[0].split('=')))
        value ? jar.set(name, value) : stubborn || jar.delete(name)
      const answer = [response.status, await response.text()]
      return response.status === 307 && redirects < 3
        ? visit(response.headers.get('location'), init, redirects + 1)
        : answer
    }
    const status = async (url, method) => (await visit(url, { method }))[0]
    return { jar, cookie, visit, status }
  }
  const created = () => store.calls.filter(call => call === 'create').length
  return { app, store, old, gate, timers, seen, origin, browser, created, ...browser() }
}

t.test("a page's parallel requests are all served from one new session", async t => {
  for (const data of [{ username: 'member', cart: ['tea'] }, { cart: ['milk'] }]) {
    const { store, seen, visit, created, old, jar } = await site(t, data)
    store.before.create = () => until(() => seen.requests >= 6)
    const answers = await Promise.all(Array.from({ length: 6 }, () => visit('/data')))
    t.strictSame(answers, Array(6).fill([200, JSON.stringify(data)]))
    t.strictSame([created(), old.records.size, [...jar.keys()]], [1, 0, ['sid']])
  }
})

t.test('neither a slow response nor a late request with the old cookie undoes a logout', async t => {
  const { status, gate, browser, created } = await site(t)
  const slow = status('/slow')
  await gate.reached
  t.strictSame([await status('/me'), await status('/logout', 'POST')], [200, 200])
  gate.open()
  t.strictSame([await slow, await status('/me'), await browser().status('/me'), created()], [200, 401, 401, 1])
})

t.test('a logout that is the very first request ends the old session and the new', async t => {
  const { app, status, browser } = await site(t)
  t.strictSame([await status('/logout', 'POST'), await browser().status('/me')], [200, 401])
  t.strictSame(await app.sessions.list('member'), [])
})

t.test('a first page that is cancelled logs nobody out, before its redirect or after it', async t => {
  for (const isEarly of [true, false]) {
    const { store, gate, seen, old, visit, status, created } = await site(t)
    if (isEarly) store.before.create = gate.wait
    const cancel = new AbortController()
    const page = t.rejects(visit('/slow', { signal: cancel.signal }))
    await gate.reached
    cancel.abort()
    await Promise.all([page, until(() => seen.aborts > 0)])
    gate.open()
    await until(() => old.records.size === 0)
    t.strictSame([await status('/me'), created()], [200, 1])
  }
})

t.test('once the shared takeover is forgotten, the old cookie opens nothing', async t => {
  const { status, timers, browser } = await site(t)
  t.equal(await status('/me'), 200)
  for (const fire of timers) fire()
  t.strictSame([await browser().status('/me'), await status('/me')], [401, 200])
})

t.test('an old session that cannot be stored is an anonymous request', async t => {
  const draft = 'x'.repeat(70_000)
  for (const data of [{ username: 'member', draft }, { draft }, { draft: draft.repeat(3) }, { username: { id: 1 } }]) {
    const { app, status } = await site(t, data)
    t.strictSame([await status('/me'), await status('/login', 'POST'), await status('/me')], [401, 200, 200])
    t.match(app.logs, [/cannot be stored/])
  }
})

t.test('so is one whose data makes identify throw', async t => {
  const { status } = await site(t, { username: 7 }, { identify: data => data.username?.toLowerCase() })
  t.strictSame([await status('/me'), await status('/login', 'POST'), await status('/me')], [401, 200, 200])
})

t.test('an outage of either store fails the request, and keeps the old cookie and record', async t => {
  for (const [failing, code] of Object.entries({ create: 503, get: 500, destroy: 500 })) {
    const { store, old, status, jar } = await site(t)
    old.fails = failing
    store.before.create = () => old.fails === 'create' && Promise.reject(new Error('down'))
    t.strictSame(await Promise.all([status('/me'), status('/logout', 'POST')]), [code, code])
    t.strictSame([jar.has('sessionId'), old.records.size], [true, 1])
    old.fails = undefined
    t.strictSame([await status('/me'), jar.has('sessionId'), old.records.size], [200, false, 0])
  }
})

t.test('the redirect keeps the method and the body, and never leaves the site', async t => {
  const { app, visit } = await site(t)
  const foreign = await app.inject({ url: '/\\other.example/', headers: { cookie: OLD_COOKIE.join('=') } })
  t.notMatch(foreign.headers.location, /^\/[/\\]/)
  t.hasStrict(foreign, { statusCode: 307, headers: { 'cache-control': 'no-store' } })
  t.strictSame(await visit('/echo', { method: 'POST', body: 'tea' }), [200, 'tea'])
})

t.test('the redirect names the URL that the browser asked for, and not a rewritten one', async t => {
  const { visit } = await site(t, undefined, { fastify: { rewriteUrl: ({ url }) => url.slice('/en'.length) } })
  t.strictSame(await visit('/en/me'), [200, 'member'])
})

t.test('an upgrade is not redirected, and leaves the old session for the next request', async t => {
  const { origin, cookie, status } = await site(t)
  const connect = () => new WebSocket(`${origin.replace('http', 'ws')}/feed`, { headers: { cookie: cookie() } })
  t.match((await once(connect(), 'error'))[0].message, /401/)
  t.equal(await status('/me'), 200)
  const socket = connect()
  await once(socket, 'open')
  socket.terminate()
})

t.test('a browser that keeps the old cookie, as for another domain, is not redirected for ever', async t => {
  for (const data of [{ username: 'member' }, { cart: ['milk'] }]) {
    const { status } = (await site(t, data)).browser({ stubborn: true })
    t.strictSame([await status('/data'), await status('/logout', 'POST'), await status('/me')], [200, 200, 401])
  }
})

t.test('toAuth is asked before any handler runs for the old user', async t => {
  const toAuth = async ({ username }) => username !== 'banned' && { user: username }
  const [member, banned] = [await site(t, undefined, { toAuth }), await site(t, { username: 'banned' }, { toAuth })]
  t.strictSame(await Promise.all([member.status('/user'), member.status('/user')]), [200, 200])
  t.strictSame(await Promise.all([banned.status('/me'), banned.status('/me')]), [401, 401])
  t.strictSame(await banned.app.sessions.list('banned'), [])
})
