-- For wrk: sends the requests of a file in turn, and counts every answer that is not a 2xx.
local requests, turn, threads = {}, 0, {}
refused = 0

function setup(thread) threads[#threads + 1] = thread end

function init(args)
  for text in io.open(args[1]):read('*a'):gmatch('.-\r\n\r\n') do requests[#requests + 1] = text end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status)
  if status < 200 or status > 299 then refused = refused + 1 end
end

function done(summary)
  local errors = summary.errors
  local failed = threads[1]:get('refused') + errors.connect + errors.read + errors.write + errors.timeout
  print(string.format('{"rate":%f,"failed":%d}', summary.requests / summary.duration * 1e6, failed))
end
