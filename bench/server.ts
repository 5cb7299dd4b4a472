// This package under load, or bare Fastify. peers/server.ts has the same routes.
import Fastify from 'fastify'
import { Redis } from 'ioredis'
import Database from 'libsql'
import { Pool } from 'pg'
import { createClient } from 'redis'
import {
  basicAuth,
  bearerToken,
  denyByDefault,
  guard,
  isWebToken,
  memoryStore,
  session,
  type SessionStore,
} from '../dist/index.js'
import { postgresStore } from '../dist/lib/stores/sql/postgres.js'
import { redisStore } from '../dist/lib/stores/redis/store.js'
import { sealedStore } from '../dist/lib/stores/sealed.js'
import { sqliteStore } from '../dist/lib/stores/sql/sqlite.js'
import { fill } from './crowd.js'
import { cartOf, isPassword, readSetup, SERVER_OPTIONS } from './setup.js'

const setup = readSetup()
const { mechanism, store, location = '', key = '', padding, isProtected, hasConflicts, crowd = 0 } = setup

async function openStore(): Promise<SessionStore> {
  if (store === 'redis' && setup.usesIoredis) return redisStore({ client: new Redis(location) })
  if (store === 'redis') return redisStore({ client: await createClient({ url: location }).connect() })
  if (store === 'postgres') return postgresStore({ pool: new Pool({ connectionString: location }) })
  if (store === 'sqlite') {
    const database = new Database(location)
    database.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL')
    return sqliteStore({ database })
  }
  const memory = memoryStore({ maxSessions: crowd + 100_000 })
  await fill(memory, crowd)
  if (!hasConflicts) return memory
  const refused = new Set<string>()
  const refuseOnce = (id: string) => !refused.delete(id) && Boolean(refused.add(id))
  return { ...memory, save: (record, version) => !refuseOnce(record.id) && memory.save(record, version) }
}

const sealed = (inner: SessionStore): SessionStore =>
  setup.isSealed ? sealedStore(inner, { keys: ['a key of at least thirty-two bytes'] }) : inner

const app = Fastify(setup.isSilent ? {} : SERVER_OPTIONS)
const loggedIn = guard((auth): auth is { username: string; count: number } => auth.username !== undefined)

const open = { config: { public: true } }
if (isProtected) await app.register(denyByDefault)

if (mechanism === 'session') {
  const identify = (data: Record<string, unknown>) => data.username as string | undefined
  await app.register(session, { identify, store: sealed(await openStore()), cookie: { name: 'sid' } })
  app.post<{ Params: { username: string } }>('/login/:username', open, async ({ session, params }) => {
    await session.login({ username: params.username, count: 0, cart: cartOf(padding) })
    return { user: params.username }
  })
  if (isProtected) {
    await app.register((scope, _options, done) => {
      loggedIn.protect(scope).get('/', request => ({ user: request.auth.username }))
      done()
    })
  } else {
    app.get('/', { preHandler: loggedIn }, request => ({ user: request.auth.username }))
    app.post('/', { preHandler: loggedIn }, request => ({ user: request.auth.username, count: ++request.auth.count }))
  }
} else if (mechanism === 'jwt') {
  await app.register(bearerToken, key.includes('BEGIN') ? { publicKey: key } : { secret: key })
  app.get('/', { preHandler: guard(isWebToken) }, request => ({ user: request.auth.token.sub }))
} else if (mechanism === 'basic') {
  await app.register(basicAuth, { authenticate: isPassword })
  app.get('/', { preHandler: loggedIn }, request => ({ user: request.auth.username }))
} else {
  for (const url of ['/', '/login/:username'])
    app.route({ method: ['GET', 'POST'], url, handler: () => ({ user: 'user-0' }) })
}
app.get('/open', open, () => ({ user: 'user-0' }))

console.log(await app.listen({ host: '127.0.0.1', port: 0 }))
