// This package under load, or bare Fastify. peers/server.ts has the same routes.
import Fastify from 'fastify'
import Database from 'libsql'
import { Pool } from 'pg'
import { createClient } from 'redis'
import { basicAuth, bearerToken, guard, isWebToken, memoryStore, session, type SessionStore } from '../dist/index.js'
import { postgresStore } from '../dist/lib/stores/postgres.js'
import { redisStore } from '../dist/lib/stores/redis.js'
import { sqliteStore } from '../dist/lib/stores/sqlite.js'
import { fill } from './crowd.js'
import { cartOf, isPassword, readSetup } from './setup.js'

const { mechanism, store, location = '', key = '', padding, crowd = 0 } = readSetup()

async function openStore(): Promise<SessionStore> {
  if (store === 'redis') return redisStore({ client: await createClient({ url: location }).connect() })
  if (store === 'postgres') return postgresStore({ pool: new Pool({ connectionString: location }) })
  if (store === 'sqlite') {
    const database = new Database(location)
    database.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL')
    return sqliteStore({ database })
  }
  const memory = memoryStore({ maxSessions: crowd + 100_000 })
  await fill(memory, crowd)
  return memory
}

const app = Fastify()
const loggedIn = guard((auth): auth is { username: string; count: number } => auth.username !== undefined)

if (mechanism === 'session') {
  const identify = (data: Record<string, unknown>) => data.username as string | undefined
  await app.register(session, { identify, store: await openStore(), cookie: { name: 'sid' } })
  app.post<{ Params: { username: string } }>('/login/:username', request =>
    request.session.login({ username: request.params.username, count: 0, cart: cartOf(padding) }),
  )
  app.get('/', { preHandler: loggedIn }, request => ({ user: request.auth.username }))
  app.post('/', { preHandler: loggedIn }, request => ({ user: request.auth.username, count: ++request.auth.count }))
} else if (mechanism === 'jwt') {
  await app.register(bearerToken, key.includes('BEGIN') ? { publicKey: key } : { secret: key })
  app.get('/', { preHandler: guard(isWebToken) }, request => ({ user: request.auth.token.sub }))
} else if (mechanism === 'basic') {
  await app.register(basicAuth, { authenticate: isPassword })
  app.get('/', { preHandler: loggedIn }, request => ({ user: request.auth.username }))
} else {
  app.route({ method: ['GET', 'POST'], url: '/', handler: () => ({ user: 'user-0' }) })
}
app.get('/open', () => ({ user: 'user-0' }))

console.log(await app.listen({ host: '127.0.0.1', port: 0 }))
