-- The action `http-request lua.agentsig ADDRESS:PORT` and its filter, for haproxy.cfg.
-- It asks agentsig about the request. On a pass it sets the Agentsig-* headers and then the
-- variable txn.agentsig_passed. On a refusal it sends agentsig's answer to the caller.

local TIMEOUT_SECS = 10

-- The check has its own lines for these, and a caller has no say in them.
local OWN = {
    ["connection"] = true, ["content-length"] = true, ["transfer-encoding"] = true,
    ["expect"] = true, ["upgrade"] = true,
    ["x-forwarded-method"] = true, ["x-forwarded-host"] = true, ["x-forwarded-uri"] = true,
}

local function each_header(head)
    return head:gmatch("([^:\r\n]+): ?([^\r\n]*)\r\n")
end

-- In HTTP/2 a body needs no header, so only the end of the message shows that there is none. HAProxy
-- shows that to a filter, and not to an action.
local Ended = { id = "agentsig", flags = filter.FLT_CFG_FL_HTX }
Ended.__index = Ended

function Ended:new()
    return setmetatable({}, Ended)
end

function Ended:start_analyze(txn, channel)
    if not channel:is_resp() and txn.http_req:eom() then
        txn:set_var("txn.agentsig_ended", true)
    end
end

core.register_filter("agentsig", Ended, function(class) return class end)

-- The check's path, which says what is known of the body, and the body if all of it is here.
local function body_of(txn)
    local length, here = txn.sf:req_fhdr("content-length"), txn.f:req_body_len()
    if tonumber(length) == here then
        return "/body/whole", txn.sf:req_body()
    end
    if here == 0 and txn:get_var("txn.agentsig_ended") then
        length = "0"
    end
    return "/body/length=" .. length, ""
end

local function check_of(txn)
    local path, body = body_of(txn)
    local lines = {
        "POST " .. path .. " HTTP/1.1",
        "Connection: close",
        "Content-Length: " .. #body,
        "X-Forwarded-Method: " .. txn.sf:method(),
        "X-Forwarded-Host: " .. txn.sf:req_fhdr("host"),
        "X-Forwarded-Uri: " .. txn.sf:pathq(),
    }
    for name, value in each_header(txn.sf:req_hdrs()) do
        if not OWN[name:lower()] then
            lines[#lines + 1] = name .. ": " .. value
        end
    end
    -- After the caller's own lines, since the list is believed from its end.
    lines[#lines + 1] = "X-Forwarded-For: " .. txn.sf:src()
    return table.concat(lines, "\r\n") .. "\r\n\r\n" .. body
end

local function ask(address, check)
    local socket = core.tcp()
    socket:settimeout(TIMEOUT_SECS)
    local answer = socket:connect(address) and socket:send(check) and socket:receive("*a")
    socket:close()
    local status, head, body = (answer or ""):match("^HTTP/1%.1 (%d+)[^\r]*\r\n(.-\r\n)\r\n(.*)$")
    return assert(tonumber(status), "no answer from agentsig at " .. address), head, body
end

-- HAProxy passes Connection on. A caller could use it to have a later proxy drop our headers or
-- signed ones, or to switch to a protocol whose requests are never checked.
local function allow_only_websocket(txn)
    if txn.sf:req_fhdr("upgrade"):lower() == "websocket" then
        txn.http:req_set_header("upgrade", "websocket")
        txn.http:req_set_header("connection", "upgrade")
    else
        txn.http:req_del_header("upgrade")
        txn.http:req_del_header("connection")
    end
end

core.register_action("agentsig", { "http-req" }, function(txn, address)
    allow_only_websocket(txn)
    local status, head, body = ask(address, check_of(txn))
    if status ~= 200 then
        local reply = txn:reply({ status = status, body = body })
        for name, value in each_header(head) do
            if not OWN[name] then
                reply:add_header(name, value)
            end
        end
        return txn:done(reply)
    end
    for name, value in each_header(head) do
        if name:find("^agentsig%-") then
            txn.http:req_set_header(name, value)
            assert(txn.sf:req_fhdr(name) == value, "no room for " .. name .. ": raise tune.maxrewrite")
        elseif name == "accept-signature" then
            txn:set_var("txn.agentsig_asks", value)
        end
    end
    txn:set_var("txn.agentsig_passed", true)
end, 1)
