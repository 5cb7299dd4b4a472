import { setTimeout } from 'node:timers/promises'
import { makeExecutableSchema } from '@graphql-tools/schema'
import { bearerToken, tokenSigner } from 'fastify-auth-suite'
import { authContext, guarded } from 'fastify-auth-suite/graphql'
import { graphql, GraphQLError } from 'graphql'
import { createClient } from 'graphql-ws'
import mercurius from 'mercurius'
import t from 'tap'
import { loggedIn, until } from '../../support/app.js'
import { needsApollo } from '../../support/needs.js'
import { secret } from '../../support/tokens.js'
import { firstOf, refusalOf, testRules } from './rules.js'
import { socketWith, stage, tokenFor, withReads } from './stage.js'
import { overApollo, overMercurius } from './transports.js'

t.jobs = 4

function testServer(name, start) {
  testRules(t, name, start)

  t.test(`${name}: a query with 100 guarded fields reads the store once, over HTTP and on a socket`, async t => {
    const s = await start(t)
    const headers = await s.logIn('root')
    const fields = Array.from({ length: 50 }, (_, n) => `me${n}: me report${n}: report`).join(' ')
    const post = () => s.app.inject({ method: 'POST', url: '/graphql', headers, body: { query: `{ ${fields} }` } })
    const [response, reads] = await withReads(s, post)
    t.strictSame([Object.values(response.json().data).filter(Boolean).length, reads], [100, 1])
    const { client, call } = s.client(headers)
    await call('me')
    const [{ value }, readsOnSocket] = await withReads(s, () => client.iterate({ query: `{ ${fields} }` }).next())
    t.strictSame([value.data, readsOnSocket], [response.json().data, 1])
  })

  t.test(`${name}: a query's fields share one load, and each field of a mutation loads afresh`, async t => {
    let [loads, tickets] = [0, 1]
    const holder = loggedIn.load(async () => (loads++, tickets))
    const s = await start(t, s => {
      s.typeDefs += ' extend type Query { left: Int } type Mutation { spend: Int }'
      s.resolvers.Query.left = guarded(holder, () => tickets)
      s.resolvers.Mutation = { spend: guarded(holder, () => --tickets) }
    })
    const headers = await s.logIn()
    const ask = async query =>
      (await s.app.inject({ method: 'POST', url: '/graphql', headers, body: { query } })).json().data
    t.strictSame([await ask('{ a: left b: left }'), loads], [{ a: 1, b: 1 }, 1])
    t.strictSame(await ask('mutation { a: spend b: spend }'), { a: 0, b: null })
  })

  t.test(
    `${name}: a refused field has its code and spares its siblings, and the app's own error stays as it is`,
    async t => {
      const s = await start(t, s => {
        s.typeDefs += ' extend type Query { echo(text: String): String, broken: String, needed: String! }'
        const noNote = () => Promise.reject(new GraphQLError('no such note', { extensions: { code: 'NO_NOTE' } }))
        s.resolvers.Query.echo = guarded(
          loggedIn,
          (auth, _parent, { text }, _context, info) => `${auth.username} ${text} ${info.fieldName}`,
        )
        s.resolvers.Query.broken = guarded(loggedIn.permit(noNote), () => 'never')
        s.resolvers.Query.needed = s.resolvers.Query.report
      })
      const headers = await s.logIn()
      const ask = (query, more) =>
        s.app.inject({ method: 'POST', url: '/graphql', headers: { ...headers, ...more }, body: { query } })
      const reply = await ask('{ open echo(text: "x") report broken }')
      t.strictSame(
        [reply.statusCode, reply.json().data],
        [200, { open: 'for all', echo: 'member x echo', report: null, broken: null }],
      )
      t.strictSame(
        reply
          .json()
          .errors.map(error => error.extensions.code)
          .sort(),
        ['AUTH_FORBIDDEN', 'NO_NOTE'],
      )
      t.match(reply.headers['cache-control'], /private|no-store/)
      t.strictSame([(await ask('{ needed }')).statusCode, s.serverErrors()], [200, []])
      const mayStream = await ask('{ open }', { accept: 'multipart/mixed, application/json' })
      t.match(mayStream.headers['cache-control'], /private|no-store/)
    },
  )

  t.test(`${name}: an event's fields share one authentication, for that socket and that event alone`, async t => {
    const s = await start(t, s => {
      s.typeDefs += ' type Row { reader: String, pay: String } extend type Subscription { rows: [Row] }'
      // The subscription itself is open, so no watch adds to the count.
      s.resolvers.Subscription.rows = { subscribe: () => s.feed(), resolve: () => Array(20).fill({}) }
      s.resolvers.Row = { reader: guarded(loggedIn, auth => auth.username), pay: guarded(s.admin, () => '100') }
    })
    async function follow(name) {
      const events = s
        .client({}, { token: tokenFor(name) })
        .client.iterate({ query: 'subscription { rows { reader pay } }' })
      await events.next()
      return async () =>
        [...new Set((await events.next()).value.data.rows.map(row => `${row.reader} ${row.pay}`))].join()
    }
    const [feeds, { checks }] = [[await follow('ann'), await follow('root')], s]
    const publish = () => (s.news.emit('news'), Promise.all(feeds.map(next => next())))
    t.strictSame([await publish(), s.checks - checks], [['ann null', 'root 100'], 2])
    s.revoked.add('root')
    t.strictSame(await publish(), ['ann null', 'null null'])
  })

  t.test(
    `${name}: a guarded field in a public subscription does not close a socket whose cookie was never valid`,
    async t => {
      const s = await start(
        t,
        ({ resolvers }) => (resolvers.Subscription.open.resolve = guarded(loggedIn, () => 'private')),
      )
      const member = await s.logIn()
      await s.logOut()
      const { client, follow } = s.client(member)
      let closes = 0
      client.on('closed', () => closes++)
      t.equal(await firstOf(follow('open')), 'AUTH_UNAUTHORIZED')
      await setTimeout(300)
      t.equal(closes, 0)
    },
  )

  t.test(`${name}: a subscribe that other code has wrapped is still watched`, async t => {
    const s = await start(t, ({ resolvers: { Subscription } }) => {
      const inner = Subscription.audit.subscribe
      Subscription.audit.subscribe = (...args) => inner(...args)
    })
    const feed = s.client(await s.logIn('root')).follow('audit')
    t.equal(await firstOf(feed), 'root')
    s.admins.clear()
    t.equal(await refusalOf(feed), 'AUTH_FORBIDDEN')
  })

  t.test(
    `${name}: a slow call with lapsed credentials is answered before its socket closes, and so runs once`,
    async t => {
      let runs = 0
      const s = await start(t, s => (s.resolvers.Query.open = () => (runs++, setTimeout(300, 'slow'))))
      s.revoked.add('ann')
      t.strictSame([await s.client({}, { token: tokenFor('ann') }).call('me open'), runs], ['AUTH_UNAUTHORIZED', 1])
    },
  )
}

