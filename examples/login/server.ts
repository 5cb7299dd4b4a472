import { hash } from 'node:crypto'
import formBody from '@fastify/formbody'
import rateLimit from '@fastify/rate-limit'
import Fastify, { type FastifyError, type FastifyRequest } from 'fastify'
import { denyByDefault, loginRedirect, safeReturnPath, session, verifyPassword } from 'fastify-auth-suite'
import { accounts, admin, justLoggedIn, loggedIn } from './auth.js'
import { confirmPage, homePage, loginPage, messagePage, sessionsPage } from './pages.js'
import { openStore } from './store.js'

// Safari drops Secure cookies even on localhost. In production, serve HTTPS.
const cookie = process.env.NODE_ENV === 'production' ? { name: '__Host-session' } : { name: 'session', secure: false }

const app = Fastify({ logger: { level: 'warn' } })
// A route with no guard stops the boot, unless it is marked public.
await app.register(denyByDefault)
await app.register(formBody)
await app.register(rateLimit, { global: false })
await app.register(loginRedirect, { to: '/login' })
await app.register(session, {
  create: () => ({ visits: 0 }),
  identify: data => data.username,
  // Without "remember me", the cookie ends when the browser closes.
  cookie: { ...cookie, persistent: false },
  store: await openStore(process.env.SESSION_STORE),
})

app.setErrorHandler<FastifyError>((error, request, reply) => {
  const status = error.statusCode ?? 500
  if (status >= 500) request.log.error(error)
  return messagePage(reply.code(status), `Error ${status}`, status === 500 ? 'Something went wrong.' : error.message)
})

const open = { config: { public: true } }

app.get('/', open, async (request, reply) => {
  await request.session.update(data => data.visits++)
  return homePage(reply, request.session.data)
})

app.get<{ Querystring: { next?: string; confirm?: string } }>('/login', open, (request, reply) => {
  const { next, confirm } = request.query
  // A form's POST gets no `next`. Only the sessions page has forms that ask for the password again.
  return confirm && request.auth?.username ? confirmPage(reply, next ?? '/sessions') : loginPage(reply, next)
})

const text = { type: 'string' }
const form = (...required: string[]) => ({ type: 'object', required, properties: { username: text, password: text } })

// Guesses are limited by address and, since an attacker may have many addresses, by account.
const byAddress = { rateLimit: { max: 10, timeWindow: '1 minute' } }
const accountOf = (request: FastifyRequest) =>
  request.routeOptions.url === '/login'
    ? (request.body as { username: string }).username
    : loggedIn.require(request).username
const countGuess = app.createRateLimit({
  max: 10,
  timeWindow: '10 minutes',
  keyGenerator: request => hash('sha256', accountOf(request)),
})
async function byAccount(request: FastifyRequest): Promise<void> {
  const limit = await countGuess(request)
  if (!limit.isAllowed && limit.isExceeded) {
    throw Object.assign(new Error('Too many tries for this account. Wait ten minutes.'), { statusCode: 429 })
  }
}

app.post<{ Body: { username: string; password: string; remember?: string; next?: string } }>(
  '/login',
  { schema: { body: form('username', 'password') }, config: { public: true, ...byAddress }, preHandler: byAccount },
  async (request, reply) => {
    const { username, password, remember, next } = request.body
    const account = accounts.get(username)
    // An unknown user takes as long as a wrong password, and gets the same page.
    const valid: boolean = await verifyPassword(password, account?.passwordHash)
    if (!valid) return loginPage(reply.code(401), next, 'Wrong username or password.')
    const browser = request.headers['user-agent']?.slice(0, 200)
    await request.session.login({ username, admin: account?.admin, browser }, remember ? { expiration: '30d' } : {})
    return reply.redirect(safeReturnPath(next), 303)
  },
)

app.post('/logout', open, async (request, reply) => {
  await request.session.destroy()
  return reply.redirect('/', 303)
})

// eslint-disable-next-line @typescript-eslint/require-await -- Fastify tells a plugin's style by this
await app.register(async scope => {
  const members = loggedIn.protect(scope)

  members.get('/users-only', (request, reply) => messagePage(reply, 'Users only', `Welcome, ${request.auth.username}.`))

  members.get('/admin', { preHandler: admin }, (request, reply) =>
    messagePage(reply, 'Admin', `You have the admin right, ${request.auth.username}.`),
  )

  members.post<{ Body: { password: string; next?: string } }>(
    '/confirm',
    { schema: { body: form('password') }, config: byAddress, preHandler: byAccount },
    async ({ auth, body, session }, reply) => {
      const valid: boolean = await verifyPassword(body.password, accounts.get(auth.username)?.passwordHash)
      if (!valid) return confirmPage(reply.code(401), body.next, 'Wrong password.')
      await session.confirm()
      return reply.redirect(safeReturnPath(body.next), 303)
    },
  )

  members.get('/sessions', async (request, reply) =>
    sessionsPage(reply, await app.sessions.list(request.auth.username), request.session.id),
  )

  members.post<{ Params: { id: string } }>(
    '/sessions/:id/end',
    { preHandler: justLoggedIn },
    async (request, reply) => {
      await app.sessions.revoke(request.auth.username, request.params.id)
      return reply.redirect('/sessions', 303)
    },
  )

  members.post('/sessions/end-others', { preHandler: justLoggedIn }, async (request, reply) => {
    await app.sessions.revokeAll(request.auth.username, { except: request.session.id })
    return reply.redirect('/sessions', 303)
  })
})

const url = await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) })
console.log(`Open ${url} and log in as member (password member-password) or admin (password admin-password)`)
