import { script } from './redis-client.js'

export const CONFLICT = 0
export const SAVED = 1
export const NEEDS_INDEX = 2

/**
 * Compare-and-swap, for any number of writes. Each has two keys, the record and a receipt, and four arguments: the new
 * text, its time to live, how the stored text must start ('' if there must be none), and how it must go on for the
 * index by user to need no change.
 *
 * Clients send a command again when its answer is lost. Without the receipt, the second run would report a conflict
 * with the first, and `update` would be applied twice.
 */
export const SWAP = script(`
local outcomes = {}
for i = 1, #KEYS / 2 do
  local key, receipt = KEYS[2 * i - 1], KEYS[2 * i]
  local text, ttl, version, indexed = unpack(ARGV, 4 * i - 3, 4 * i)
  local start = redis.call('GETRANGE', key, 0, math.max(0, #version + #indexed - 1))
  if version == '' and start ~= '' or string.sub(start, 1, #version) ~= version then
    outcomes[i] = redis.call('EXISTS', receipt) == 1 and ${SAVED} or ${CONFLICT}
  elseif start ~= version .. indexed then
    outcomes[i] = ${NEEDS_INDEX}
  else
    redis.call('SET', key, text, 'PX', ttl)
    redis.call('SET', receipt, '', 'PX', 60000)
    outcomes[i] = ${SAVED}
  end
end
return outcomes`)

export const TAKE = script(`
local text = redis.call('MGET', KEYS[1])[1]
redis.call('DEL', KEYS[1])
return text or ''`)

// The index is a sorted set of ids, scored by when each can no longer be alive on Redis's own clock.
const SHED = `
local now = redis.call('TIME')[1] * 1000
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)`

/** Takes an id and a time to live. An entry's life only ever grows, in whichever order calls arrive. */
export const INDEX = script(`${SHED}
local ends = now + ARGV[2] + 60000
redis.call('ZADD', KEYS[1], 'GT', string.format('%d', ends), ARGV[1])
if redis.call('PTTL', KEYS[1]) < ends - now then redis.call('PEXPIRE', KEYS[1], string.format('%d', ends - now)) end
return 0`)

export const LIST = script(`${SHED}
return redis.call('ZRANGE', KEYS[1], 0, -1)`)

export const UNINDEX = script("return redis.call('ZREM', KEYS[1], ARGV[1])")
