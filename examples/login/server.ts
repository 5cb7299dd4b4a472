import formBody from '@fastify/formbody'
import rateLimit from '@fastify/rate-limit'
import Fastify, { type FastifyError } from 'fastify'
import { loginRedirect, safeReturnPath, session, verifyPassword } from 'fastify-auth-suite'
import { accounts, admin, loggedIn } from './auth.js'
import { homePage, loginPage, messagePage, sessionsPage } from './pages.js'
import { openStore } from './store.js'

// Safari drops Secure cookies even on localhost. In production, serve HTTPS.
const cookie = process.env.NODE_ENV === 'production' ? { name: '__Host-session' } : { name: 'session', secure: false }

const app = Fastify({ logger: { level: 'warn' } })
await app.register(formBody)
await app.register(rateLimit, { global: false })
await app.register(loginRedirect, { to: '/login' })
await app.register(session, {
  create: () => ({ visits: 0 }),
  identify: data => data.username,
  cookie,
  store: await openStore(process.env.SESSION_STORE),
})

app.get('/', async (request, reply) => {
  await request.session.update(data => data.visits++)
  return homePage(reply, request.session.data)
})

app.get<{ Querystring: { next?: string } }>('/login', (request, reply) => loginPage(reply, request.query.next))

const text = { type: 'string' }
const loginForm = { type: 'object', required: ['username', 'password'], properties: { username: text, password: text } }

app.post<{ Body: { username: string; password: string; remember?: string; next?: string } }>(
  '/login',
  { schema: { body: loginForm }, config: { rateLimit: { max: 10, timeWindow: '1 minute' } } },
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

app.post('/logout', async (request, reply) => {
  await request.session.destroy()
  return reply.redirect('/', 303)
})

app.get('/users-only', { preHandler: loggedIn }, (request, reply) =>
  messagePage(reply, 'Users only', `Welcome, ${request.auth.username}.`),
)

app.get('/admin', { preHandler: admin }, (request, reply) =>
  messagePage(reply, 'Admin', `You have the admin right, ${request.auth.username}.`),
)

app.get('/sessions', { preHandler: loggedIn }, async (request, reply) =>
  sessionsPage(reply, await app.sessions.list(request.auth.username), request.session.id),
)

app.post<{ Params: { id: string } }>(
  '/sessions/:id/end',
  loggedIn.handle(async (request, reply) => {
    await app.sessions.revoke(request.auth.username, request.params.id)
    return reply.redirect('/sessions', 303)
  }),
)

app.post('/sessions/end-others', { preHandler: loggedIn }, async (request, reply) => {
  await app.sessions.revokeAll(request.auth.username, { except: request.session.id })
  return reply.redirect('/sessions', 303)
})

app.setErrorHandler<FastifyError>((error, request, reply) => {
  const status = error.statusCode ?? 500
  if (status >= 500) request.log.error(error)
  return messagePage(reply.code(status), `Error ${status}`, status === 500 ? 'Something went wrong.' : error.message)
})

const url = await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) })
console.log(`Open ${url} and log in as member (password member-password) or admin (password admin-password)`)
