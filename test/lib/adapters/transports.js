// One small app on each transport, with that framework's own client at its defaults. `s.client(headers, params)` returns:
// - `call(name)`, for the queries `me` and `report`, which resolves to the answer or to the refusal's code;
// - `follow(name)`, for the subscriptions `news` and `audit`, which returns `{ got, refusal, stop }`.
import { ApolloServer } from '@apollo/server'
import fastifyApollo from '@as-integrations/fastify'
import websocket from '@fastify/websocket'
import { makeExecutableSchema } from '@graphql-tools/schema'
import { createTRPCClient, createWSClient, httpLink, httpSubscriptionLink, splitLink, wsLink } from '@trpc/client'
import { initTRPC } from '@trpc/server'
import { fastifyTRPCPlugin } from '@trpc/server/adapters/fastify'
import { EventSource } from 'eventsource'
import * as graphql from 'fastify-auth-suite/graphql'
import { guardSockets } from 'fastify-auth-suite/socket.io'
import * as trpc from 'fastify-auth-suite/trpc'
import { createClient } from 'graphql-ws'
import { makeHandler } from 'graphql-ws/use/@fastify/websocket'
import mercurius from 'mercurius'
import { Server } from 'socket.io'
import { io as dial } from 'socket.io-client'
import { loggedIn } from '../../support/app.js'
import { often, socketWith, stage } from './stage.js'

export async function overSocketIo(t, transports, prepare) {
  const s = await stage(t, s => {
    s.io = new Server(s.app.server)
    prepare?.(s)
    s.sockets = guardSockets(s.io, s.app, loggedIn, often)
    s.greet = socket => {
      s.sockets.on(socket, 'me', loggedIn, auth => auth.username)
      s.sockets.on(socket, 'report', s.admin, () => 'for admins')
      socket.emit('news', s.sockets.authOf(socket).username)
    }
    s.io.on('connection', s.greet)
    s.news.on('news', text => s.io.emit('news', text))
    s.app.addHook('preClose', async () => void s.io.engine.close())
  })
  s.client = (extraHeaders = {}, params, path = '/') => {
    const auth = typeof params === 'function' ? give => give(params()) : params
    const socket = dial(s.url + path, { forceNew: true, transports, extraHeaders, auth })
    const feed = { got: [], stop: () => socket.close() }
    socket.on('news', text => feed.got.push(text)).on('connect_error', error => (feed.refusal = error.data?.code))
    t.teardown(feed.stop)
    return { socket, follow: () => feed, call: name => socket.emitWithAck(name).then(answer => answer.code ?? answer) }
  }
  return s
}

export function trpcApp(t, procedures, more) {
  return stage(t, async s => {
    const base = initTRPC.create({ isDev: false })
    const by = guard => base.procedure.use(trpc.guarded(guard))
    const feed = guard => by(guard).subscription(({ ctx }) => s.feed(ctx.auth.username))
    s.router = base.router({
      me: by(loggedIn).query(({ ctx }) => ctx.auth.username),
      report: by(s.admin).query(() => 'for admins'),
      news: feed(loggedIn),
      audit: feed(s.admin),
      ...procedures?.({ base, by, s }),
    })
    const ours = trpc.authContext(s.app, often)
    const trpcOptions = { router: s.router, createContext: source => ({ ...ours(source), own: true }), ...more }
    await s.app.register(websocket).register(fastifyTRPCPlugin, { prefix: '/trpc', useWSS: true, trpcOptions })
  })
}

function trpcClient(t, link) {
  const api = createTRPCClient({ links: [link] })
  const codeOf = error => /^AUTH_\w+|.*/.exec(error.message)[0]
  return {
    call: name => api[name].query().catch(codeOf),
    follow(name = 'news') {
      const feed = { got: [] }
      const onError = error => (feed.refusal = codeOf(error))
      const subscription = api[name].subscribe(undefined, { onData: text => feed.got.push(text), onError })
      t.teardown((feed.stop = () => subscription.unsubscribe()))
      return feed
    },
  }
}

