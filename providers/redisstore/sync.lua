-- One atomic step of the feed. The comment on Sync in providers.Shared gives the contract, and the
-- numbered steps below are its steps. All times are in microseconds.
--
-- Other releases run their own script on the same hash, so the fields and their contents must stay:
--
--   run       the run_id of the server on which the epoch began
--   state     the numbers in the table "feed" below, packed in STATE_FORMAT
--   members   the names of the instances that hold a lease, with spaces between them
--   h:<name>  a member's lease: its end, the Seq that the member has applied, and its length
--   behind    the member that was last found to hold an acknowledgement up
--   again     'due' until this epoch has invalidated everything for the one it replaced, then 'done'
--   f:<n>     the ring of recent messages, by Seq modulo RING_SIZE; empty for one that is too long
--   p:<n>     a page of versions: for each of its slots, the Seq of the last invalidation
--   vouches   the table leases, each as name:until:slots, with spaces between them

local key = KEYS[1]
local channel = ARGV[1]
local request = {
  instance = ARGV[2],
  appliedEpoch = tonumber(ARGV[3]),
  appliedSeq = tonumber(ARGV[4]),
  lease = tonumber(ARGV[5]), -- zero from a process that only sends
  leave = ARGV[6] == '1',
  await = ARGV[7] == '1',
  slots = ARGV[8], -- numbers with commas between them
  forgottenLease = tonumber(ARGV[9]), -- how long to take the leases of a lost epoch to be
  tableLeases = ARGV[10],
  withdrawn = ARGV[11], -- names with spaces between them
  detail = ARGV[12], -- in base64, or empty
}

local FORMAT_VERSION = '1'
local RING_SIZE = 1024
local MAX_RING_MESSAGE = 2048 -- bytes, without the detail
local MAX_RING_DETAIL = 4096
local SLOTS_PER_PAGE = 64
local PAGES = 2048
local VERSION_FORMAT, VERSION_BYTES = '>I6', 6
local STATE_FORMAT, STATE_BYTES = '>ddddddddd', 72
local LEASE_FORMAT = '>ddd'
local TABLE_LEASE_PATTERN = '(%w+):(%d+):([%d,]*)'
local NO_SENDER = '-'
local BEFORE_DETAIL = '+'
local EVERYTHING = '0,1' -- providers.Everything

-- decimal formats a whole number. Lua's own conversion keeps only 14 digits.
local function decimal(n)
  return string.format('%.0f', n)
end

-- A full Redis refuses a script's first write if that needs memory, but none after it. The hash is
-- bounded and invalidation must go on, so the first write is one that does nothing.
redis.call('HDEL', key, '')

-- runID is empty where an ACL forbids INFO.
local runID = ''
local info = redis.pcall('INFO', 'server')
if type(info) == 'string' then
  runID = string.match(info, 'run_id:(%x+)') or ''
end
local time = redis.call('TIME')
local wallClock = time[1] * 1000000 + time[2]

-- These are the fields as this call found them. A missing one is false.
local storedRunID, storedState, storedMembers, storedAgain, storedTableLeases, storedBehind =
  unpack(redis.call('HMGET', key, 'run', 'state', 'members', 'again', 'vouches', 'behind'))
local members = storedMembers or ''
local again = storedAgain
local tableLeases = storedTableLeases or ''

-- feed is empty if the state is missing or damaged. Otherwise it has:
--
--   epoch, seq     the end of the feed
--   clock          the store's clock, which is zero when the epoch begins and never goes back
--   wallClock      the server's time when clock was last advanced
--   settledAt      when the leases that have been forgotten or ended are over for their holders too
--   sweepAt        a time before which no lease runs out
--   acknowledged   as in providers.Progress, and so is awaited
--   longestLease   the longest that has been seen
local feed = {}
if storedState and #storedState == STATE_BYTES then
  local epoch, seq, clock, lastWallClock, settledAt, sweepAt, acknowledged, awaited, longestLease =
    struct.unpack(STATE_FORMAT, storedState)
  -- A constructor sizes the table once, where nine assignments would grow it five times.
  feed = {
    epoch = epoch,
    seq = seq,
    clock = clock,
    wallClock = lastWallClock,
    settledAt = settledAt,
    sweepAt = sweepAt,
    acknowledged = acknowledged,
    awaited = awaited,
    longestLease = longestLease,
  }
end

-- appended has the messages of this call by Seq, since the ring may not keep them.
local appended = {}

-- notify publishes the feed's progress, and a message if one is given. Notices only make things
-- quick, so a failure is ignored.
local function notify(message)
  local notice = {
    FORMAT_VERSION, decimal(feed.epoch), decimal(feed.seq), decimal(feed.awaited), decimal(feed.acknowledged), message,
  }
  redis.pcall('PUBLISH', channel, table.concat(notice, ' '))
end

local function ringField(seq)
  return 'f:' .. decimal(seq % RING_SIZE)
end

