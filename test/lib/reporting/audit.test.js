import { randomBytes } from 'node:crypto'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { inspect } from 'node:util'
import middie from '@fastify/middie'
import { basicAuth, bearerToken, guard, requireScopes, tokenSigner, tokenVerifier } from 'fastify-auth-suite'
import t from 'tap'
import {
  admin,
  basic,
  cookieOf,
  createApp,
  latch,
  listen,
  until,
  loggedIn,
  MINUTE,
  sessionApp,
  tick,
} from '../../support/app.js'
import { audit } from '../../support/events.js'
import { onEveryStore } from '../../support/stores.js'
import { keyPair } from '../../support/tokens.js'

const idOf = cookie => cookie.slice(4, 26)
const brief = events => events.map(({ type, user, by }) => [type, user, by].filter(Boolean).join(' '))
const down = () => Promise.reject(new Error('down'))

t.test('each way to gain or lose a user is announced, with the session and the request', async t => {
  const { run, start } = await sessionApp(t)
  const { take } = audit(t)
  let cookie = await start({ cart: ['tea'] })
  const sessionId = idOf(cookie)
  for (const [action, expected] of [
    [({ auth }) => void (auth.username = 'one'), ['login one assignment']],
    [({ session }) => session.regenerate(), []],
    [({ auth }) => void (auth.cart = []), []],
    [({ session }) => session.confirm(), ['login one confirm']],
    [({ session }) => session.login({ username: 'one' }), ['login one login']],
    [({ session }) => session.login({ username: 'two' }), ['logout one', 'login two login']],
    [({ auth }) => void delete auth.username, ['logout two']],
    [({ session }) => session.update(data => void (data.username = 'one')), ['login one assignment']],
    [({ session }) => session.destroy(), ['logout one']],
  ]) {
    let seen
    cookie = cookieOf(await run(cookie, request => action((seen = request)))) ?? cookie
    const events = take()
    t.strictSame(brief(events), expected)
    t.ok(events.every(event => event.sessionId === sessionId && event.request === seen))
  }
})

t.test('app.sessions and toAuth announce each session that they end', async t => {
  let isBanned = false
  const { app, start, read } = await sessionApp(t, { slow: true, toAuth: data => !isBanned && data })
  const cookies = await Promise.all([1, 2, 3, 4].map(() => start({ username: 'one' })))
  const { take } = audit(t)
  await app.sessions.revoke('other', idOf(cookies[0]))
  await app.sessions.revoke('one', idOf(cookies[0]))
  await app.sessions.revokeAll('one', { except: idOf(cookies[3]) })
  isBanned = true
  await Promise.all([read(cookies[3]), read(cookies[3])])
  const events = take()
  t.strictSame(brief(events), [...Array(3).fill('revoke one sessions'), 'revoke one toAuth'])
  t.strictSame(events.map(event => event.sessionId).sort(), cookies.map(idOf).sort())
})

onEveryStore(t, async (t, store) => {
  const { app, start, hold, read } = await sessionApp(t, { store })
  const { types } = audit(t)
  const cookie = await start({ username: 'one' })
  const logouts = await Promise.all([1, 2, 3].map(() => hold(cookie, request => request.session.destroy())))
  const ends = [
    ...logouts.map(release => release()),
    store.listByUser && app.sessions.revokeAll('one'),
    app.sessions.revoke('one', idOf(cookie)),
  ]
  t.strictSame(
    (await Promise.all(ends)).slice(0, 3).map(response => response.statusCode),
    [200, 200, 200],
  )
  t.match(types().join(), /^login,(logout|revoke)$/, 'of five calls that end one session at once, one is announced')
  t.strictSame([await read(cookie), await store.load(idOf(cookie))], [{}, undefined])
})

