import { hash } from 'node:crypto'
import { guard, isWebToken, memoryStore } from 'fastify-auth-suite'
import t from 'tap'
import { cookieOf, createApp, listen, loggedIn, sessionApp, tick, visitor } from '../support/app.js'
import { runBlock } from '../support/markdown.js'
import { rsaPair, sign } from '../support/tokens.js'

const checkPassword = async ({ body }) =>
  body?.password === 'right' ? body.username : Promise.reject(Object.assign(new Error('wrong'), { statusCode: 401 }))
const member = { username: 'member', password: 'right' }
const statuses = async responses => (await Promise.all(responses)).map(response => response.statusCode)
const recipe = (t, text, given) =>
  sessionApp(t, {
    slow: true,
    setUp: app => runBlock('docs/recipes.md', text, { app, loggedIn, guard, checkPassword, ...given }),
  })

t.test('a two-step login allows three tries, however many come at once', async t => {
  let checks = 0
  const db = { isRightCode: async (_user, code) => (checks++, await tick(), code === '123456') }
  const { app } = await recipe(t, 'isRightCode', { db })
  const visit = visitor(app)
  t.equal((await visit.post('/login/code', { code: '123456' })).statusCode, 401)
  await visit.post('/login', member)
  t.equal((await visit('/me')).statusCode, 401)
  await Promise.all(Array.from({ length: 30 }, () => visit.post('/login/code', { code: '0' })))
  t.strictSame([(await visit.post('/login/code', { code: '123456' })).statusCode, checks], [401, 3])
  await visit.post('/login', member)
  await visit.post('/login/code', { code: '0' })
  await visit.post('/login/code', { code: '123456' })
  t.strictSame(
    [(await visit('/me')).body, (await visit.post('/login/code', { code: '123456' })).statusCode],
    ['member', 401],
  )
})

t.test('logins are throttled by account and by address', async t => {
  const { app } = await recipe(t, 'createRateLimit')
  // The address is only a field of the injected request.
  const guess = (username, host) =>
    app.inject({
      method: 'POST',
      url: '/login',
      body: { username, password: 'wrong' },
      remoteAddress: `127.0.0.${host}`,
    })
  const count = async (length, make) =>
    (await statuses(Array.from({ length }, (_, n) => make(n)))).filter(status => status === 401).length
  t.equal(await count(15, n => guess(n % 2 ? 'member' : 'MEMBER', n + 2)), 10)
  t.equal(await count(25, n => guess(`user${n}`, 99)), 20)
  t.equal((await visitor(app).post('/login', { ...member, username: 'other' })).statusCode, 200)
})

t.test('one session for each user', async t => {
  const { app } = await recipe(t, 'revokeAll(')
  const [first, second] = [visitor(app), visitor(app)]
  for (const visit of [first, second, second]) await visit.post('/login', member)
  t.strictSame(await statuses([first('/me'), second('/me')]), [401, 200])
})

t.test('two logins at the same moment never both stay', async t => {
  const { app } = await recipe(t, 'revokeAll(')
  const browsers = [visitor(app), visitor(app)]
  const logins = await statuses(browsers.map(visit => visit.post('/login', member)))
  const afterwards = await statuses(browsers.map(visit => visit('/me')))
  t.strictSame([logins, afterwards.includes(401)], [[200, 200], true])
})

t.test('a flash message is shown once, even to two tabs at once', async t => {
  const { app, store } = await recipe(t, 'delete data.notice')
  const visit = visitor(app)
  t.strictSame([(await visit('/settings')).json(), store.writes()], [{}, 0])
  await visit.post('/settings')
  const pages = await Promise.all([visit('/settings'), visit('/settings')])
  t.strictSame(pages.map(page => page.body).sort(), ['{"notice":"Saved"}', '{}'])
})

t.test('API keys are kept as hashes', async t => {
  const rows = new Map()
  const db = {
    addKey: async (keyHash, username) => rows.set(keyHash, { username }),
    findClient: async keyHash => rows.get(keyHash),
  }
  const { app, start } = await recipe(t, 'addKey', { db })
  const { key } = (
    await app.inject({ method: 'POST', url: '/keys', headers: { cookie: await start({ username: 'member' }) } })
  ).json()
  const [stored] = rows.keys()
  t.equal(stored, hash('sha256', key))
  t.strictSame(
    await statuses([key, stored, ''].map(key => app.inject({ url: '/me', headers: { 'x-api-key': key } }))),
    [200, 401, 401],
  )
})

t.test("a tenant's cookie opens only on its own host", async t => {
  const app = createApp(t)
  await runBlock('docs/recipes.md', 'tenant', { app, store: memoryStore(), checkPassword })
  app.get('/me', { preHandler: loggedIn }, request => request.auth.tenant)
  const logIn = async host =>
    cookieOf(await app.inject({ method: 'POST', url: '/login', body: member, headers: { host } }))
  const me = (cookie, host) => app.inject({ url: '/me', headers: { cookie, host } })
  const [one, two] = [await logIn('one.example'), await logIn('two.example')]
  t.strictSame(await statuses([me(one, 'one.example'), me(two, 'two.example')]), [200, 200])
  t.equal((await app.sessions.list('two.example/member')).length, 1)
  t.strictSame([(await me(one, 'two.example')).statusCode, (await me(two, 'two.example')).statusCode], [401, 200])
})

t.test("the recipes for Keycloak and Cognito refuse those providers' ID tokens", async t => {
  const { publicKey, privateKey } = rsaPair()
  const server = createApp(t)
  server.get('/.well-known/openid-configuration', () => ({ issuer, jwks_uri: `${issuer}/.well-known/jwks.json` }))
  server.get('/.well-known/jwks.json', () => ({ keys: [publicKey.export({ format: 'jwk' })] }))
  const issuer = await listen(server)
  for (const [text, access, id] of [
    ["'Bearer'", { typ: 'Bearer', aud: 'CLIENT_ID' }, { typ: 'ID', aud: 'CLIENT_ID' }],
    ['token_use', { token_use: 'access', client_id: 'CLIENT_ID' }, { token_use: 'id', aud: 'CLIENT_ID' }],
  ]) {
    const app = createApp(t)
    await runBlock('docs/providers.md', text, { app, issuer })
    app.get('/', { preHandler: guard(isWebToken) }, () => 'in')
    const ask = async claims =>
      app.inject({
        url: '/',
        headers: { authorization: `Bearer ${await sign({ iss: issuer, ...claims }, privateKey, { alg: 'RS256' })}` },
      })
    t.strictSame(await statuses([ask(access), ask(id)]), [200, 401])
  }
})