-- setVersions gives the slots the Seq at the end of the feed. It writes each page once.
local function setVersions(slots)
  local version = struct.pack(VERSION_FORMAT, feed.seq)
  local pages = {}
  for slot in string.gmatch(slots, '%d+') do
    local field = 'p:' .. math.floor(slot / SLOTS_PER_PAGE)
    local offset = slot % SLOTS_PER_PAGE * VERSION_BYTES
    local page = pages[field] or redis.call('HGET', key, field) or string.rep('\0', SLOTS_PER_PAGE * VERSION_BYTES)
    pages[field] = string.sub(page, 1, offset) .. version .. string.sub(page, offset + VERSION_BYTES + 1)
  end
  for field, page in pairs(pages) do
    redis.call('HSET', key, field, page)
  end
end

-- append adds an invalidation to the feed. If its sender awaits it, the notice says so too.
local function append(sender, slots, detail, await)
  feed.seq = feed.seq + 1
  if await then
    feed.awaited = feed.seq
  end
  setVersions(slots)
  local plain = FORMAT_VERSION .. ' ' .. sender .. ' ' .. slots
  local message = plain
  if detail ~= '' then
    message = FORMAT_VERSION .. ' ' .. sender .. BEFORE_DETAIL .. detail .. ' ' .. slots
  end
  local kept = message
  if #plain > MAX_RING_MESSAGE then
    kept = ''
  elseif #detail > MAX_RING_DETAIL then
    kept = plain
  end
  redis.call('HSET', key, ringField(feed.seq), kept)
  appended[feed.seq] = message
  notify(message)
end

-- readLease returns a member's lease end, applied Seq and lease length, or nil if it has left.
local function readLease(name)
  local packed = redis.call('HGET', key, 'h:' .. name)
  if not packed then
    return nil
  end
  return struct.unpack(LEASE_FORMAT, packed)
end

-- writeLease renews the caller's lease, and returns whether it had none.
local function writeLease(appliedSeq)
  local packed = struct.pack(LEASE_FORMAT, feed.clock + request.lease, appliedSeq, request.lease)
  local added = redis.call('HSET', key, 'h:' .. request.instance, packed)
  return added == 1
end

-- Step 1: start a new epoch if the feed may have lost anything.

local function mayHaveLostAnything()
  if not feed.epoch then
    return true
  end
  -- A restart or a failover gives another run_id, and may have lost the end of the feed.
  local otherServer = runID ~= '' and runID ~= storedRunID
  local callerHasLaterEpoch = request.appliedEpoch > feed.epoch
  local callerHasLaterSeq = request.appliedEpoch == feed.epoch and request.appliedSeq > feed.seq
  return otherServer or callerHasLaterEpoch or callerHasLaterSeq
end

local newEpoch = mayHaveLostAnything()
if newEpoch then
  local old = feed
  local longestLease = math.max(old.longestLease or 0, request.lease, request.forgottenLease)
  feed = {
    -- The time makes it differ from epochs of which neither the hash nor the caller knows.
    epoch = math.max(wallClock, request.appliedEpoch + 1, (old.epoch or 0) + 1),
    seq = 0,
    clock = 0,
    wallClock = wallClock,
    settledAt = longestLease,
    sweepAt = 0,
    acknowledged = 0,
    awaited = 0,
    longestLease = longestLease,
  }
  members = ''
  again = old.epoch and 'due'
  -- The clock starts again, so the table leases stay, but as lapsed ones.
  tableLeases = string.gsub(tableLeases, ':%d+:', ':0:')
  redis.call('DEL', key)
  redis.call('HSET', key, 'run', runID, 'vouches', tableLeases)
end
feed.clock = feed.clock + math.max(0, wallClock - feed.wallClock)
feed.wallClock = wallClock

-- appliedSeq is how far the caller has applied the present epoch.
local callerInEpoch = request.appliedEpoch == feed.epoch
local appliedSeq = callerInEpoch and request.appliedSeq or 0

-- An epoch that replaces another invalidates everything again, once the old leases are over:
--
--   1. Redis loses the hash, and a writer's lease with it.
--   2. The other instances see the new epoch, invalidate everything, and cache again.
--   3. The writer, whose lease still holds by its own clock, commits and dies.
--   4. Nobody sees that lease lapse.
--
-- Where the hash was lost altogether, only a caller from another epoch shows that there was one.
local callerFromOtherEpoch = request.appliedEpoch > 0 and not callerInEpoch
if callerFromOtherEpoch and not again then
  again = 'due'
end
local leaseLapsed = false
if again == 'due' and feed.clock >= feed.settledAt then
  leaseLapsed = true
  again = 'done'
end
if again and (newEpoch or again ~= storedAgain) then
  redis.call('HSET', key, 'again', again)
end

-- Step 2: renew or end the caller's lease.

if request.leave then
  redis.call('HDEL', key, 'h:' .. request.instance)
  feed.sweepAt = 0 -- so that step 3 takes the name off the list
elseif request.lease > 0 then
  local isNewMember = writeLease(appliedSeq)
  if isNewMember then
    members = members .. ' ' .. request.instance
  end
  feed.longestLease = math.max(feed.longestLease, request.lease)
  feed.sweepAt = math.min(feed.sweepAt, feed.clock + request.lease)
end

