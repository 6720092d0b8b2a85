-- One atomic step of the feed. providers.Shared gives the contract, and docs/redis.md the layout.
local key, channel, me, slots = KEYS[1], ARGV[1], ARGV[2], ARGV[8]
local seenEpoch, seen, lease = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local leave, await = ARGV[6] == '1', ARGV[7] == '1'

local RING, RING_ITEM = 1024, 2048 -- messages kept, and the bytes of one
local PAGE, PAGES, WIDTH = 64, 2048, 6 -- slots in a page, pages, and the bytes of a slot

local function text(n) return string.format('%.0f', n) end

-- A script that has written may go on writing when Redis is full, and this state is bounded.
redis.call('HDEL', key, '')

-- A restart or a failover gives another run_id, and may have lost the end of the feed.
local info = redis.pcall('INFO', 'server')
local run = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''
local time = redis.call('TIME')
local wall = time[1] * 1000000 + time[2]

local stored = redis.call('HMGET', key, 'run', 'state', 'members', 'again', 'vouches', 'behind')
local members, again, vouches = stored[3] or '', stored[4], stored[5] or ''
local epoch, seq, now, lastWall, settled, sweep, acked, awaited, longest
if stored[2] and #stored[2] == 72 then
  epoch, seq, now, lastWall, settled, sweep, acked, awaited, longest = struct.unpack('>ddddddddd', stored[2])
end
if not epoch or run ~= '' and stored[1] ~= run or seenEpoch > epoch or seenEpoch == epoch and seen > seq then
  again = epoch and 'due'
  longest = math.max(longest or 0, lease, tonumber(ARGV[9]))
  epoch, seq, now, lastWall = math.max(wall, seenEpoch + 1, (epoch or 0) + 1), 0, 0, wall
  settled, sweep, acked, awaited, members = longest, 0, 0, 0, ''
  redis.call('DEL', key)
  vouches = string.gsub(vouches, ':%d+:', ':0:') -- the clock starts again
  redis.call('HSET', key, 'run', run, 'vouches', vouches)
end
now = now + math.max(0, wall - lastWall)
local current = seenEpoch == epoch
if not current then seen = 0 end

-- A writer may die under a lease that this epoch has forgotten, and nobody would see it lapse.
-- So an epoch that replaces another invalidates everything again when such leases are over.
if not again and not current and seenEpoch > 0 then again = 'due' end
local lapsed = again == 'due' and now >= settled
if lapsed then again = 'done' end
if again and (again ~= stored[4] or now == 0) then redis.call('HSET', key, 'again', again) end

local function notify(message)
  redis.pcall('PUBLISH', channel, table.concat({'1', text(epoch), text(seq), text(awaited), text(acked), message}, ' '))
end

local appended = {}
local function append(from, list, wait)
  seq = seq + 1
  if wait then awaited = seq end
  local pages, packed = {}, struct.pack('>I6', seq)
  for slot in string.gmatch(list, '%d+') do
    local field, at = 'p:' .. math.floor(slot / PAGE), slot % PAGE * WIDTH
    local page = pages[field] or redis.call('HGET', key, field) or string.rep('\0', PAGE * WIDTH)
    pages[field] = string.sub(page, 1, at) .. packed .. string.sub(page, at + WIDTH + 1)
  end
  for field, page in pairs(pages) do redis.call('HSET', key, field, page) end
  local message = '1 ' .. from .. ' ' .. list
  redis.call('HSET', key, 'f:' .. text(seq % RING), #message <= RING_ITEM and message or '')
  appended[seq] = message
  notify(message)
end

-- each calls visit with every member's name, lease end, applied Seq and lease length,
-- until it returns true.
local function each(visit)
  for name in string.gmatch(members, '%w+') do
    local record = redis.call('HGET', key, 'h:' .. name)
    if record and visit(name, struct.unpack('>ddd', record)) then return end
  end
end

local function record(applied)
  return redis.call('HSET', key, 'h:' .. me, struct.pack('>ddd', now + lease, applied, lease))
end

if leave then
  redis.call('HDEL', key, 'h:' .. me)
  sweep = 0
elseif lease > 0 then
  if record(seen) == 1 then members = members .. ' ' .. me end
  longest, sweep = math.max(longest, lease), math.min(sweep, now + lease)
end

if now >= sweep then
  local alive = {}
  sweep = math.huge
  each(function(name, ends, _, length)
    if ends > now then
      alive[#alive + 1], sweep = name, math.min(sweep, ends)
    else
      redis.call('HDEL', key, 'h:' .. name)
      lapsed, settled = true, math.max(settled, now + length)
    end
  end)
  members = table.concat(alive, ' ')
end
if lapsed then append('-', '0,1') end

if slots ~= '' then
  local upToDate = current and seen == seq
  append(me, slots, await)
  if upToDate and lease > 0 then record(seq) end -- it has applied its own already
elseif await then
  awaited = seq
  notify()
end

if awaited > acked and now >= settled then
  -- While the member that was last found to be behind still is, the others need not be read.
  local least, behind = seq, redis.call('HGET', key, 'h:' .. (stored[6] or ''))
  if behind then least = math.min(least, (select(2, struct.unpack('>ddd', behind)))) end
  if least > acked then
    each(function(name, _, applied)
      least = math.min(least, applied)
      return least <= acked and redis.call('HSET', key, 'behind', name)
    end)
  end
  if least > acked then
    acked = least
    notify()
  end
end

-- A vouch is name:until:slots.
if ARGV[10] ~= '' or ARGV[11] ~= '' then
  local ends, lists, kept = {}, {}, {}
  for name, time, list in string.gmatch(vouches, '(%w+):(%d+):([%d,]*)') do ends[name], lists[name] = tonumber(time), list end
  for name in string.gmatch(ARGV[11], '%w+') do ends[name] = nil end
  for name, time, list in string.gmatch(ARGV[10], '(%w+):(%d+):([%d,]*)') do
    ends[name], lists[name] = math.max(ends[name] or 0, current and tonumber(time) or 0), list
  end
  for name, time in pairs(ends) do kept[#kept + 1] = name .. ':' .. text(time) .. ':' .. lists[name] end
  vouches = table.concat(kept, ' ')
  redis.call('HSET', key, 'vouches', vouches)
end

redis.call('HSET', key, 'state', struct.pack('>ddddddddd', epoch, seq, now, wall, settled, sweep, acked, awaited, longest))
if members ~= (stored[3] or '') or not stored[3] or now == 0 then redis.call('HSET', key, 'members', members) end

local reply = {text(epoch), text(seq), text(awaited), text(acked), text(now), text(longest), vouches, 'feed'}
if lease == 0 then return reply end
local header, whole = #reply, not current or seq - seen > RING
for s = seen + 1, whole and 0 or seq do
  local message = appended[s] or redis.call('HGET', key, 'f:' .. text(s % RING))
  if not message or message == '' then
    whole = true
    break
  end
  reply[#reply + 1] = message
end
if whole then
  reply = {unpack(reply, 1, header)}
  reply[header] = 'pages'
  local fields = {}
  for page = 1, PAGES do fields[page] = 'p:' .. (page - 1) end
  for page, packed in ipairs(redis.call('HMGET', key, unpack(fields))) do reply[header + page] = packed or '' end
end
return reply
