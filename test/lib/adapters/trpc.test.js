import { createRequire } from 'node:module'
import { compose, PassThrough } from 'node:stream'
import { setTimeout } from 'node:timers/promises'
import { TRPCError } from '@trpc/server'
import { observable } from '@trpc/server/observable'
import { guard } from 'fastify-auth-suite'
import { authContext, guarded } from 'fastify-auth-suite/trpc'
import t from 'tap'
import { loggedIn, until } from '../../support/app.js'
import { firstOf, refusalOf, testRules } from './rules.js'
import { tokenFor, withReads } from './stage.js'
import { overTrpcHttp, overTrpcSocket, trpcApp } from './transports.js'

t.jobs = 4

testRules(t, 'tRPC over a WebSocket', overTrpcSocket)
testRules(t, 'tRPC over HTTP and server-sent events', overTrpcHttp, { isSocket: false })

t.test(
  "a lone call's refusal keeps its status, code and challenge, and the app's own error stays as it is",
  async t => {
    const errors = []
    const notFound = () => Promise.reject(new TRPCError({ code: 'NOT_FOUND' }))
    const s = await trpcApp(
      t,
      ({ by, s }) => ({
        fresh: by(loggedIn.recent('1m')).query(() => 'never'),
        missing: by(loggedIn.permit(notFound)).query(() => 'never'),
        own: by(loggedIn).query(notFound),
        inner: by(loggedIn).query(() => s.app.sessions.list('ann')),
      }),
      { onError: ({ error }) => errors.push(error) },
    )
    async function ask(name, headers) {
      const { statusCode, headers: sent, body } = await s.app.inject({ url: `/trpc/${name}`, headers })
      return `${statusCode} ${sent['www-authenticate']} ${body}`
    }
    const bearer = { authorization: `Bearer ${tokenFor('ann')}` }
    t.match(await ask('me'), /^401 Bearer .*"AUTH_UNAUTHORIZED: /)
    t.strictSame([errors[0] instanceof TRPCError, errors[0].cause.code], [true, 'AUTH_UNAUTHORIZED'])
    t.match(await ask('fresh', bearer), /^401 .*insufficient_user_authentication.*AUTH_LOGIN_TOO_OLD/)
    for (const name of ['missing', 'own']) t.match(await ask(name, bearer), /^404 /)
    t.match(
      await ask(`me?connectionParams=${JSON.stringify({ token: tokenFor('ann') })}`),
      /^401 /,
      'no token from a URL',
    )
    s.store.before.listByUser = () => Promise.reject(new Error('down'))
    t.match(await ask('inner', bearer), /^503 .*AUTH_UNAVAILABLE/)
  },
)

t.test('a streamed batch is private though its guard runs late, and an open query keeps its policy', async t => {
  const slow = ({ next }) => setTimeout(30).then(() => next())
  const s = await trpcApp(
    t,
    ({ base }) => ({
      open: base.procedure.query(() => 'for all'),
      late: base.procedure
        .use(slow)
        .use(guarded(loggedIn))
        .query(({ ctx }) => `${ctx.auth.username} ${ctx.own}`),
    }),
    { responseMeta: () => ({ headers: { 'cache-control': 'public, s-maxage=60' } }) },
  )
  const stream = (names, more) =>
    fetch(`${s.url}/trpc/${names}?batch=1`, { headers: { 'trpc-accept': 'application/jsonl', ...more } })
  const streamed = await stream('open,late', await s.logIn())
  t.match([streamed.headers.get('cache-control'), await streamed.text()], [/^private(, no-store)?$/, /member true/])
  const partlyRefused = await stream('open,me')
  t.match([partlyRefused.status, await partlyRefused.text()], [200, /AUTH_UNAUTHORIZED/])
  t.equal((await fetch(`${s.url}/trpc/open`)).headers.get('cache-control'), 'public, s-maxage=60')
})

t.test(
  'a subscription that is an observable is watched and released, and one that ends or fails leaves no watch',
  async t => {
    let subscribers = 0
    const s = await overTrpcSocket(t, ({ by, s }) => ({
      observed: by(s.admin).subscription(() =>
        observable(emit => (subscribers++, emit.next('hello'), () => subscribers--)),
      ),
      short: by(loggedIn).subscription(async function* () {
        yield 'only'
      }),
      failing: by(loggedIn).subscription(async function* () {
        yield await Promise.reject(new TRPCError({ code: 'NOT_FOUND' }))
      }),
    }))
    const client = s.client(await s.logIn('root'))
    const feed = client.follow('observed')
    t.strictSame([await firstOf(feed), subscribers], ['hello', 1])
    s.admins.clear()
    t.equal(await refusalOf(feed), 'AUTH_FORBIDDEN')
    await until(() => subscribers === 0)
    t.strictSame(
      [await firstOf(client.follow('short')), await firstOf(client.follow('failing'))],
      ['only', 'NOT_FOUND'],
    )
    t.ok(await s.isQuiet())
  },
)

t.test('a context that is not ours is refused, whatever it claims, from ESM and from CommonJS', async t => {
  const { router, app } = await trpcApp(t)
  const fromRequire = createRequire(import.meta.url)('fastify-auth-suite/trpc')
  const unknown = fromRequire.authContext(app)({ req: {}, res: {} })
  for (const context of [{}, { auth: { username: 'root' }, authCaller: { admit: () => ({}) } }, unknown])
    await t.rejects(router.createCaller(context).me(), /needs the context from authContext/)
  t.throws(() => fromRequire.guarded(() => true), /takes a guard/)
})

const STREAMED = {
  'a generator in a field': s => ({ feed: s.feed('hello') }),
  'a generator in a promise': s => ({ later: Promise.resolve({ feed: s.feed('hello') }) }),
  'an observable': () => observable(emit => emit.next('hello')),
  async *'a generator in an event'(s) {
    yield { feed: s.feed('hello') }
  },
  async *'a generator that is an event'(s) {
    yield s.feed('hello')
  },
}
for (const [shape, result] of Object.entries(STREAMED)) {
  t.test(`in a streamed batch, ${shape} does not outlive a logout`, async t => {
    const s = await trpcApp(t, ({ by, s }) => ({ page: by(loggedIn).query(() => result(s)) }))
    const headers = { ...(await s.logIn()), 'trpc-accept': 'application/jsonl' }
    const response = await fetch(`${s.url}/trpc/page?batch=1`, { headers })
    await Promise.all([t.rejects(response.text(), /terminated/), setTimeout(100).then(() => s.logOut())])
  })
}

t.test('a guard that admits visitors does not make a client with a dead cookie reconnect for ever', async t => {
  const s = await overTrpcSocket(t, ({ by, s }) => ({
    both: by(guard(() => true))
      .use(guarded(loggedIn))
      .subscription(() => s.feed('hello')),
  }))
  const feed = s.client(await s.logIn()).follow('both')
  await firstOf(feed)
  await s.logOut()
  t.equal(await refusalOf(feed), 'AUTH_UNAUTHORIZED')
})

t.test("a refusal that a route catches from createCaller leaves the route's response alone", async t => {
  const s = await trpcApp(t, ({ s }) => {
    const createContext = authContext(s.app)
    s.app.get('/page', (req, res) =>
      s.router
        .createCaller(createContext({ req, res }))
        .me()
        .catch(() => 'visitor'),
    )
  })
  const { statusCode, body } = await s.app.inject('/page')
  t.strictSame([statusCode, body], [200, 'visitor'])
})

t.test('a change to the session is saved over HTTP, and is reported over a socket', async t => {
  for (const [start, errors] of [
    [overTrpcHttp, 0],
    [overTrpcSocket, 1],
  ]) {
    const s = await start(t, ({ by }) => ({
      count: by(loggedIn).query(({ ctx }) => (ctx.auth.count = (ctx.auth.count ?? 0) + 1)),
    }))
    const { call } = s.client(await s.logIn())
    t.strictSame([await call('count'), await call('count'), s.serverErrors().length], [1, 2 - errors, errors])
  }
})

for (const [name, start] of Object.entries({ 'a WebSocket': overTrpcSocket, HTTP: overTrpcHttp })) {
  t.test(`a call over ${name} reads the store once, however many guards it meets`, async t => {
    const s = await start(t, ({ by, s }) => ({
      deep: by(loggedIn)
        .use(({ next }) => setTimeout(5).then(() => next()))
        .use(guarded(s.admin))
        .use(guarded(loggedIn))
        .query(({ ctx }) => ctx.auth.username),
    }))
    const { call } = s.client(await s.logIn('root'))
    await call('me')
    t.strictSame(await withReads(s, () => call('deep')), ['root', 1])
    s.admins.clear()
    t.strictSame(await withReads(s, () => call('deep')), ['AUTH_FORBIDDEN', 1])
  })
}

t.test('a call that a procedure makes with its own context is judged afresh on a socket', async t => {
  const s = await overTrpcSocket(t, ({ by, s }) => ({
    outer: by(loggedIn).query(({ ctx }) => s.logOut().then(() => s.router.createCaller(ctx).me())),
  }))
  t.equal(await s.client(await s.logIn()).call('outer'), 'AUTH_UNAUTHORIZED')
})

t.test('a guard of a mutation loads afresh, since another in the batch may have run while it waited', async t => {
  let [tickets, lock] = [1, Promise.resolve()]
  const holder = loggedIn.load(async () => tickets)
  const s = await trpcApp(t, ({ by }) => ({
    spend: by(holder)
      .use(({ next }) => (lock = lock.then(() => setTimeout(5)).then(() => next())))
      .use(guarded(holder))
      .mutation(() => --tickets),
  }))
  const response = await s.app.inject({
    method: 'POST',
    url: '/trpc/spend,spend?batch=1',
    headers: await s.logIn(),
    body: {},
  })
  t.strictSame(
    response.json().map(({ result, error }) => result?.data ?? error.data.code),
    [0, 'FORBIDDEN'],
  )
})

t.test('a stream that is let go before its first read ends no process, though it emits an error', async t => {
  const source = compose(new PassThrough(), new PassThrough())
  const s = await trpcApp(t, ({ by, s }) => {
    s.app.get('/page', async (req, res) => {
      const events = await s.router.createCaller(authContext(s.app)({ req, res })).rows()
      return (await events[Symbol.asyncIterator]().return()).done
    })
    return { rows: by(loggedIn).subscription(() => source) }
  })
  t.equal((await s.app.inject({ url: '/page', headers: await s.logIn() })).body, 'true')
  await until(() => source.destroyed)
  await setTimeout(20)
})
