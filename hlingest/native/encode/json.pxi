# Writes orders, events and levels as JSON. The tests check that the output equals that of
# `node.convert`. Each `write_` function returns the end of what it wrote.

cdef enum:
    # Fixed text, four numbers, four words and four hexadecimal values. The details come on top.
    MAX_EVENT_BYTES = 1536
    MAX_LEVEL_BYTES = 4 * MAX_NUMBER_BYTES


cdef inline char *room_for_event(Buffer buffer, const Details *details) except NULL:
    return buffer.room_for(MAX_EVENT_BYTES + details_size(details, TEXTS))


cdef char *write_order_fields(
    char *out, Words words, const Entry *entry, int coin, const Details *details
) noexcept:
    """Writes an order as a JSON object, except for the opening brace."""
    out = write_word(write_text(out, '"coin":"'), words, coin)
    out = write_text(out, '","side":"B' if entry.flags & IS_BID else '","side":"A')
    out = write_number(write_text(out, '","limitPx":"'), entry.px)
    out = write_number(write_text(out, '","sz":"'), entry.sz)
    out = write_whole(write_text(out, '","oid":'), entry.oid)
    out = write_whole(write_text(out, ',"timestamp":'), entry.timestamp)
    out = write_text(out, ',"triggerCondition":"')
    out = write_detail(out, details, CONDITION) if details.sizes[CONDITION] else write_text(out, "N/A")
    out = write_flag(write_text(out, '","isTrigger":'), entry.flags & IS_TRIGGER)
    out = write_number(write_text(out, ',"triggerPx":"'), details.trigger_px)
    out = write_text(out, '","children":')
    out = write_detail(out, details, CHILDREN) if details.sizes[CHILDREN] else write_text(out, "[]")
    out = write_flag(write_text(out, ',"isPositionTpsl":'), entry.flags & POSITION_TPSL)
    out = write_flag(write_text(out, ',"reduceOnly":'), entry.flags & REDUCE_ONLY)
    out = write_word(write_text(out, ',"orderType":"'), words, entry.order_type)
    out = write_number(write_text(out, '","origSz":"'), entry.orig_sz)
    if entry.tif:
        out = write_text(write_word(write_text(out, '","tif":"'), words, entry.tif), '"')
    else:
        out = write_text(out, '","tif":null')
    if entry.flags & HAS_CLOID:
        out = write_text(write_hex(write_text(out, ',"cloid":"'), entry.cloid, 16), '"')
    else:
        out = write_text(out, ',"cloid":null')
    return write_closing(out, details, UNKNOWN_IN_ORDER)


cdef inline char *write_flag(char *out, bint flag) noexcept:
    return write_text(out, "true") if flag else write_text(out, "false")


cdef inline char *write_closing(char *out, const Details *details, int unknown_fields) noexcept:
    """Ends a JSON object: writes the fields that the schema does not know, then the brace."""
    if details.sizes[unknown_fields]:
        out = write_detail(out, details, unknown_fields)
    return write_text(out, "}")


def json_entries(
    Orders orders not None, Py_ssize_t start, Py_ssize_t stop, slowly, bint as_objects=False
):
    cdef Buffer encoded = Buffer()
    cdef const Details *details
    cdef char *out
    cdef Entry *entry
    cdef Py_ssize_t index
    cdef int coin
    for index in range(max(start, 0), min(stop, orders.size)):
        entry, details = &orders.entries[index], details_in(orders.extras[index])
        if as_objects and not entry.sz:
            continue
        coin = orders.words.of_text(orders.coins[entry.coin])
        # Which children an order has by now is known only in Python.
        if details == NULL or not coin or entry.flags & HAS_CHILDREN or (
            as_objects and details.sizes[UNKNOWN_IN_ORDER] and has_own_user(details)
        ):
            encoded.put_all(b"," + slowly(Orders.at(orders, index)))
            continue
        out = write_text(room_for_event(encoded, details), ',{"user":"' if as_objects else ',["')
        if entry.flags & HAS_USER:
            out = write_hex(out, entry.user, 20)
        out = write_text(out, '",' if as_objects else '",{')
        out = write_order_fields(out, orders.words, entry, coin, details)
        encoded.end_at(out if as_objects else write_text(out, "]"))
    return encoded.take(1)


cdef inline bint has_own_user(const Details *details) except -1:
    """Returns whether an order has a `user` among the fields that the schema does not know."""
    return b',"user":' in text_of(details, UNKNOWN_IN_ORDER)


