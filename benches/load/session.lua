-- wrk's script for tool calls in one MCP session. Each has an id of its own, which is also the text to echo.
-- Arguments: the number after which the ids begin, and then each header's name and value.

local threads, headers, open, id = {}, {}, {}, 0
local CALL = '{"jsonrpc":"2.0","id":%d,"method":"tools/call","params":{"name":"echo","arguments":{"message":"%d"}}}'
-- Globals, since done() runs in another interpreter and can read only these.
wrong, example = 0, ""

function setup(thread)
  table.insert(threads, thread)
end

function init(arguments)
  id = tonumber(arguments[1])
  for index = 2, #arguments, 2 do headers[arguments[index]] = arguments[index + 1] end
end

function request()
  id = id + 1
  open[id] = true
  return wrk.format("POST", "/mcp", headers, CALL:format(id, id))
end

-- The answer is JSON or an event stream. wrk does not say which request it is for, so it must close an open call.
function response(status, _, body)
  local answered = tonumber(body:match('"id":(%d+)'))
  if status == 200 and open[answered] and body:find('"text":"Echo: ' .. answered .. '"', 1, true) then
    open[answered] = nil
  else
    wrong, example = wrong + 1, status .. " " .. body:gsub("%c", " ")
  end
end

function done(summary, latency)
  local thread, errors = threads[1], summary.errors
  local failed = thread:get("wrong") + errors.connect + errors.read + errors.write + errors.timeout
  print("RESULT", summary.requests, summary.duration, latency:percentile(50), latency:percentile(99), failed, thread:get("example"))
end
