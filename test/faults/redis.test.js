import t from 'tap'
import { needs } from '../support/needs.js'
import { redisServer, startRedis } from '../support/servers.js'
import { redisScenarios } from './redis.js'

t.test('Redis', needs({ redisServer }), async t => redisScenarios(t, await startRedis(t), ['ioredis', 'node-redis']))
