import { hash } from 'node:crypto'

export interface Script {
  readonly source: string
  readonly sha: string
}

/** Every script takes its call's tag as a last argument, and returns a list of that tag and its answer, or an error. */
function script(body: string): Script {
  const source = `local function main()
${body}
end
local answer = main()
if type(answer) == 'table' and answer.err then return answer end
return {ARGV[#ARGV], answer}`
  return { source, sha: hash('sha1', source) }
}

/**
 * Reads records. It names no other key: while a slot moves, a cluster refuses a command if only some of its keys exist.
 *
 * A script passes any client-side cache, and a cluster's client sends it to a primary. But a primary that has been
 * demoted keeps its connections and still runs scripts that only read, so it could show a session after its logout.
 * So the script also tries a write that changes nothing. A replica refuses that, and the load then fails.
 */
export const LOAD = script(`
local texts = redis.call('MGET', unpack(KEYS))
local probe
if texts[1] then probe = redis.pcall('SET', KEYS[1], '', 'NX') else probe = redis.pcall('ZREM', KEYS[1], '') end
if type(probe) == 'table' and string.find(probe.err or '', 'READONLY') then
  return redis.error_reply('READONLY This server is a replica, and may not know of a logout')
end
return texts`)

// A user's index is a sorted set of ids, scored by when each can no longer be alive on Redis's own clock. `shed` drops
// the ids that are past that, and `index` adds one. An entry's life only ever grows, in whichever order calls arrive.
// It adds before it sheds, since a server that is out of memory refuses only a script's first write. Turning a number
// into text costs about as much as a command, so `text` does it once for each. PTTL returns -2 if there is no index yet.
const INDEX_FUNCTIONS = `
local time
local function now()
  time = time or redis.call('TIME')[1] * 1000
  return time
end
local texts = {}
local function text(number)
  texts[number] = texts[number] or string.format('%d', number)
  return texts[number]
end
local function shed(key)
  redis.call('ZREMRANGEBYSCORE', key, '-inf', text(now()))
end
local function index(key, id, ttl)
  local life, left = ttl + 60000, redis.call('PTTL', key)
  redis.call('ZADD', key, 'GT', text(now() + life), id)
  if left ~= -2 then shed(key) end
  if left < life then redis.call('PEXPIRE', key, text(life)) end
end`

const CONFLICT = 0
export const SAVED = 1
/** Nothing was written, since the write changes the user or the expiry and came without its index. */
export const NEEDS_INDEX = 2
/** The error of a call whose records did not arrive as they were sent, since something on the way cannot pass a Buffer. */
export const NEEDS_TEXT = 'NEEDSTEXT'

/**
 * Compare-and-swap, for any number of writes. It returns a JSON list with each one's outcome, or its error's message.
 *
 * The first key is the receipt, and the first argument is this call's number. Clients send a command again when its
 * answer is lost. The second run would then report a conflict with the first, and `update` would be applied twice. So
 * the receipt keeps the number and the answer, for the second run to return.
 *
 * The second argument holds all the writes, which tracers must not see. The next two are its size in bytes, and their
 * count. Each write has one key, its record. The keys of the indexes follow all of those. A write is three lines, and then
 * the record's new text:
 * - the size of that text in bytes, its time to live, and the id if the write is to be indexed too;
 * - the start of the stored text, up to its version, or nothing if there must be no record;
 * - the user and expiry that must follow in the stored text, or nothing if they need no check.
 */
export const SWAP = script(`${INDEX_FUNCTIONS}
local writes, count = ARGV[2], tonumber(ARGV[4])
local LINES = '^(%d+) (%S+) ([^\\n]*)\\n([^\\n]*)\\n([^\\n]*)\\n()'
-- If a wrapper has altered the Buffer, each record could be cut at the wrong place.
if #writes ~= tonumber(ARGV[3]) or not string.find(writes, LINES) then return redis.error_reply('${NEEDS_TEXT} The client cannot send a Buffer') end
local number, answer = string.match(redis.call('MGET', KEYS[1])[1] or '', '^(%d+)(.*)')
if number and tonumber(number) >= tonumber(ARGV[1]) then return answer end

local function swap(key, indexKey, record, ttl, version, indexed, id)
  if version == '' then
    -- If indexing then fails, so does the write, and nobody gets this record's cookie.
    if not redis.call('SET', key, record, 'PX', ttl, 'NX') then return ${CONFLICT} end
    if id ~= '' then index(indexKey, id, ttl) end
    return ${SAVED}
  end
  local start = redis.call('GETRANGE', key, '0', text(#version + #indexed - 1))
  if string.sub(start, 1, #version) ~= version then return ${CONFLICT} end
  if start ~= version .. indexed then return ${NEEDS_INDEX} end
  if id ~= '' then index(indexKey, id, ttl) end
  redis.call('SET', key, record, 'PX', ttl)
  return ${SAVED}
end

local outcomes, lastIndex, wrote, at = {}, count + 1, false, 1
for i = 1, count do
  local size, ttl, id, version, indexed, start = string.match(writes, LINES, at)
  at = start + size
  if id ~= '' then lastIndex = lastIndex + 1 end
  local record = string.sub(writes, start, at - 1)
  local ok, outcome = pcall(swap, KEYS[i + 1], KEYS[lastIndex], record, ttl, version, indexed, id)
  outcomes[i] = ok and outcome or type(outcome) == 'table' and outcome.err or tostring(outcome)
  -- A replica refuses every write. The client must get that as an error, or it would not reconnect.
  if not ok and string.find(outcomes[i], 'READONLY') then return redis.error_reply('READONLY This server is a replica') end
  wrote = wrote or outcomes[i] == ${SAVED}
end
answer = cjson.encode(outcomes)
if wrote then redis.call('SET', KEYS[1], ARGV[1] .. answer, 'PX', 60000) end
return answer`)

/** Removes a record, and returns its text. */
export const TAKE = script(`
local text = redis.call('MGET', KEYS[1])[1]
redis.call('DEL', KEYS[1])
return text or ''`)

/** Takes an id and a time to live. */
export const INDEX = script(`${INDEX_FUNCTIONS}
index(KEYS[1], ARGV[1], ARGV[2])
return 0`)

export const LIST = script(`${INDEX_FUNCTIONS}
shed(KEYS[1])
return redis.call('ZRANGE', KEYS[1], 0, -1)`)

export const UNINDEX = script("return redis.call('ZREM', KEYS[1], ARGV[1])")
