-- A Wireshark dissector for HPIM-DM. Copy it into Wireshark's "Personal Lua Plugins" folder, or
-- pass `-X lua_script:hpim.lua`. PIM has the same IP protocol number, and still goes to Wireshark's
-- own dissector.

local IP_PROTOCOL = 103
local HELLO, SYNC, IAM_UPSTREAM, ACK, PROBE, ECHO, BUNDLE, BUNDLE_ACK = 0, 1, 2, 6, 7, 8, 9, 10
local DEMAND, DEMAND_ACK, PATH_QUERY, PATH_ANSWER = 11, 12, 13, 14
local EXTENSIONS, ATTACHMENT = 0x6801, 0x6802
local TYPES = {
    [0] = "Hello", "Sync", "IamUpstream", "IamNoLongerUpstream", "Interest", "NoInterest", "ACK",
    "Probe", "Echo", "Bundle", "BundleACK", "Demand", "DemandACK", "PathQuery", "PathAnswer",
}
local OVERLAP, STANDBY = 16, 24
local STATEMENTS = { [OVERLAP] = "Overlap" }
for kind = IAM_UPSTREAM, ACK - 1 do
    STATEMENTS[kind] = TYPES[kind]
end
for flags = 0, 7 do
    STATEMENTS[STANDBY + flags] = "Standby"
        .. (flags % 2 == 0 and ", without a tree" or "")
        .. (flags % 4 >= 2 and ", interested" or "")
        .. (flags >= 4 and ", still forwarding" or "")
end
local ONWARD = { [0] = "Parent", "Source", "No route", "No neighbor", "Unsupported", "Too long", "Loop" }
local MONITORS = { [0] = "None", "RTP", "MPEG-TS", "MoldUDP64", "Sequence" }
local COUNTS = { "packets", "packets_per_second", "bits_per_second", "drops", "lost", "reordered", "duplicated" }
local ENTRIES = { [0] = "Way", "Only these sources", "All but these sources" }

local hpim = Proto("hpim", "Hard-state Protocol Independent Multicast, Dense Mode")
local field = {
    boot_time = ProtoField.uint32("hpim.boot_time", "BootTime"),
    version = ProtoField.uint8("hpim.version", "Version", base.DEC, nil, 0xf0),
    type = ProtoField.uint8("hpim.type", "Type", base.DEC, TYPES, 0x0f),
    key_id = ProtoField.uint16("hpim.key_id", "Key id"),
    mac_length = ProtoField.uint8("hpim.mac_length", "MAC length"),
    mac = ProtoField.bytes("hpim.mac", "MAC"),
    source = ProtoField.ipv4("hpim.source", "Source"),
    group = ProtoField.ipv4("hpim.group", "Group"),
    source6 = ProtoField.ipv6("hpim.source6", "Source"),
    group6 = ProtoField.ipv6("hpim.group6", "Group"),
    sn = ProtoField.uint32("hpim.sn", "SN"),
    preference = ProtoField.uint32("hpim.preference", "Preference"),
    metric = ProtoField.uint32("hpim.metric", "Metric"),
    my_snapshot_sn = ProtoField.uint32("hpim.my_snapshot_sn", "MySnapshotSN"),
    neighbor_snapshot_sn = ProtoField.uint32("hpim.neighbor_snapshot_sn", "NeighborSnapshotSN"),
    neighbor_boot_time = ProtoField.uint32("hpim.neighbor_boot_time", "NeighborBootTime"),
    master = ProtoField.bool("hpim.master", "Master", 32, nil, 0x80000000),
    more = ProtoField.bool("hpim.more", "More", 32, nil, 0x40000000),
    sync_sn = ProtoField.uint32("hpim.sync_sn", "SyncSN", base.DEC, nil, 0x3fffffff),
    hold_time = ProtoField.uint16("hpim.hold_time", "Hold Time"),
    checkpoint_sn = ProtoField.uint32("hpim.checkpoint_sn", "CheckpointSN"),
    liveness = ProtoField.bool("hpim.extension.liveness", "Liveness extension", 32, nil, 1),
    attachment = ProtoField.bool("hpim.extension.attachment", "Attachment extension", 32, nil, 2),
    bundles = ProtoField.bool("hpim.extension.bundles", "Bundles extension", 32, nil, 4),
    demand = ProtoField.bool("hpim.extension.demand", "Demand extension", 32, nil, 8),
    path = ProtoField.bool("hpim.extension.path", "Path extension", 32, nil, 16),
    handover = ProtoField.bool("hpim.extension.handover", "Handover extension", 32, nil, 32),
    path_id = ProtoField.uint64("hpim.path.id", "Query", base.HEX),
    distance = ProtoField.uint8("hpim.path.distance", "Distance"),
    onward = ProtoField.uint8("hpim.path.onward", "Onward", base.DEC, ONWARD),
    monitor = ProtoField.uint8("hpim.path.monitor", "Monitor", base.DEC, MONITORS),
    parent = ProtoField.ipv4("hpim.path.parent", "Parent"),
    parent6 = ProtoField.ipv6("hpim.path.parent6", "Parent"),
    router = ProtoField.string("hpim.path.router", "Router"),
    input = ProtoField.string("hpim.path.input", "Input"),
    reason = ProtoField.string("hpim.path.reason", "Reason"),
    text = ProtoField.string("hpim.path.text", "Text"),
    advice = ProtoField.string("hpim.path.advice", "Advice"),
    entry = ProtoField.uint8("hpim.entry", "Entry", base.DEC, ENTRIES),
    border = ProtoField.uint64("hpim.border", "Border router", base.HEX),
    way = ProtoField.uint8("hpim.way", "Hops (0 for no way, 255 for a way by the receiver)"),
    statement = ProtoField.uint8("hpim.statement", "Statement", base.DEC, STATEMENTS),
    last_sn = ProtoField.uint32("hpim.last_sn", "Up to SN"),
    ignores_hosts = ProtoField.bool("hpim.ignores_hosts", "Ignores hosts", 8, nil, 1),
    subnet = ProtoField.string("hpim.subnet", "Subnet"),
    probe_number = ProtoField.uint32("hpim.probe_number", "Probe number"),
    unknown_option = ProtoField.bytes("hpim.unknown_option", "Unknown option"),
}
for _, name in ipairs(COUNTS) do
    field[name] = ProtoField.uint64("hpim.path." .. name, (name:gsub("_", " ")))
