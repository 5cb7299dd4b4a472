import { transformSync } from 'esbuild'
import { redisStore } from 'fastify-auth-suite/stores/redis'
import { createClient } from 'redis'
import { blockOf } from '../support/markdown.js'

const AsyncFunction = (async () => {}).constructor

/** Runs the manual's set-up for node-redis, and returns its store. The block replaces its client, so all are closed here. */
export function printedNodeRedis(t, REDIS_URL, startTimer = setInterval) {
  const clients = []
  t.teardown(() => clients.forEach(client => client.destroy()))
  const given = {
    redisStore,
    createClient: options => clients[clients.push(createClient(options)) - 1],
    process: { env: { REDIS_URL } },
    setInterval: startTimer,
  }
  const { code } = transformSync(blockOf('docs/stores.md', 'createClient'), { loader: 'ts' })
  const body = `${code.replace(/^import .*$/gm, '')}\nreturn store`
  return new AsyncFunction(...Object.keys(given), body)(...Object.values(given))
}
