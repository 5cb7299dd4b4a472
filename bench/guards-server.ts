// One call behind a guard, in each framework that has an adapter. With `isPlain` the app has the same sessions, and no guard.
import { Controller, Get, Logger, Module } from '@nestjs/common'
import { NestFactory } from '@nestjs/core'
import { FastifyAdapter } from '@nestjs/platform-fastify'
import { initTRPC } from '@trpc/server'
import { fastifyTRPCPlugin } from '@trpc/server/adapters/fastify'
import Fastify, { type FastifyInstance } from 'fastify'
import Database from 'libsql'
import mercurius from 'mercurius'
import { Server } from 'socket.io'
import { guard, session } from '../dist/index.js'
import * as graphql from '../dist/lib/adapters/graphql.js'
import { guardSockets } from '../dist/lib/adapters/socket-io.js'
import * as trpc from '../dist/lib/adapters/trpc.mjs'
import { Allow, AuthSuiteModule } from '../dist/lib/nest/index.mjs'
import { FIELDS, readSetup, SERVER_OPTIONS } from './setup.js'

const { framework = 'load', isPlain = false } = readSetup()
const loggedIn = guard((auth): auth is { username: string } => auth.username !== undefined)
const answer = () => 'user-0'

async function addSessions(app: FastifyInstance): Promise<void> {
  await app.register(session, { identify: data => data.username as string | undefined, cookie: { name: 'sid' } })
  app.post<{ Params: { username: string } }>('/login/:username', async ({ session, params: { username } }) => {
    await session.login({ username })
    return {}
  })
}

async function addTrpc(app: FastifyInstance): Promise<void> {
  const t = initTRPC.context<trpc.AuthContext>().create()
  const me = isPlain ? t.procedure.query(answer) : t.procedure.use(trpc.guarded(loggedIn)).query(answer)
  const trpcOptions = { router: t.router({ me }), ...(!isPlain && { createContext: trpc.authContext(app) }) }
  await app.register(fastifyTRPCPlugin, { prefix: '/trpc', trpcOptions })
}

async function addGraphql(app: FastifyInstance): Promise<void> {
  const schema = 'type Item { owner: String } type Query { items: [Item] }'
  const items = Array.from({ length: FIELDS }, () => ({}))
  const owner = isPlain ? answer : graphql.guarded(loggedIn, answer)
  const resolvers = { Query: { items: () => items }, Item: { owner } }
  await app.register(mercurius, { schema, resolvers, ...(!isPlain && { context: graphql.authContext(app).http }) })
}

function addSocketIo(app: FastifyInstance): void {
  const io = new Server(app.server)
  const sockets = isPlain ? undefined : guardSockets(io, app, loggedIn)
  io.on('connection', socket => {
    if (sockets) sockets.on(socket, 'me', loggedIn, answer)
    else socket.on('me', (reply: (user: string) => void) => reply(answer()))
  })
}

/** Both guards make the same query, and answer a promise as a driver would. Neither handler queries again. */
function addMembership(app: FastifyInstance): void {
  const database = new Database(':memory:')
  database.exec('CREATE TABLE members (username TEXT PRIMARY KEY, role TEXT)')
  for (let n = 0; n < 1000; n++) database.exec(`INSERT INTO members VALUES ('user-${n}', 'owner')`)
  const select = database.prepare('SELECT username, role FROM members WHERE username = ?')
  const query = (auth: { username: string }) => Promise.resolve(select.get(auth.username) as object | undefined)
  const member = isPlain ? loggedIn.permit(async auth => (await query(auth)) !== undefined) : loggedIn.load(query)
  app.get('/', { preHandler: member }, () => ({ user: answer() }))
}

async function nestApp(): Promise<FastifyInstance> {
  class Account {
    me(): object {
      return { user: answer() }
    }
  }
  const method = Object.getOwnPropertyDescriptor(Account.prototype, 'me') ?? {}
  for (const decorate of isPlain ? [Get()] : [Get(), Allow(loggedIn)]) decorate(Account.prototype, 'me', method)
  Controller()(Account)
  const imports = isPlain ? [] : [AuthSuiteModule.forRoot({ register: addSessions })]
  const Root = class extends Object {}
  Module({ controllers: [Account], imports })(Root)
  const adapter = new FastifyAdapter(SERVER_OPTIONS)
  const app = adapter.getInstance<FastifyInstance>()
  Logger.overrideLogger(['error'])
  const nest = await NestFactory.create(Root, adapter)
  if (isPlain) await addSessions(app)
  await nest.init()
  return app
}

const app = framework === 'nest' ? await nestApp() : Fastify(SERVER_OPTIONS)
if (framework !== 'nest') {
  await addSessions(app)
  await { trpc: addTrpc, graphql: addGraphql, 'socket.io': addSocketIo, load: addMembership }[framework](app)
}

console.log(await app.listen({ host: '127.0.0.1', port: 0 }))