t.test('what the store has not confirmed is announced as one outage, and as nothing else', async t => {
  const { app, store, now, start, run } = await sessionApp(t)
  const cookie = await start({ username: 'one' })
  const { types } = audit(t)
  for (const [methods, action] of [
    [['create'], () => run(undefined, request => request.session.login({ username: 'two' }))],
    [['create'], () => run(undefined, request => void request.session.login({ username: 'two' }))],
    [['save'], () => run(cookie, request => void (request.auth.username = 'two'))],
    [['save'], () => run(cookie, request => request.session.confirm().catch(() => 'caught'))],
    [['save', 'destroy'], () => run(cookie, request => request.session.destroy())],
    [['save', 'destroy'], () => run(cookie, () => app.sessions.revokeAll('one'))],
    [['load'], () => run(cookie, request => request.session.data)],
    [['clear'], () => app.sessions.clearExpired().catch(() => {})],
    [['save'], () => (now.advance(5 * MINUTE), run(cookie))],
  ]) {
    store.before = Object.fromEntries(methods.map(method => [method, down]))
    await action()
    await tick()
    t.strictSame(types(), ['unavailable'], String(action))
  }
})

t.test('a store that refuses writes but deletes still logs an audited user out', async t => {
  const { store, start, run, read } = await sessionApp(t)
  const cookie = await start({ username: 'one' })
  const { types } = audit(t)
  store.before.save = down
  t.equal((await run(cookie, request => request.session.destroy())).statusCode, 200)
  t.strictSame([types(), await read(cookie)], [['unavailable', 'logout'], {}])
})

t.test('a refusal is announced once, with its code, its reason and its guard', async t => {
  const secret = randomBytes(32).toString('hex')
  const members = loggedIn.named('members')
  const { app, store, start } = await sessionApp(t, {
    async setUp(app) {
      await app.register(bearerToken, { secret })
      app.all('/hook', { preHandler: [members, admin.named('admins')] }, () => 'in')
      app.get('/call', request => members.require(request))
      app.get('/question', request => members.allows(request))
      app.get('/scope', { preHandler: requireScopes('write').named('writers') }, () => 'in')
      await app.register(async scope => {
        await scope.register(middie)
        members.protect(scope).use((_request, _response, next) => next())
        scope.get('/middleware', () => 'in')
      })
    },
  })
  const cookie = await start({ username: 'one' })
  const authorization = `Bearer ${tokenSigner({ secret })({ sub: 'machine' })}`
  const { take } = audit(t)
  const ask = async (url, headers, method) => {
    await app.inject({ url, headers, method })
    return take().map(({ type, code, reason, guard, user }) =>
      [type, code, reason, guard, user].filter(Boolean).join(' '),
    )
  }
  for (const url of ['/hook', '/call', '/middleware'])
    t.strictSame(await ask(url), ['refused AUTH_UNAUTHORIZED missing members'])
  t.strictSame(await ask('/question'), [])
  t.strictSame(await ask('/hook', { cookie }), ['refused AUTH_FORBIDDEN admins one'])
  t.strictSame(await ask('/scope', { cookie, authorization }), ['refused AUTH_INSUFFICIENT_SCOPE writers machine'])
  t.strictSame(await ask('/hook', { cookie, origin: 'https://evil.example' }, 'POST'), ['refused AUTH_CROSS_SITE'])
  store.before.load = down
  t.strictSame(await ask('/hook', { cookie }), ['unavailable', 'refused AUTH_UNAVAILABLE members'])
})

t.test('a write that the response hides the loss of is announced once', async t => {
  const { app, start, hold, run } = await sessionApp(t, { fastify: { logger: false } })
  const { types } = audit(t)
  for (const [action, expected] of [
    [({ auth }) => void (auth.note = 1), ['write-dropped']],
    [({ session }) => session.update(data => void (data.note = 1)).catch(() => 'hidden'), ['write-dropped']],
    [({ auth, session }) => ((auth.note = 1), session.save()), []],
    [() => {}, []],
  ]) {
    const release = await hold(await start({ username: 'one' }), action)
    await app.sessions.revokeAll('one')
    types()
    await release().then(tick)
    t.strictSame(types(), expected, String(action))
  }
  const cookie = await start({ username: 'one' })
  types()
  await run(cookie, ({ auth }, reply) => void ((auth.note = 1), reply.hijack().raw.end())).then(tick)
  t.strictSame(types(), ['write-dropped'], 'a hijacked reply')
})

