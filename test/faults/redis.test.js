import t from 'tap'
import { needs } from '../support/needs.js'
import { redisServer, startRedis, startRedisCluster } from '../support/servers.js'
import { faultScenarios, serverOutages } from './scenarios.js'

const DUMP = `
local all = {}
for _, key in ipairs(redis.call('KEYS', '*')) do
  local isString = redis.call('TYPE', key).ok == 'string'
  all[#all + 1] = key .. (isString and redis.call('GET', key) or table.concat(redis.call('ZRANGE', key, 0, -1)))
end
return all`

for (const [kind, startServer] of [
  ['', startRedis],
  [' cluster', startRedisCluster],
]) {
  t.test(`Redis${kind}`, needs({ redisServer }), async t => {
    const server = await startServer(t)
    await faultScenarios(t, {
      drivers: [`ioredis${kind}`, `node-redis${kind}`],
      location: server.url,
      outages: serverOutages(server),
      dump: () => (server.nodes ?? [server]).map(node => node.cli('eval', DUMP, 0)).join(),
    })
  })
}
