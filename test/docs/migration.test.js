import fastifyCookie from '@fastify/cookie'
import fastifyJwt from '@fastify/jwt'
import fastifySession, { MemoryStore } from '@fastify/session'
import bcrypt from 'bcrypt'
import { guard, isWebToken } from 'fastify-auth-suite'
import t from 'tap'
import { createApp, loggedIn, until, visitor } from '../support/app.js'
import { runBlock } from '../support/markdown.js'

const env = { JWT_SECRET: 'supersecret', OLD_SESSION_SECRET: 'an old secret of at least thirty-two bytes' }

t.test('an app on @fastify/session, @fastify/jwt and bcrypt moves over with its users logged in', async t => {
  const user = { id: 42, hash: await bcrypt.hash('right', 4) }
  const records = new Map()
  // Like any store out of process, it keeps JSON.
  const oldStore = new MemoryStore({
    get: id => JSON.parse(records.get(id) ?? 'null'),
    set: (id, value) => records.set(id, JSON.stringify(value)),
    delete: id => records.delete(id),
  })
  const old = createApp(t).register(fastifyCookie).register(fastifyJwt, { secret: env.JWT_SECRET })
  old.register(fastifySession, {
    secret: env.OLD_SESSION_SECRET,
    store: oldStore,
    saveUninitialized: false,
    cookie: { secure: false, maxAge: 3_600_000 },
  })
  old.post('/login', async ({ body, session }, reply) => {
    if (!(await bcrypt.compare(body.password, user.hash))) return reply.code(401).send()
    Object.assign(session, { username: 'member', cart: ['tea'] })
    if (body.isExpired) session.options({ maxAge: 1 })
    return reply.jwtSign({ sub: user.id })
  })
  old.post('/cart', ({ session }) => (session.cart = ['milk']))
  const [member, expired, shopper] = [visitor(old), visitor(old), visitor(old)]
  await expired.post('/login', { password: 'right', isExpired: true })
  const token = (await member.post('/login', { password: 'right' })).body
  await shopper.post('/cart')
  const oldCookie = member.cookie()
  await old.close()

  const app = createApp(t)
  const db = {
    findUser: async name => (name === 'member' ? user : undefined),
    replaceHash: async (_id, was, next) => was === user.hash && (user.hash = next),
  }
  for (const step of ['allowWeakSecret', 'unsign'])
    await runBlock('docs/migration.md', step, { app, db, oldStore, process: { env } })
  const { isRight } = await runBlock('docs/passwords.md', 'function isRight', { db })
  app.post('/login', async ({ body }, reply) =>
    reply.code((await isRight(body.username, body.password)) ? 200 : 401).send(),
  )
  app.get('/me', { preHandler: loggedIn }, request => request.auth)
  app.get('/data', request => request.session.data)
  app.get('/api', { preHandler: guard(isWebToken) }, request => request.auth.token.sub)
  for (const visit of [member, expired, shopper]) visit.app = app
  const status = async cookie => (await app.inject({ url: '/me', headers: { cookie } })).statusCode

  t.equal(await status(`${oldCookie.split('.')[0]}.forged`), 401, 'the old signature is checked')
  t.equal((await expired('/me')).statusCode, 401, 'and the old expiry')
  for (const visit of [member, shopper])
    t.hasStrict(await visit('/data?a=1'), { statusCode: 307, headers: { location: '/data?a=1' } })
  for (let turn = 0; turn < 2; turn++) t.strictSame((await member('/me')).json(), { username: 'member', cart: ['tea'] })
  for (let turn = 0; turn < 2; turn++) t.strictSame((await shopper('/data')).json(), { cart: ['milk'] })
  t.equal(records.size, 0, 'the old records are gone')
  t.match(member.cookie(), /^__Host-session=[^;]+$/)

  t.equal((await app.inject({ url: '/api', headers: { authorization: `Bearer ${token}` } })).body, '42')
  const logIn = async password => (await visitor(app).post('/login', { username: 'member', password })).statusCode
  t.strictSame([await logIn('wrong'), await logIn('right')], [401, 200])
  await until(() => user.hash.startsWith('$scrypt$'))
  t.equal(await logIn('right'), 200)
})