t.test('a failing key server is announced, whether or not its old keys still serve', async t => {
  const { publicKey, privateKey } = keyPair('ed25519')
  let [isUp, time] = [true, Date.now()]
  const fetch = async () => (isUp ? Response.json({ keys: [publicKey.export({ format: 'jwk' })] }) : down())
  const verify = tokenVerifier({ jwks: 'https://keys.example', issuer: 'i', audience: 'a', fetch, now: () => time })
  const token = tokenSigner({ privateKey, issuer: 'i', audience: 'a', expiresIn: '1d' })({})
  const { types } = audit(t)
  await verify(token)
  ;[isUp, time] = [false, time + 11 * MINUTE]
  await verify(token)
  t.strictSame(types(), ['unavailable'])
  time += 60 * MINUTE
  await t.rejects(verify(token), { statusCode: 503 })
  t.strictSame(types(), ['unavailable'])
})

t.test('apart from its request, no event holds a credential, session data or the words of a failure', async t => {
  const { take } = audit(t)
  const { start, run } = await sessionApp(t)
  const cookie = await start({ username: 'one', note: 'PRIVATE' })
  await run(cookie, request => admin.require(request))
  await run(cookie, request => request.session.destroy())
  const app = createApp(t)
  await app.register(basicAuth, {
    authenticate: (_key, password) => password === '' || Promise.reject(new Error(password)),
  })
  app.get('/', { preHandler: guard(() => false) }, () => 'in')
  for (const password of ['', 'PRIVATE'])
    await app.inject({ url: '/', headers: { authorization: basic('PRIVATE', password) } })
  const events = take().map(event => ({ ...event, request: undefined }))
  t.equal(events.length, 6)
  t.notMatch(inspect(events, { depth: 9, showHidden: true }), new RegExp(`PRIVATE|${cookie.slice(27)}`))
})

t.test('a write that is stored after its client has left is not announced as dropped', async t => {
  let hasClosed = false
  const handler = async ({ auth }, { raw }) => (raw.on('close', () => (hasClosed = true)), (auth.note = 1))
  const { app, store, start, read } = await sessionApp(t, { setUp: app => app.get('/write', handler) })
  const [cookie, gate, leaving] = [await start({ username: 'one' }), latch(), new AbortController()]
  const { types } = audit(t)
  store.before.save = gate.wait
  const asked = fetch(`${await listen(app)}/write`, { headers: { cookie }, signal: leaving.signal }).catch(() => {})
  await gate.reached.then(() => leaving.abort())
  await Promise.all([asked, until(() => hasClosed)]).then(gate.open)
  await until(async () => (await read(cookie)).note === 1)
  t.strictSame([types(), app.logs], [[], []])
})

t.test('a subscriber that reads a missing session gets nothing, while a handler still gets an error', async t => {
  const { start, run, store } = await sessionApp(t)
  const cookie = await start({ username: 'member', tenant: 'acme' })
  const seen = []
  const record = ({ request: { session } }) => seen.push([session.get('tenant'), session.data.tenant, session.id])
  subscribe('fastify-auth-suite', record)
  t.teardown(() => unsubscribe('fastify-auth-suite', record))
  await run(cookie, request => admin.require(request))
  await run(cookie, request => loggedIn.require(request), { url: '/skip' })
  store.before.load = () => Promise.reject(new Error('down'))
  t.equal((await run(cookie, ({ session }) => session.get('tenant'))).statusCode, 503)
  t.strictSame(seen, [['acme', 'acme', cookie.slice(4, 26)], ...Array(2).fill([undefined, undefined, undefined])])
})