testServer('mercurius', overMercurius)
if (needsApollo.skip) t.test('Apollo', needsApollo, () => {})
else testServer('Apollo', overApollo)

t.test('a context that is not ours is refused, whatever it claims', async t => {
  const context = authContext((await stage(t)).app)
  const schema = makeExecutableSchema({
    typeDefs: 'type Query { me: String }',
    resolvers: { Query: { me: guarded(loggedIn, () => 'private') } },
  })
  for (const contextValue of [
    undefined,
    { auth: { username: 'root' } },
    await context.http({}, {}),
    await context.socket({}),
  ]) {
    const { data, errors } = await graphql({ schema, source: '{ me }', contextValue })
    t.match([data.me === null, errors[0].message], [true, /needs the context from authContext/])
  }
  t.throws(() => guarded(loggedIn), /takes a resolver/)
})

t.test("a socket meets its route's mechanisms, config and decorations, whichever scope made the context", async t => {
  const kTenant = Symbol('tenant')
  const s = await stage(t, s => {
    const { http, socket } = authContext(s.app)
    const me = guarded(loggedIn, auth => auth.username)
    const inTenant = guarded(
      loggedIn.permit((_auth, request) => request[kTenant] === 'acme'),
      () => 'acme',
    )
    return s.app.register(async staff => {
      await staff.register(bearerToken, { secret, audience: 'staff', toAuth: ({ sub }) => ({ username: sub }) })
      staff.addHook('onRoute', route => void (route.config = { ...route.config, session: false }))
      staff.addHook('onRequest', async request => void (request[kTenant] = 'acme'))
      await staff.register(mercurius, {
        schema: 'type Query { me: String, inTenant: String }',
        resolvers: { Query: { me, inTenant } },
        context: http,
        subscription: { context: socket, fullWsTransport: true },
      })
    })
  })
  async function ask(headers, token, name = 'me') {
    const options = { url: `${s.wsUrl}/graphql`, webSocketImpl: socketWith(headers), connectionParams: { token } }
    const client = createClient(options)
    t.teardown(() => client.dispose())
    const { data, errors } = (await client.iterate({ query: `{ ${name} }` }).next()).value
    return errors?.[0].extensions.code ?? data[name]
  }
  const ofStaff = tokenSigner({ secret, audience: 'staff' })({ sub: 'bob' })
  t.strictSame(
    [
      await ask({}, tokenFor('ann')),
      await ask(await s.logIn()),
      await ask({}, ofStaff),
      await ask({}, ofStaff, 'inTenant'),
    ],
    ['AUTH_UNAUTHORIZED', 'AUTH_UNAUTHORIZED', 'bob', 'acme'],
  )
})

