import t from 'tap'
import { needs } from '../../support/needs.js'
import { runProcess } from '../../support/processes.js'
import { initdb, redisServer, startPostgres, startRedis, startRedisCluster } from '../../support/servers.js'

t.test(
  "a tracer at its defaults records a store's queries, and nothing of a session",
  needs({ redisServer, initdb }),
  async t => {
    const [redis, cluster, postgres] = [await startRedis(t, []), await startRedisCluster(t, 2), await startPostgres(t)]
    const urls = {
      ioredis: redis.url,
      'ioredis cluster, auto-pipelining': cluster.url,
      'node-redis': redis.url,
      'node-redis cluster': cluster.url,
      'node-redis 4': redis.url,
      pg: postgres.url,
    }
    for (const tracer of ['OpenTelemetry', 'Sentry']) {
      // The first write then goes through EVAL, and the rest through EVALSHA.
      redis.cli('script', 'flush')
      const args = ['test/lib/stores/traced.js', tracer, JSON.stringify(urls)]
      const recorded = JSON.parse((await runProcess(process.execPath, args, { maxBuffer: 2 ** 26 })).stdout)
      for (const driver in urls) {
        const { statuses, sent } = recorded[driver]
        t.strictSame(statuses, [200, 200, 1, 200], `${tracer}, ${driver}`)
        t.ok(sent.includes(driver === 'pg' ? 'INSERT INTO' : 'auth:write:'), 'the write was traced')
        t.strictSame(sent.match(/private-\w+|secretHash/g), null)
      }
    }
  },
)
