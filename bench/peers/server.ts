// The official plugins under load, each used in its quickest style. They are a program apart, since their types claim
// `request.session` too.
import basicAuth from '@fastify/basic-auth'
import cookie from '@fastify/cookie'
import jwt from '@fastify/jwt'
import session from '@fastify/session'
import connectPg from 'connect-pg-simple'
import { RedisStore } from 'connect-redis'
import expressSession from 'express-session'
import Fastify, { type preHandlerHookHandler } from 'fastify'
import { Pool } from 'pg'
import { createClient } from 'redis'
import { cartOf, isPassword, readSetup, SERVER_OPTIONS } from '../setup.js'

declare module 'fastify' {
  interface Session {
    username?: string
    count: number
    cart: object[]
  }
  interface FastifyRequest {
    username: string
  }
}

const { mechanism, store, location = '', key = '', padding, tuned = false } = readSetup()

async function openStore(): Promise<object | undefined> {
  if (store === 'redis') return new RedisStore({ client: await createClient({ url: location }).connect() })
  if (store !== 'postgres') return undefined
  return new (connectPg(expressSession))({ pool: new Pool({ connectionString: location }), createTableIfMissing: true })
}

const app = Fastify(SERVER_OPTIONS)

if (mechanism === 'session') {
  await app.register(cookie)
  await app.register(session, {
    secret: 'a secret of at least thirty-two bytes',
    cookieName: 'sid',
    cookie: { secure: false, maxAge: 1_800_000 },
    store: (await openStore()) as session.SessionStore | undefined,
    ...(tuned && { rolling: false, saveUninitialized: false }),
  })
  const preHandler: preHandlerHookHandler = (request, reply, done) => {
    if (request.session.username === undefined) reply.code(401).send({ error: 'Unauthorized' })
    else done()
  }
  app.post<{ Params: { username: string } }>('/login/:username', request => {
    Object.assign(request.session, { username: request.params.username, count: 0, cart: cartOf(padding) })
    return { user: request.params.username }
  })
  app.get('/', { preHandler }, request => ({ user: request.session.username }))
  app.post('/', { preHandler }, request => ({ user: request.session.username, count: ++request.session.count }))
} else if (mechanism === 'jwt') {
  await app.register(jwt, { secret: key.includes('BEGIN') ? { public: key } : key, verify: { cache: tuned && 5000 } })
  app.get('/', { onRequest: request => request.jwtVerify() }, request => ({
    user: (request.user as { sub: string }).sub,
  }))
} else {
  app.decorateRequest('username', '')
  await app.register(basicAuth, {
    validate(username, password, request, _reply, done) {
      request.username = username
      done(isPassword(username, password) ? undefined : new Error('Unauthorized'))
    },
  })
  app.get('/', { onRequest: app.basicAuth }, request => ({ user: request.username }))
}

console.log(await app.listen({ host: '127.0.0.1', port: 0 }))
