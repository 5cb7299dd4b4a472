import { once } from 'node:events'
import { createTRPCClient, createWSClient, httpBatchStreamLink, httpLink, wsLink } from '@trpc/client'
import { initTRPC } from '@trpc/server'
import { fastifyTRPCPlugin } from '@trpc/server/adapters/fastify'
import t from 'tap'
import WebSocket from 'ws'
import { FOREIGN, printedWithAdmit, site } from './site.js'

const outcome = call => call.then(undefined, error => error.data?.code ?? error.message)
const setUp = t => site(t, app => printedWithAdmit('initTRPC', { app }))

function overSocket(t, url, headers) {
  let socket
  const client = createWSClient({
    url: `${url}/trpc`,
    retryDelayMs: () => 500,
    WebSocket: class extends WebSocket {
      constructor(address) {
        socket = super(address, { headers })
      }
    },
  })
  t.teardown(() => client.close())
  return [createTRPCClient({ links: [wsLink({ client })] }), () => socket]
}

for (const transport of ['HTTP', 'a WebSocket']) {
  t.test(`tRPC over ${transport} answers a member, a stranger, a missing right, an outage and a logout`, async t => {
    const { url, wsUrl, member, boss, logOut, inOutage } = await setUp(t)
    const as = headers =>
      transport === 'HTTP'
        ? createTRPCClient({ links: [httpLink({ url: `${url}/trpc`, headers })] })
        : overSocket(t, wsUrl, headers)[0]
    const own = as(member)
    const calls = [own.me.query(), as().me.query(), own.report.query(), as(boss).report.query()]
    t.strictSame(await Promise.all(calls.map(outcome)), ['member', 'UNAUTHORIZED', 'FORBIDDEN', 'For admins'])
    await logOut()
    t.equal(await outcome(as(member).me.query()), 'UNAUTHORIZED')
    t.equal(await inOutage(() => outcome(as(boss).me.query())), 'SERVICE_UNAVAILABLE')
  })
}

t.test(
  "tRPC's WebSocket refuses a foreign origin, closes at logout, and leaves no watch when its client goes",
  async t => {
    const { wsUrl, store, member, boss, logOut } = await setUp(t)
    const [error] = await once(new WebSocket(`${wsUrl}/trpc`, { headers: { ...member, ...FOREIGN } }), 'error')
    t.match(error.message, '403')
    const [[own, ownSocket], [other, otherSocket]] = [overSocket(t, wsUrl, member), overSocket(t, wsUrl, boss)]
    await Promise.all([own.me.query(), other.me.query()])
    t.equal((await Promise.all([once(ownSocket(), 'close'), logOut()]))[0][0], 1008)
    otherSocket().terminate()
    const pause = () => new Promise(resolve => setTimeout(resolve, 150))
    const calls = await pause().then(() => store.calls.length)
    t.equal(await pause().then(() => store.calls.length), calls)
  },
)

t.test("tRPC's WebSocket closes when a right that it has used is taken away", async t => {
  const { wsUrl, boss, demote } = await setUp(t)
  const [client, socket] = overSocket(t, wsUrl, boss)
  t.equal(await client.report.query(), 'For admins')
  t.equal((await Promise.all([once(socket(), 'close'), demote()]))[0][0], 1008)
})

t.test('a login works through httpLink, and fails with a clear error through httpBatchStreamLink', async t => {
  const trpc = initTRPC.context().create()
  const router = trpc.router({
    logIn: trpc.procedure.mutation(async ({ ctx }) => {
      await new Promise(resolve => setTimeout(resolve, 50))
      await ctx.req.session.login({ username: 'new' })
      return 'in'
    }),
  })
  const trpcOptions = { router, createContext: ({ req }) => ({ req }) }
  const { url } = await site(t, app => app.register(fastifyTRPCPlugin, { prefix: '/trpc', trpcOptions }))
  const logIn = link => createTRPCClient({ links: [link({ url: `${url}/trpc` })] }).logIn.mutate()
  t.equal(await logIn(httpLink), 'in')
  await t.rejects(logIn(httpBatchStreamLink), /headers have left/)
})