cdef char *write_status(
    char *out, Words words, const StatusRecord *record, const Details *details, bytes time
) noexcept:
    """Writes a comma and then an order status as a JSON object."""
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
        out = write_whole(write_text(out, '","f":'), record.builder_fee)
        out = write_closing(out, details, UNKNOWN_IN_PART)
    out = write_text(write_word(write_text(out, ',"status":"'), words, record.name), '","order":{')
    out = write_order_fields(out, words, &record.entry, record.entry.coin, details)
    return write_closing(out, details, UNKNOWN_IN_EVENT)


cdef char *write_diff(
    char *out, Words words, const DiffRecord *record, const Details *details
) noexcept:
    """Writes a comma and then a book diff as a JSON object."""
    out = write_text(out, ',{"user":"')
    if record.has_user:
        out = write_hex(out, record.user, 20)
    out = write_whole(write_text(out, '","oid":'), record.oid)
    out = write_word(write_text(out, ',"coin":"'), words, record.coin)
    if record.has_side:
        out = write_text(out, '","side":"B' if record.is_bid else '","side":"A')
    out = write_text(write_number(write_text(out, '","px":"'), record.px), '","raw_book_diff":')
    if record.kind == REMOVE:
        return write_closing(write_text(out, '"remove"'), details, UNKNOWN_IN_EVENT)
    if record.kind == UPDATE:
        out = write_number(write_text(out, '{"update":{"origSz":"'), record.old_sz)
        out = write_text(write_number(write_text(out, '","newSz":"'), record.sz), '"')
    else:
        out = write_text(write_number(write_text(out, '{"new":{"sz":"'), record.sz), '"')
        if record.before_oid != NO_OID:
            out = write_whole(write_text(out, ',"insertBefore":'), record.before_oid)
    out = write_closing(write_closing(out, details, UNKNOWN_IN_ORDER), details, UNKNOWN_IN_PART)
    return write_closing(out, details, UNKNOWN_IN_EVENT)


def json_events(Batch batch not None, coins, slowly):
    cdef const Details *details
    cdef char *out
    cdef StatusRecord *status
    cdef Py_ssize_t index
    cdef int64_t time_ns = -1
    cdef bytes time
    cdef Buffer encoded
    cdef dict by_coin = {}
    for index in range(batch.size):
        coin = batch.coin_at(index)
        encoded = by_coin.get(coin)
        if encoded is None:
            if coin not in coins:
                continue
            encoded = by_coin[coin] = Buffer()
        if batch.head(index).is_whole:
            encoded.put_all(b"," + slowly(batch.whole[index]))
            continue
        details = batch.details_of(batch.head(index))
        out = room_for_event(encoded, details)
        if type(batch) is Statuses:
            status = (<Statuses>batch).record(index)
            if status.time_ns != time_ns:
                time_ns, time = status.time_ns, format_time(status.time_ns).encode()
            encoded.end_at(write_status(out, batch.words, status, details, time))
        else:
            encoded.end_at(write_diff(out, batch.words, (<Diffs>batch).record(index), details))
    return {coin: encoded.take(1) for coin, encoded in by_coin.items()}


cdef inline int put_json_levels(Buffer buffer, const Sum *levels, Py_ssize_t count) except -1:
    """Appends price levels as comma-separated JSON objects, without the enclosing brackets."""
    cdef char *out = buffer.room_for(count * MAX_LEVEL_BYTES)
    cdef Py_ssize_t index
    for index in range(count):
        out = write_text(out, ",") if index else out
        out = write_number(write_text(out, '{"px":"'), levels[index].px)
        out = write_number(write_text(out, '","sz":"'), levels[index].sz)
        out = write_text(write_whole(write_text(out, '","n":'), levels[index].orders), "}")
    buffer.end_at(out)
    return 0


def json_levels(list levels not None):
    cdef Buffer encoded = Buffer()
    cdef Buffer sums = sums_of(levels)
    put_json_levels(encoded, <Sum *>sums.data, len(levels))
    return encoded.take()


cdef Buffer sums_of(list levels):
    """Converts a Python list of price levels to an array of `Sum` structs."""
    cdef Buffer sums = Buffer()
    for px, sz, orders in levels:
        (<Sum *>sums.add(sizeof(Sum)))[0] = Sum(to_wide(sz), px, orders)
    return sums
