# Writes orders, events and levels as JSON. The tests hold each equal to `node.convert`'s.

cdef enum:
    MAX_EVENT_BYTES = 1536  # fixed text, three numbers, four words and four hexadecimal values


cdef char *write_order_fields(char *out, Words words, const Entry *entry, int coin) noexcept:
    """Up to the closing brace."""
    out = write_word(write_text(out, '"coin":"'), words, coin)
    out = write_text(out, '","side":"B' if entry.flags & IS_BID else '","side":"A')
    out = write_number(write_text(out, '","limitPx":"'), entry.px)
    out = write_number(write_text(out, '","sz":"'), entry.sz)
    out = write_whole(write_text(out, '","oid":'), entry.oid, 1)
    out = write_whole(write_text(out, ',"timestamp":'), entry.timestamp, 1)
    out = write_text(out, ',"triggerCondition":"N/A","isTrigger":false,"triggerPx":"0.0"')
    out = write_text(out, ',"children":[],"isPositionTpsl":')
    out = write_text(out, "true" if entry.flags & POSITION_TPSL else "false")
    out = write_text(out, ',"reduceOnly":')
    out = write_text(out, "true" if entry.flags & REDUCE_ONLY else "false")
    out = write_word(write_text(out, ',"orderType":"'), words, entry.order_type)
    out = write_number(write_text(out, '","origSz":"'), entry.orig_sz)
    if entry.tif:
        out = write_text(write_word(write_text(out, '","tif":"'), words, entry.tif), '"')
    else:
        out = write_text(out, '","tif":null')
    if entry.flags & HAS_CLOID:
        return write_text(write_hex(write_text(out, ',"cloid":"'), entry.cloid, 16), '"}')
    return write_text(out, ',"cloid":null}')


def json_entries(
    Orders orders not None, Py_ssize_t start, Py_ssize_t stop, slowly, bint as_objects=False
):
    cdef char[MAX_EVENT_BYTES] text
    cdef char *out
    cdef Entry *entry
    cdef Py_ssize_t index
    cdef bytearray encoded = bytearray()
    for index in range(max(start, 0), min(stop, orders.size)):
        entry = &orders.entries[index]
        if as_objects and not entry.sz:
            continue
        coin = orders.words.of_text(orders.coins[entry.coin])
        if orders.extra(index) is not None or not coin or entry.flags & IS_TRIGGER:
            encoded += b"," + slowly(Orders.at(orders, index))
            continue
        out = write_text(text, ',{"user":"' if as_objects else ',["')
        if entry.flags & HAS_USER:
            out = write_hex(out, entry.user, 20)
        out = write_text(out, '",' if as_objects else '",{')
        out = write_text(write_order_fields(out, orders.words, entry, coin), "" if as_objects else "]")
        encoded += text[:out - text]
    return bytes(encoded[1:])


cdef char *write_status(char *out, Words words, const StatusRecord *record, bytes time) noexcept:
    out = write_text(write_text(out, ',{"time":"'), time)
    out = write_hex(write_text(out, '","user":"'), record.entry.user, 20)
    if record.has_hash:
        out = write_text(write_hex(write_text(out, '","hash":"'), record.hash, 32), '"')
    else:
        out = write_text(out, '","hash":null')
    if record.builder_fee < 0:
        out = write_text(out, ',"builder":null')
    else:
        out = write_hex(write_text(out, ',"builder":{"b":"'), record.builder, 20)
        out = write_text(write_whole(write_text(out, '","f":'), record.builder_fee, 1), "}")
    out = write_text(write_word(write_text(out, ',"status":"'), words, record.name), '","order":{')
    return write_text(write_order_fields(out, words, &record.entry, record.entry.coin), "}")


cdef char *write_diff(char *out, Words words, const DiffRecord *record) noexcept:
    out = write_hex(write_text(out, ',{"user":"'), record.user, 20)
    out = write_whole(write_text(out, '","oid":'), record.oid, 1)
    out = write_word(write_text(out, ',"coin":"'), words, record.coin)
    out = write_text(out, '","side":"B' if record.is_bid else '","side":"A')
    out = write_text(write_number(write_text(out, '","px":"'), record.px), '","raw_book_diff":')
    if record.kind == REMOVE:
        return write_text(out, '"remove"}')
    if record.kind == UPDATE:
        out = write_number(write_text(out, '{"update":{"origSz":"'), record.old_sz)
        return write_text(write_number(write_text(out, '","newSz":"'), record.sz), '"}}}')
    out = write_text(write_number(write_text(out, '{"new":{"sz":"'), record.sz), '"')
    if record.before_oid != NO_OID:
        out = write_whole(write_text(out, ',"insertBefore":'), record.before_oid, 1)
    return write_text(out, "}}}")


def json_events(Batch batch not None, coins, slowly):
    cdef char[MAX_EVENT_BYTES] text
    cdef char *out
    cdef StatusRecord *status
    cdef Py_ssize_t index
    cdef int64_t time_ns = -1
    cdef bytes time
    cdef bytearray encoded
    cdef dict by_coin = {}
    for index in range(batch.size):
        coin = batch.coin_at(index)
        if coin not in coins:
            continue
        encoded = by_coin.get(coin)
        if encoded is None:
            encoded = by_coin[coin] = bytearray()
        if index in batch.whole:
            encoded += b"," + slowly(batch.whole[index])
            continue
        if type(batch) is Statuses:
            status = (<Statuses>batch).record(index)
            if status.time_ns != time_ns:
                time_ns, time = status.time_ns, spell_time(status.time_ns).encode()
            out = write_status(text, batch.words, status, time)
        else:
            out = write_diff(text, batch.words, (<Diffs>batch).record(index))
        encoded += text[:out - text]
    return {coin: bytes(memoryview(each)[1:]) for coin, each in by_coin.items()}


def json_levels(list levels not None):
    cdef char[4 * MAX_NUMBER_BYTES] text
    cdef char *out
    cdef bytearray encoded = bytearray()
    for px, sz, count in levels:
        out = write_number(write_text(text, ',{"px":"' if encoded else '{"px":"'), to_wide(px))
        out = write_number(write_text(out, '","sz":"'), to_wide(sz))
        out = write_text(write_whole(write_text(out, '","n":'), count, 1), "}")
        encoded += text[:out - text]
    return bytes(encoded)