export async function overTrpcSocket(t, procedures) {
  const s = await trpcApp(t, procedures)
  s.client = (headers = {}, connectionParams) => {
    const client = createWSClient({ url: `${s.wsUrl}/trpc`, WebSocket: socketWith(headers), connectionParams })
    t.teardown(() => client.close())
    return trpcClient(t, wsLink({ client }))
  }
  return s
}

/** Queries go over plain HTTP, and subscriptions over server-sent events. */
export async function overTrpcHttp(t, procedures) {
  const s = await trpcApp(t, procedures)
  s.client = (headers = {}, connectionParams) => {
    const url = `${s.url}/trpc`
    const eventSourceOptions = { fetch: (to, init) => fetch(to, { ...init, headers: { ...init.headers, ...headers } }) }
    const events = httpSubscriptionLink({ url, EventSource, eventSourceOptions, connectionParams })
    return trpcClient(
      t,
      splitLink({ condition: ({ type }) => type === 'subscription', true: events, false: httpLink({ url, headers }) }),
    )
  }
  return s
}

async function graphqlApp(t, register, prepare) {
  const s = await stage(t, async s => {
    const feed = guard => ({ subscribe: graphql.guarded(guard, auth => s.feed(auth.username)), resolve: text => text })
    s.typeDefs =
      'type Query { open: String, me: String, report: String } type Subscription { open: String, news: String, audit: String }'
    s.resolvers = {
      Query: {
        open: () => 'for all',
        me: graphql.guarded(loggedIn, auth => auth.username),
        report: graphql.guarded(s.admin, () => 'for admins'),
      },
      Subscription: {
        open: { subscribe: () => s.feed('anyone'), resolve: text => text },
        news: feed(loggedIn),
        audit: feed(s.admin),
      },
    }
    prepare?.(s)
    await register(s, graphql.authContext(s.app, often))
  })
  s.client = (headers = {}, connectionParams) => {
    // The client would close a socket that has no subscription left, and so hide a watch that was left on it.
    const client = createClient({
      url: `${s.wsUrl}/graphql`,
      webSocketImpl: socketWith(headers),
      connectionParams,
      lazyCloseTimeout: 60_000,
    })
    t.teardown(() => (client.terminate(), client.dispose()).catch?.(() => {}))
    const codeOf = errors => errors[0]?.extensions?.code ?? errors[0]?.message ?? `closed with ${errors.code}`
    return {
      client,
      async call(name) {
        for await (const { data, errors } of client.iterate({ query: `{ ${name} }` }))
          return errors ? codeOf(errors) : data[name]
      },
      follow(name = 'news') {
        const feed = { got: [] }
        const error = errors => (feed.refusal = codeOf(errors))
        const next = ({ data, errors }) => (errors ? error(errors) : feed.got.push(data[name]))
        feed.stop = client.subscribe({ query: `subscription { ${name} }` }, { next, error, complete() {} })
        return feed
      },
    }
  }
  return s
}

export const overMercurius = (t, prepare) =>
  graphqlApp(
    t,
    ({ app, typeDefs, resolvers }, { http, socket }) =>
      app.register(mercurius, {
        schema: typeDefs,
        resolvers,
        context: http,
        subscription: { context: socket, fullWsTransport: true },
      }),
    prepare,
  )

export const overApollo = (t, prepare) =>
  graphqlApp(
    t,
    async ({ app, typeDefs, resolvers }, { http, socket }) => {
      const schema = makeExecutableSchema({ typeDefs, resolvers })
      const apollo = new ApolloServer({ schema, stopOnTerminationSignals: false })
      await apollo.start()
      await app.register(websocket).register(fastifyApollo(apollo), { method: 'POST', context: http })
      app.get('/graphql', { websocket: true }, makeHandler({ schema, context: socket }))
    },
    prepare,
  )
