-- For wrk: sends the requests of a file in turn, and counts every answer that has another status than expected.
local requests, turn, threads = {}, 0, {}
refused = 0

function setup(thread) threads[#threads + 1] = thread end

function init(args)
  expected = tonumber(args[2])
  for text in io.open(args[1]):read('*a'):gmatch('.-\r\n\r\n') do requests[#requests + 1] = text end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status)
  if status ~= expected then refused = refused + 1 end
end

function done(summary)
  local errors = summary.errors
  local failed = threads[1]:get('refused') + errors.connect + errors.read + errors.write + errors.timeout
  print(string.format('{"rate":%f,"count":%d,"failed":%d}', summary.requests / summary.duration * 1e6, summary.requests, failed))
end