end
hpim.fields = field

local protocols = DissectorTable.get("ip.proto")
local pim = protocols:get_dissector(IP_PROTOCOL)

---@class Reader
---@field bytes Tvb
---@field offset integer
---@field tree TreeItem
---@field ipv6 boolean

---@param reader Reader
---@param length integer
---@return TvbRange
local function take(reader, length)
    reader.offset = reader.offset + length
    return reader.bytes(reader.offset - length, length)
end

--- Adds one 32-bit field for each name.
---@param reader Reader
---@param ... string
local function words(reader, ...)
    for _, name in ipairs({ ... }) do
        reader.tree:add(field[name], take(reader, 4))
    end
end

---@param reader Reader
---@param name "source"|"group"|"parent"
---@return string
local function one_address(reader, name)
    local range = take(reader, reader.ipv6 and 16 or 4)
    reader.tree:add(field[reader.ipv6 and name .. "6" or name], range)
    return tostring(reader.ipv6 and range:ipv6() or range:ipv4())
end

---@param reader Reader
---@return string
local function source_and_group(reader)
    local source = one_address(reader, "source")
    return " (" .. source .. ", " .. one_address(reader, "group") .. ")"
end

---@param reader Reader
---@param length integer
local function attachment(reader, length)
    local stop, size = reader.offset + length, reader.ipv6 and 16 or 4
    reader.tree:add(field.ignores_hosts, take(reader, 1))
    while reader.offset + size < stop do
        local range = take(reader, size + 1)
        local address = reader.ipv6 and range(0, size):ipv6() or range(0, size):ipv4()
        reader.tree:add(field.subnet, range, tostring(address) .. "/" .. range(size, 1):uint())
    end
    reader.offset = stop
end

---@param reader Reader
local function options(reader)
    local known = { field.hold_time, field.checkpoint_sn }
    while reader.offset < reader.bytes:len() do
        local kind = take(reader, 2):uint()
        local length = take(reader, 2):uint()
        if kind == EXTENSIONS and length == 4 then
            local bits = take(reader, length)
            reader.tree:add(field.liveness, bits)
            reader.tree:add(field.attachment, bits)
            reader.tree:add(field.bundles, bits)
            reader.tree:add(field.demand, bits)
            reader.tree:add(field.path, bits)
            reader.tree:add(field.handover, bits)
        elseif kind == ATTACHMENT and length > 0 then
            attachment(reader, length)
        elseif length > 0 then
            reader.tree:add(known[kind] or field.unknown_option, take(reader, length))
        end
    end
end

