-- For `serve`: asks for random ranges, checks every byte, and now and then for the hungry route.
-- File f has 16,384 + f records of 4 KiB, so its size names it. Record r repeats "f r".
local FILES, RECORD = 16, 4096
local threads = {}
files, wrong, failed, worked, shed = 0, 0, 0, 0, 0

function setup(thread)
  table.insert(threads, thread)
end

function request()
  if math.random(400) == 1 then
    return wrk.format("GET", "/work/" .. math.random(32, 128))
  end
  local first = math.floor(math.random() ^ 2 * 16000) * RECORD
  local range = ("bytes=%d-%d"):format(first, first + math.random(32) * RECORD - 1)
  return wrk.format("GET", "/files/" .. math.random(0, FILES - 1), { Range = range })
end

function response(status, headers, body)
  if status == 200 and body:match("^%d+\n$") then
    worked = worked + 1
  elseif status == 503 and body:match("^cannot reserve") then
    shed = shed + 1
  elseif status ~= 206 then
    failed = failed + 1
  else
    local first, last, size = headers["content-range"]:match("(%d+)-(%d+)/(%d+)")
    local expected = {}
    for record = first / RECORD, (last + 1) / RECORD - 1 do
      table.insert(expected, ("%07d %07d\n"):format(size / RECORD - 16384, record):rep(256))
    end
    files = files + 1
    wrong = wrong + (body == table.concat(expected) and 0 or 1)
  end
end

function done(summary)
  local function total(name)
    local sum = 0
    for _, thread in ipairs(threads) do sum = sum + thread:get(name) end
    return sum
  end
  local errors = summary.errors
  local lost = errors.connect + errors.read + errors.write + errors.timeout
  print(("%d ranges, %d wrong, %d failed; %d hungry requests served, %d shed"):format(
    total("files"), total("wrong"), total("failed") + lost, total("worked"), total("shed")))
end
