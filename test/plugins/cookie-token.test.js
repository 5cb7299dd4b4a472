import { Readable } from 'node:stream'
import fastifyCookie from '@fastify/cookie'
import { cookieToken, customAuth, guard, isWebToken, tokenSigner } from 'fastify-auth-suite'
import t from 'tap'
import { challenges, cookieOf, createApp, fakeClock, refusesToBoot, setCookies } from '../support/app.js'
import { secret, sign } from '../support/tokens.js'

const CLEARED = '__Host-t=; Max-Age=0; Path=/; HttpOnly; Secure; SameSite=Lax'

async function cookieApp(t, { before, after, ...options } = {}) {
  const app = createApp(t)
  const now = fakeClock()
  const signer = tokenSigner({ secret, now })
  await before?.(app)
  await app.register(cookieToken, { cookieName: '__Host-t', secret, now, ...options })
  await after?.(app)
  app.get('/me', { preHandler: guard(isWebToken) }, request => request.auth.token.sub)
  app.get('/echo', ({ auth, headers, cookies }) => ({ auth, header: headers.cookie, cookies }))
  app.get('/login', (request, reply) =>
    reply
      .setTokenCookie(request.query.token ?? signer({ sub: 'member' }), request.query.name)
      .header('cache-control', 'public')
      .send(),
  )
  app.get('/logout', (_request, reply) => reply.clearTokenCookie().send())
  return { app, now, ask: (url, cookie) => app.inject({ url, headers: cookie && { cookie } }) }
}

t.test('the cookie is set safely, for as long as its token lasts, and cleared', async t => {
  const { ask } = await cookieApp(t)
  const login = await ask('/login')
  t.match(setCookies(login), [/^__Host-t=[\w.-]+; Max-Age=900; Path=\/; HttpOnly; Secure; SameSite=Lax$/])
  t.equal(login.headers['cache-control'], 'private')
  const me = await ask('/me', cookieOf(login))
  t.strictSame([me.body, setCookies(me)], ['member', []])
  t.strictSame(setCookies(await ask('/logout', cookieOf(login))), [CLEARED])
  t.strictSame(setCookies(await ask('/echo')), [])
  t.match((await ask('/login?token=junk')).json().message, /takes a signed token/)
  t.match((await ask(`/login?token=${await sign({ padding: 'x'.repeat(3100) })}`)).json().message, /over 4096 bytes/)
})

for (const order of ['before', 'after']) {
  t.test(`an expired or invalid cookie is gone from request and browser, with @fastify/cookie ${order}`, async t => {
    const { ask, now } = await cookieApp(t, { [order]: app => app.register(fastifyCookie) })
    const expired = cookieOf(await ask('/login'))
    now.advance(900_000)
    for (const stale of [expired, '__Host-t=junk']) {
      const response = await ask('/echo', `${stale}; theme=dark`)
      t.strictSame(response.json(), { auth: null, header: 'theme=dark', cookies: { theme: 'dark' } })
      t.strictSame(setCookies(response), [CLEARED])
      const refused = await ask('/me', stale)
      t.strictSame([refused.statusCode, challenges(refused), setCookies(refused)], [401, [], [CLEARED]])
    }
    const login = await ask('/login', expired)
    t.equal(setCookies(login).length, 1, 'unless the handler sets a new one')
    const both = await ask('/me', `${expired}; ${cookieOf(login)}`)
    t.strictSame([both.body, setCookies(both)], ['member', []], 'or a good one comes with it')
  })
}

t.test("an invalid token cookie counts as absent, so an earlier mechanism's user stays", async t => {
  const { ask } = await cookieApp(t, { before: app => app.register(customAuth, { authenticate: () => ({ key: 1 }) }) })
  t.strictSame((await ask('/echo', '__Host-t=junk')).json(), { auth: { key: 1 } })
})

t.test('an outage clears nothing', async t => {
  const { ask } = await cookieApp(t, { isRevoked: () => Promise.reject(new Error('down')) })
  const response = await ask('/me', cookieOf(await ask('/login')))
  t.strictSame([response.statusCode, setCookies(response)], [503, []])
})

t.test('setTokenCookie needs a name where a scope has several token cookies', async t => {
  const { ask } = await cookieApp(t, {
    after: app => app.register(cookieToken, { cookieName: 'other', secret, cookie: { path: '/api' } }),
  })
  t.match((await ask('/login')).json().message, /Name one token cookie of this scope: __Host-t, other/)
  t.match(setCookies(await ask('/login?name=other')), [/^other=.*Path=\/api/])
})

t.test('bad options fail at boot', async t => {
  await refusesToBoot(t, cookieToken, { secret }, /"cookieName" is required/)
  await refusesToBoot(
    t,
    cookieToken,
    { secret, cookieName: '__Host-t', cookie: { domain: 'example.com' } },
    /"cookie.domain" cannot be set/,
  )
})

t.test('a token that one registration has revoked is accepted by no other, even behind a junk cookie', async t => {
  for (const revoking of [0, 1]) {
    const app = createApp(t)
    for (const n of [0, 1])
      await app.register(cookieToken, { cookieName: 't', secret, isRevoked: () => n === revoking })
    app.get('/', { preHandler: guard(isWebToken) }, () => 'in')
    t.equal(
      (await app.inject({ url: '/', headers: { cookie: `t=junk; t=${await sign({ sub: 'one' })}` } })).statusCode,
      401,
    )
  }
})

t.test('a request with a great many token cookies has only the first few checked', async t => {
  let checks = 0
  const { ask } = await cookieApp(t, { isRevoked: () => ++checks > 0 })
  const { statusCode } = await ask(
    '/me',
    Array(50)
      .fill(`__Host-t=${await sign({})}`)
      .join('; '),
  )
  t.equal(statusCode, 401)
  t.ok(checks > 1 && checks <= 10, `${checks} checks`)
})

t.test('a stale token cookie is not cleared by a streamed response', async t => {
  const app = createApp(t)
  await app.register(cookieToken, { cookieName: 't', secret, now: fakeClock() })
  app.get('/plain', () => 'ok')
  app.get('/streamed', () => Readable.from(['ok']))
  const cleared = async url => setCookies(await app.inject({ url, headers: { cookie: 't=stale' } })).length
  t.strictSame([await cleared('/plain'), await cleared('/streamed')], [1, 0])
})