---@param reader Reader
---@return string
local function sync(reader)
    words(reader, "my_snapshot_sn", "neighbor_snapshot_sn", "neighbor_boot_time")
    local flags = take(reader, 4)
    for _, name in ipairs({ "master", "more", "sync_sn" }) do
        reader.tree:add(field[name], flags)
    end
    local trees = 0
    while flags:bitfield(1) == 1 and reader.offset < reader.bytes:len() do
        source_and_group(reader)
        words(reader, "preference", "metric")
        trees = trees + 1
    end
    options(reader)
    local role = flags:bitfield(0) == 1 and "master" or "slave"
    return string.format(" %d from the %s, %d trees", flags:bitfield(2, 30), role, trees)
end

--- Reads the body of a statement or an ACK.
---@param reader Reader
---@param kind integer
---@return string
local function about_a_tree(reader, kind)
    local detail = source_and_group(reader)
    if kind == ACK then
        words(reader, "neighbor_boot_time", "neighbor_snapshot_sn", "my_snapshot_sn")
    end
    words(reader, "sn")
    if kind == IAM_UPSTREAM or kind >= OVERLAP then
        words(reader, "preference", "metric")
    end
    return detail
end

---@param reader Reader
---@return string
local function bundle(reader)
    local statements = 0
    while reader.offset < reader.bytes:len() do
        local kind = take(reader, 1)
        reader.tree:add(field.statement, kind)
        about_a_tree(reader, kind:uint())
        statements = statements + 1
    end
    return " of " .. statements
end

---@param reader Reader
local function demand(reader)
    words(reader, "neighbor_boot_time", "neighbor_snapshot_sn", "my_snapshot_sn", "sn")
    while reader.offset < reader.bytes:len() do
        local kind = take(reader, 1)
        reader.tree:add(field.entry, kind)
        reader.tree:add(field.border, take(reader, 8))
        local number = take(reader, 1)
        if kind:uint() == 0 then
            reader.tree:add(field.way, number)
        else
            one_address(reader, "group")
            for _ = 1, number:uint() do
                one_address(reader, "source")
            end
        end
    end
end

---@param reader Reader
local function path_answer(reader)
    for _, name in ipairs({ "distance", "onward", "monitor" }) do
        reader.tree:add(field[name], take(reader, 1))
    end
    one_address(reader, "parent")
    for _, name in ipairs(COUNTS) do
        reader.tree:add(field[name], take(reader, 8))
    end
    for _, name in ipairs({ "router", "input", "reason", "text", "advice" }) do
        -- A router that finds no cause leaves the last three out.
        local length = reader.offset < reader.bytes:len() and take(reader, 1):uint() or 0
        if length > 0 then
            reader.tree:add(field[name], take(reader, length))
        end
    end
end

---@param bytes Tvb
---@param packet Pinfo
---@param root TreeItem
function hpim.dissector(bytes, packet, root)
    -- PIM's version 2 would be a BootTime from before 1996.
    if bytes:len() < 8 or bytes(0, 1):bitfield(0, 4) == 2 then
        return pim:call(bytes, packet, root)
    end
    local tree = root:add(hpim, bytes())
    local reader = { bytes = bytes, offset = 8, tree = tree, ipv6 = tostring(packet.net_src):find(":") ~= nil }
    local kind, mac_length = bytes(4, 1):bitfield(4, 4), bytes(7, 1):uint()
    packet.cols.protocol = "HPIM-DM"
    tree:add(field.boot_time, bytes(0, 4))
    tree:add(field.version, bytes(4, 1))
    tree:add(field.type, bytes(4, 1))
    tree:add(field.key_id, bytes(5, 2))
    tree:add(field.mac_length, bytes(7, 1))
    if mac_length > 0 then
        tree:add(field.mac, take(reader, mac_length))
    end

    local detail = ""
    if kind == HELLO then
        options(reader)
    elseif kind == SYNC then
        detail = sync(reader)
    elseif kind == PROBE or kind == ECHO then
        -- The number follows a mark of four bytes.
        take(reader, 4)
        words(reader, "probe_number")
    elseif kind == BUNDLE then
        detail = bundle(reader)
    elseif kind == BUNDLE_ACK then
        words(reader, "neighbor_boot_time", "neighbor_snapshot_sn", "my_snapshot_sn")
        while reader.offset < bytes:len() do
            words(reader, "sn", "last_sn")
        end
    elseif kind == DEMAND or kind == DEMAND_ACK then
        demand(reader)
    elseif kind == PATH_QUERY then
        tree:add(field.path_id, take(reader, 8))
        detail = source_and_group(reader)
        tree:add(field.distance, take(reader, 1))
    elseif kind == PATH_ANSWER then
        tree:add(field.path_id, take(reader, 8))
        path_answer(reader)
    elseif TYPES[kind] then
        detail = about_a_tree(reader, kind)
    end
    packet.cols.info = (TYPES[kind] or "Unknown type") .. detail
end

protocols:add(IP_PROTOCOL, hpim)
