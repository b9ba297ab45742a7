# Writes numbers and snapshot entries as the node spells them.

cdef enum:
    MAX_NUMBER_BYTES = 48
    MAX_ENTRY_BYTES = 1024  # without its children: fixed text, three numbers and two words


cdef inline char *write_text(char *out, const char *text) noexcept:
    return <char *>memcpy(out, text, strlen(text)) + strlen(text)


cdef inline char *write_whole(char *out, uint64_t value, int least_digits) noexcept:
    cdef char[20] digits
    cdef int start = 20
    while value or start > 20 - least_digits:
        start -= 1
        digits[start], value = c'0' + value % 10, value // 10
    return <char *>memcpy(out, &digits[start], 20 - start) + 20 - start


cdef char *write_number(char *out, wide value) noexcept:
    """As `numbers.spell`."""
    cdef uint64_t low = <uint64_t>value
    if value >> 63:
        low = <uint64_t>(value % 1_000_000_000_000_000_000)
        out = write_whole(out, <uint64_t>(value // 1_000_000_000_000_000_000), 1)
    out = write_text(write_whole(out, low // 100_000_000, 10 if value >> 63 else 1), ".")
    out = write_whole(out, low % 100_000_000, 8)
    while (out - 1)[0] == c'0' and (out - 2)[0] != c'.':
        out -= 1
    return out


cdef inline char *write_word(char *out, Words words, int number) noexcept:
    cdef int size = words.words[number].size
    return <char *>memcpy(out, words.spellings + number * MAX_WORD_BYTES, size) + size


def json_entries(Orders orders not None, Py_ssize_t start, Py_ssize_t stop, slowly):
    cdef char[MAX_ENTRY_BYTES] text
    cdef char *out
    cdef Entry *entry
    cdef Py_ssize_t index
    cdef bytearray encoded = bytearray()
    for index in range(max(start, 0), min(stop, orders.size)):
        entry = &orders.entries[index]
        coin = orders.words.of_text(orders.coins[entry.coin])
        if orders.extra(index) is not None or not coin or entry.flags & IS_TRIGGER:
            encoded += b"," + slowly(Orders.at(orders, index))
            continue
        out = write_text(text, ',["')
        if entry.flags & HAS_USER:
            out = write_hex(out, entry.user, 20)
        out = write_word(write_text(out, '",{"coin":"'), orders.words, coin)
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
        out = write_word(write_text(out, ',"orderType":"'), orders.words, entry.order_type)
        out = write_number(write_text(out, '","origSz":"'), entry.orig_sz)
        if entry.tif:
            out = write_text(write_word(write_text(out, '","tif":"'), orders.words, entry.tif), '"')
        else:
            out = write_text(out, '","tif":null')
        if entry.flags & HAS_CLOID:
            out = write_text(write_hex(write_text(out, ',"cloid":"'), entry.cloid, 16), '"}]')
        else:
            out = write_text(out, ',"cloid":null}]')
        encoded += text[:out - text]
    return bytes(encoded[1:])
