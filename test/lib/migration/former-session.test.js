import { bearerToken, session } from 'fastify-auth-suite'
import t from 'tap'
import { cookieOf, refusesToBoot, sessionApp } from '../../support/app.js'
import { secret } from '../../support/tokens.js'

t.test("what @fastify/session's users write works", async t => {
  const { start, run, read, store } = await sessionApp(t, { create: () => ({ theme: 'light' }) })
  const member = { theme: 'dark', username: 'member', cart: [] }
  const withCallback =
    (method, ...args) =>
    ({ session }, reply) => (session[method](...args, error => reply.send(error ?? 'called')), reply)
  for (const [habit, expected] of [
    [withCallback('destroy'), { theme: 'light' }],
    [withCallback('save'), member],
    [withCallback('reload'), member],
    [withCallback('regenerate'), member],
    [withCallback('regenerate', ['username']), { theme: 'light', username: 'member' }],
    [withCallback('regenerate', ['theme']), { theme: 'dark' }],
    [({ session }) => void session.cart.push(session.get('theme')), { ...member, cart: ['dark'] }],
    [
      ({ session }) => session.set('seen', ['username' in session, 'other' in session, session.other]),
      { ...member, seen: [true, false, undefined] },
    ],
    [
      ({ session }) => session.set('seen', [session.get('constructor'), JSON.stringify(session)]),
      { ...member, seen: [undefined, JSON.stringify(member)] },
    ],
    [({ session }) => void delete session.username, { theme: 'light' }],
  ]) {
    const cookie = await start(member)
    const response = await run(cookie, habit)
    t.strictSame([response.statusCode, await read(cookieOf(response) ?? cookie)], [200, expected])
  }
  t.strictSame(
    (
      await run(undefined, ({ session }) => (session.set('__proto__', { admin: true }), [session.data.admin ?? null]))
    ).json(),
    [null],
  )
  t.match((await run(undefined, ({ session }, reply) => (session.save(() => JSON.parse('{')), reply))).json(), {
    statusCode: 500,
  })
  t.equal((await run(undefined, ({ session }) => JSON.stringify(session), { url: '/skip' })).body, '{}')
  t.equal((await run(undefined, ({ session }) => String(session.user), { url: '/skip' })).body, 'undefined')
  const clicked = await start({ cart: [] })
  for (const click of ['first', 'second']) {
    const response = await run(clicked, ({ session }) =>
      session.regenerate([]).then(() => session.set('username', 'member')),
    )
    t.strictSame(
      await read(cookieOf(response)),
      { theme: 'light', username: 'member' },
      `the ${click} click of Passport's login`,
    )
  }
  store.before.destroy = () => Promise.reject(new Error('down'))
  t.equal((await run(await start(member), withCallback('destroy'))).statusCode, 503)
})

t.test("what @fastify/session's users write, and cannot work here, fails and names the new form", async t => {
  const { start, run } = await sessionApp(t, { setUp: app => app.register(bearerToken, { secret }) })
  const cookie = await start({ username: 'member' })
  for (const [habit, message] of [
    [request => (request.session = null), /session.destroy\(\)/],
    [({ session }) => Object.assign(session, { user: 1 }), /request.session.data/],
    [({ session }) => Object.defineProperty(session, 'user', { value: 1 }), /request.session.data/],
    [({ session }) => session.sessionId, /request.session.id/],
    [({ session }) => session.encryptedSessionId, /request.session.id/],
    [({ session }) => (session.cookie.maxAge = 1), /expiration/],
    [({ session }) => session.options({ maxAge: 1 }), /expiration/],
    [({ session }) => session.touch(), /each request extends/],
    [({ session }) => session.isModified(), /changes are found/],
    [({ session }) => session.isSaved(), /save\(\)/],
    [request => request.sessionStore.destroy('id'), /app.sessions/],
    [request => request.server.decryptSession(), /request.session/],
    [request => request.jwtVerify(), /guard\(isWebToken\)/],
    [request => request.jwtDecode(), /request.auth.token/],
    [(_request, reply) => reply.jwtSign({}), /tokenSigner/],
    [request => request.server.jwt.sign({}), /tokenSigner/],
    [request => request.server.jwt.verify(''), /tokenVerifier/],
  ]) {
    t.match((await run(cookie, habit)).json(), { code: 'AUTH_INVALID_USE', message })
  }
  for (const [plugin, options, message] of [
    [session, { cookieName: 'sid' }, /cookie.name/],
    [session, { identify: false, cookie: { maxAge: 1 } }, /expiration and maxLifetime/],
    [bearerToken, { secret, sign: {} }, /tokenSigner/],
    [bearerToken, { secret, trusted() {} }, /isRevoked/],
    [bearerToken, { secret() {} }, /jwks/],
    [session, { identify: false, cookie: { name: '__Http-a', secure: false } }, /"cookie.secure" must stay on/],
  ]) {
    await refusesToBoot(t, plugin, options, message)
  }
})

t.test("an app's own field called expiresAt is still read as a field, with a warning", async t => {
  const { app, start, run } = await sessionApp(t)
  t.strictSame((await run(await start({ expiresAt: 7 }), ({ session }) => [session.expiresAt])).json(), [7])
  t.match(app.logs, [/request.session.data.expiresAt/])
})
