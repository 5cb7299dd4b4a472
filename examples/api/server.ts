import { randomBytes } from 'node:crypto'
import swagger from '@fastify/swagger'
import swaggerUi from '@fastify/swagger-ui'
import Fastify from 'fastify'
import {
  basicAuth,
  bearerToken,
  denyByDefault,
  guard,
  hashPassword,
  openapiSecurity,
  requireScopes,
  tokenSigner,
  verifyPassword,
  type WebToken,
} from 'fastify-auth-suite'

interface Client {
  username: string
}

declare module 'fastify-auth-suite' {
  interface AuthTypes {
    basic: Client
    token: WebToken
  }
}

// Your database goes here.
const clients = new Map([
  ['reader', { scope: 'notes:read', passwordHash: await hashPassword('reader-password') }],
  ['writer', { scope: 'notes:read notes:write', passwordHash: await hashPassword('writer-password') }],
])
const notes: { text: string; author: string | undefined }[] = []

// With a random secret, tokens end when the process does.
const keys = { secret: process.env.TOKEN_SECRET ?? randomBytes(32), issuer: 'notes', audience: 'notes' }
const sign = tokenSigner({ ...keys, expiresIn: '15m' })

const app = Fastify({ logger: { level: 'warn' } })

// A route with no guard stops the boot, unless it is listed here.
await app.register(denyByDefault, { public: ['/docs/*'] })
await app.register(swagger, {
  openapi: { openapi: '3.1.0', info: { title: 'Notes', version: '1' } },
  transform: openapiSecurity(),
})
await app.register(swaggerUi, { routePrefix: '/docs' })

// A password buys a token, and works nowhere else.
await app.register(async scope => {
  await scope.register(basicAuth, {
    authenticate: (username, password) => verifyPassword(password, clients.get(username)?.passwordHash),
  })
  const client = guard((auth): auth is Client => 'username' in auth).named('client')
  scope.post('/token', { preHandler: client }, ({ auth: { username } }, reply) => {
    reply.header('cache-control', 'no-store')
    return { token: sign({ sub: username, scope: clients.get(username)?.scope }) }
  })
})

await app.register(async scope => {
  await scope.register(bearerToken, keys)
  scope.get('/notes', { preHandler: requireScopes('notes:read') }, () => notes)
  const text = { type: 'string' }
  scope.post<{ Body: { text: string } }>(
    '/notes',
    {
      schema: {
        body: { type: 'object', required: ['text'], properties: { text } },
        response: { 201: { type: 'object', properties: { text, author: text } } },
      },
    },
    requireScopes('notes:write').handle((request, reply) => {
      const note = { text: request.body.text, author: request.auth.token.sub }
      notes.push(note)
      return reply.code(201).send(note)
    }),
  )
})

const url = await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) })
console.log(`Listening on ${url}. Try: curl -X POST -u writer:writer-password ${url}/token, or open ${url}/docs`)
