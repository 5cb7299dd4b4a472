import t from 'tap'
import { needs } from '../support/needs.js'
import { redisServer, startRedisCluster } from '../support/servers.js'
import { redisScenarios } from './redis.js'

t.test('Redis cluster', needs({ redisServer }), async t =>
  redisScenarios(t, await startRedisCluster(t), ['ioredis cluster', 'node-redis cluster']),
)