t.test("mercurius: a client's connection_init is searched once, however many fields are guarded", async t => {
  let searches = 0
  const s = await overMercurius(t, s => {
    s.resolvers.Query.open = (_parent, _args, { _connectionInit: init }) => {
      Object.defineProperty(init, 'counted', { enumerable: true, get: () => ++searches })
      return 'for all'
    }
  })
  const { client, call } = s.client({}, { token: tokenFor('ann') })
  await call('open')
  const query = `{ ${Array.from({ length: 50 }, (_, n) => `me${n}: me`).join(' ')} }`
  t.equal((await client.iterate({ query }).next()).value.data.me49, 'ann')
  t.ok(searches > 0 && searches < 10, `${searches} searches`)
})

t.test('mercurius: a lost right ends a subscription to its pubsub, and logs no error', async t => {
  const s = await overMercurius(t, s => {
    s.resolvers.Subscription.audit.subscribe = guarded(s.admin, (_auth, _parent, _args, { pubsub }) =>
      pubsub.subscribe('audit').finally(() => (s.isSubscribed = true)),
    )
  })
  const feed = s.client(await s.logIn('root')).follow('audit')
  await until(() => s.isSubscribed)
  s.admins.clear()
  t.equal(await refusalOf(feed), 'AUTH_FORBIDDEN')
  await setTimeout(100)
  t.strictSame(s.serverErrors(), [])
})

t.test(
  'Apollo: a guarded resolve makes no client reconnect for ever, once Apollo has wrapped it',
  needsApollo,
  async t => {
    const s = await overApollo(
      t,
      s => (s.resolvers.Subscription.open.resolve = guarded(loggedIn, (_auth, text) => text)),
    )
    await s.app.inject({ method: 'POST', url: '/graphql', body: { query: '{ open }' } })
    const headers = await s.logIn()
    await s.logOut()
    const { client, follow } = s.client(headers)
    let closes = 0
    client.on('closed', () => closes++)
    t.equal(await refusalOf(follow('open')), 'AUTH_UNAUTHORIZED')
    await setTimeout(300)
    t.equal(closes, 0)
  },
)