-- Step 3: end the leases that have run out. A holder may have died between a commit and its
-- announcement, so everything is invalidated.

if feed.clock >= feed.sweepAt then
  local alive = {}
  feed.sweepAt = math.huge
  for name in string.gmatch(members, '%w+') do
    local leaseEnd, _, leaseLength = readLease(name)
    if leaseEnd and leaseEnd > feed.clock then
      alive[#alive + 1] = name
      feed.sweepAt = math.min(feed.sweepAt, leaseEnd)
    elseif leaseEnd then
      redis.call('HDEL', key, 'h:' .. name)
      leaseLapsed = true
      -- If the server's clock has jumped, the holder is still serving by its own.
      feed.settledAt = math.max(feed.settledAt, feed.clock + leaseLength)
    end
  end
  members = table.concat(alive, ' ')
end
if leaseLapsed then
  append(NO_SENDER, EVERYTHING, '')
end

-- Step 4: append the caller's slots, and acknowledge what every member has applied.

if request.slots ~= '' then
  local callerUpToDate = callerInEpoch and appliedSeq == feed.seq
  append(request.instance, request.slots, request.detail, request.await)
  if callerUpToDate and request.lease > 0 then
    writeLease(feed.seq) -- It has applied its own invalidation already.
  end
elseif request.await then
  feed.awaited = feed.seq
  notify()
end

-- leastApplied returns the Seq that every member has applied. It stops at the first member that is
-- no further than the last acknowledgement, and returns that member's.
local function leastApplied()
  local least = feed.seq
  -- While the member that was last found to be behind still is, the others need not be read.
  local _, appliedByLastBehind = readLease(storedBehind or '')
  if appliedByLastBehind then
    least = math.min(least, appliedByLastBehind)
  end
  if least <= feed.acknowledged then
    return least
  end
  for name in string.gmatch(members, '%w+') do
    local _, applied = readLease(name)
    if applied then
      least = math.min(least, applied)
    end
    if least <= feed.acknowledged then
      redis.call('HSET', key, 'behind', name)
      break
    end
  end
  return least
end

if feed.awaited > feed.acknowledged and feed.clock >= feed.settledAt then
  local least = leastApplied()
  if least > feed.acknowledged then
    feed.acknowledged = least
    notify()
  end
end

-- Step 5: drop the withdrawn table leases, and store the given ones.

if request.tableLeases ~= '' or request.withdrawn ~= '' then
  local endOf, slotsOf = {}, {}
  for name, leaseEnd, slots in string.gmatch(tableLeases, TABLE_LEASE_PATTERN) do
    endOf[name] = tonumber(leaseEnd)
    slotsOf[name] = slots
  end
  for name in string.gmatch(request.withdrawn, '%w+') do
    endOf[name] = nil
  end
  for name, leaseEnd, slots in string.gmatch(request.tableLeases, TABLE_LEASE_PATTERN) do
    -- An end by the clock of another epoch means nothing in this one.
    local givenEnd = callerInEpoch and tonumber(leaseEnd) or 0
    endOf[name] = math.max(endOf[name] or 0, givenEnd)
    slotsOf[name] = slots
  end
  local kept = {}
  for name, leaseEnd in pairs(endOf) do
    kept[#kept + 1] = name .. ':' .. decimal(leaseEnd) .. ':' .. slotsOf[name]
  end
  tableLeases = table.concat(kept, ' ')
  redis.call('HSET', key, 'vouches', tableLeases)
end

-- Save the state.

redis.call('HSET', key, 'state', struct.pack(STATE_FORMAT, feed.epoch, feed.seq, feed.clock, feed.wallClock,
  feed.settledAt, feed.sweepAt, feed.acknowledged, feed.awaited, feed.longestLease))
if newEpoch or members ~= storedMembers then
  redis.call('HSET', key, 'members', members)
end

-- Reply, as parseReply in message.go reads it.

-- missedMessages returns the messages that the caller has not applied, or nil if any is not kept.
local function missedMessages()
  if not callerInEpoch or feed.seq - appliedSeq > RING_SIZE then
    return nil
  end
  local messages = {}
  for seq = appliedSeq + 1, feed.seq do
    local message = appended[seq] or redis.call('HGET', key, ringField(seq))
    if not message or message == '' then
      return nil
    end
    messages[#messages + 1] = message
  end
  return messages
end

-- allPages returns the pages in order, with false for one in which no slot has been invalidated.
local function allPages()
  local pageFields = {}
  for page = 0, PAGES - 1 do
    pageFields[page + 1] = 'p:' .. page
  end
  return redis.call('HMGET', key, unpack(pageFields))
end

local function reply(kind, items)
  local strings = {
    decimal(feed.epoch), decimal(feed.seq), decimal(feed.awaited), decimal(feed.acknowledged),
    decimal(feed.clock), decimal(feed.longestLease), tableLeases, kind,
  }
  local headerLength = #strings
  for i, item in ipairs(items) do
    strings[headerLength + i] = item or ''
  end
  return strings
end

if request.lease == 0 then
  return reply('feed', {})
end
local missed = missedMessages()
if missed then
  return reply('feed', missed)
end
return reply('pages', allPages())
