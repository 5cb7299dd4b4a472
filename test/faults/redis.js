import { faultScenarios, serverOutages } from './scenarios.js'

const DUMP = `
local all = {}
for _, key in ipairs(redis.call('KEYS', '*')) do
  local isString = redis.call('TYPE', key).ok == 'string'
  all[#all + 1] = key .. (isString and redis.call('GET', key) or table.concat(redis.call('ZRANGE', key, 0, -1)))
end
return all`

/** Runs the scenarios on a server or a cluster, with one process on each driver. */
export const redisScenarios = (t, server, drivers) =>
  faultScenarios(t, {
    drivers,
    location: server.url,
    outages: serverOutages(server),
    dump: () => (server.nodes ?? [server]).map(node => node.cli('eval', DUMP, 0)).join(),
  })
