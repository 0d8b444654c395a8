-- Spends one request of an allowance (the generic cell rate algorithm), on this server's clock.
-- Gives 0, or the microseconds to wait. ARGV: the interval in microseconds, and the burst.
local interval, burst = tonumber(ARGV[1]), tonumber(ARGV[2])
local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local at, debt, price = string.match(redis.call('GET', KEYS[1]) or '', '^(%d+) (%d+) (%d+)$')
local changed = false
if at then
  at, price = tonumber(at), tonumber(price)
  -- A clock that went back repays nothing, and a new rate keeps the number of requests owed.
  changed = now < at or price ~= interval
  debt = math.min(math.max(debt - math.max(now - at, 0), 0) * (interval / price), 1e15)
else
  debt = 0
end
local wait = math.max(math.ceil(debt - (burst - 1) * interval), 0)
if wait == 0 then
  debt = debt + interval
end
if wait == 0 or changed then
  local record = string.format('%.0f %.0f %.0f', now, debt, interval)
  redis.call('SET', KEYS[1], record, 'PX', string.format('%.0f', math.ceil(debt / 1000)))
end
return wait
