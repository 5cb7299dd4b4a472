import { createSecretKey } from 'node:crypto'
import websocket from '@fastify/websocket'
import { RedisStore } from 'connect-redis'
import Fastify from 'fastify'
import {
  anyOf,
  basicAuth,
  bearerToken,
  cookieToken,
  dispatch,
  expressStore,
  guard,
  isWebToken,
  requireScopes,
  session,
  tokenSigner,
  WebToken,
} from 'fastify-auth-suite'
import { postgresStore } from 'fastify-auth-suite/stores/postgres'
import { redisStore } from 'fastify-auth-suite/stores/redis'
import { sqliteStore } from 'fastify-auth-suite/stores/sqlite'
import { Cluster, Redis } from 'ioredis'
import Database from 'libsql'
import { Pool } from 'pg'
import { createClient, createCluster } from 'redis'
import { exactly } from '../merged/exactly.js'

class Visitor {
  username?: string
  greeting(): string {
    return `Hello, ${this.username ?? 'visitor'}`
  }
}
type Member = Visitor & { username: string }
interface Robot {
  robot: string
}

declare module 'fastify-auth-suite' {
  interface AuthTypes {
    session: Visitor
    basic: Robot
    token: WebToken
  }
  interface Claims {
    tenant?: number
  }
}

const app = Fastify()
await app.register(session, { create: () => new Visitor(), identify: data => data.username })
await app.register(basicAuth, { authenticate: (name, password) => name === password, create: robot => ({ robot }) })
await app.register(bearerToken, {
  secret: [createSecretKey('', 'utf8'), '', { kty: 'oct', k: '' }],
  toAuth: claims => new WebToken(claims),
})
await app.register(cookieToken, { cookieName: 'token', publicKey: process.env.KEY })
// @ts-expect-error none is no algorithm
await app.register(bearerToken, { secret: '', algorithms: ['none'] })

const member = guard((auth): auth is Member => auth instanceof Visitor && auth.username !== undefined)
const robot = guard(auth => 'robot' in auth)

app.get('/', request => exactly<Visitor | Robot | WebToken | null>()(request.auth))
app.get('/', { preHandler: member }, request => exactly<string>()(request.auth.greeting()))
app.get('/', { preHandler: robot }, request => exactly<Robot>()(request.auth))
app.get('/', { preHandler: guard(isWebToken) }, request => exactly<string | undefined>()(request.auth.token.sub))
app.get('/', { preHandler: requireScopes('a') }, request => exactly<number | undefined>()(request.auth.token.tenant))
app.get('/', { preHandler: requireScopes('a') }, request => exactly<unknown>()(request.auth.token.other))
app.get('/', { preHandler: anyOf(member, requireScopes('a')) }, request =>
  isWebToken(request.auth) ? exactly<Visitor>()(request.session.data) : exactly<string>()(request.auth.username),
)
// @ts-expect-error only one member of the union has it
app.get('/', { preHandler: anyOf(member, robot) }, request => String(request.auth.username))
// @ts-expect-error an object with a token field is no WebToken
exactly<WebToken>()({ token: {} })
app.post('/', (_request, reply) => reply.setTokenCookie(tokenSigner({ secret: '' })({ sub: 'a' })).send())

// @fastify/websocket's overloads change nothing.
await app.register(websocket)
app.get('/', { websocket: true, preHandler: member }, (_socket, request) => void exactly<Member>()(request.auth))
app.get<{ Params: { id: string } }>(
  '/',
  member.handle(request => exactly<string>()(request.params.id) + request.auth.username),
)
app.get<{ Params: { id: string } }>(
  '/',
  dispatch(
    member.handle(request => exactly<string>()(request.params.id)),
    request => request.params.id,
  ),
)

// Each driver's own types fit its store.
sqliteStore({ database: new Database(':memory:') })
postgresStore({ pool: new Pool() })
for (const client of [new Redis(), new Cluster([]), createClient(), createCluster({ rootNodes: [] })])
  redisStore({ client })
expressStore(new RedisStore({ client: createClient() }))
// @ts-expect-error a URL is no client
redisStore({ client: 'redis://localhost' })
