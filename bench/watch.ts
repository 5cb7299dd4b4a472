// What watched connections cost while nothing happens to them. The requests come from `rawAuth`, so that the figures
// include each watch and its request, but no socket.
import { IncomingMessage } from 'node:http'
import { Socket } from 'node:net'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { setTimeout } from 'node:timers/promises'
import Fastify from 'fastify'
import { createClient } from 'redis'
import { guard, memoryStore, rawAuth, session } from '../dist/index.js'
import { redisStore } from '../dist/lib/stores/redis/store.js'
import { sessionCookie } from '../dist/lib/testing/index.js'
import { startRedis } from '../test/support/servers.js'
import { withScope } from './harness.js'
import { SERVER_OPTIONS } from './setup.js'
import { heapUsed, printTable } from './statistics.js'

const CONNECTIONS = 10_000
/** The default interval of `watch`, and the number of them that are measured. */
const [INTERVAL, INTERVALS] = [10_000, 2]

const loggedIn = guard(auth => auth.username !== undefined)

function measure(label: 'Memory' | 'Redis'): Promise<(string | number)[]> {
  return withScope(async scope => {
    const client =
      label === 'Redis' ? await createClient({ url: (await startRedis(scope, [])).url }).connect() : undefined
    const commands = async () =>
      Number(/total_commands_processed:(\d+)/.exec((await client?.info('stats')) ?? '')?.[1] ?? 0)
    const app = Fastify(SERVER_OPTIONS)
    scope.teardown(() => app.close().then(() => client?.close()))
    const store = client ? redisStore({ client }) : memoryStore()
    await app.register(session, {
      identify: data => data.username as string | undefined,
      store,
      cookie: { name: 'sid' },
    })
    const authenticate = rawAuth(app)
    const [cookies, socket] = [[] as string[], new Socket()]
    for (let user = 0; user < CONNECTIONS; user++) cookies.push(await sessionCookie(app, { username: `user-${user}` }))

    // The watches of an earlier app are let go at their next check.
    await setTimeout(INTERVAL)
    const [heapBefore, ended] = [heapUsed(), [] as Error[]]
    for (const cookie of cookies) {
      const request = await authenticate(
        Object.assign(new IncomingMessage(socket), { method: 'GET', headers: { cookie } }),
      )
      loggedIn.watch(request, error => ended.push(error))
    }
    await setTimeout(INTERVAL)
    const bytes = (heapUsed() - heapBefore) / cookies.length
    await setTimeout(1000)

    const pauses = monitorEventLoopDelay({ resolution: 10 })
    const [commandsBefore, cpuBefore] = [await commands(), process.cpuUsage()]
    pauses.enable()
    await setTimeout(INTERVAL * INTERVALS)
    pauses.disable()
    const { user, system } = process.cpuUsage(cpuBefore)
    if (ended.length > 0) throw new Error(`${ended.length} watches ended`, { cause: ended[0] })
    return [
      label,
      Math.round(bytes),
      ((user + system) / (INTERVAL * INTERVALS * 10)).toFixed(1),
      Math.round(((await commands()) - commandsBefore) / INTERVALS),
      Math.round(pauses.max / 1e6 - 10),
    ]
  })
}

printTable(
  ['Store', 'Heap each, bytes', 'CPU, % of a core', 'Redis commands in 10 s', 'Longest pause, ms'],
  [await measure('Memory'), await measure('Redis')],
)
