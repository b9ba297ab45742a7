# Writes order changes and levels of proto/hlingest/v1/orderbook.proto in protobuf's wire format,
# far faster than building the messages. The tests hold the two equal, byte for byte.

cdef enum:
    VARINT = 0
    SIZED = 2
    # Three numbers of 41 characters, an address, a cloid, two words, a cause, integers and tags.
    MAX_CHANGE_BYTES = 1024
    MAX_CAUSE_BYTES = 512


cdef inline char *put_varint(char *out, uint64_t value) noexcept:
    while value > 0x7F:
        out[0] = <char>(value | 0x80)
        out, value = out + 1, value >> 7
    out[0] = <char>value
    return out + 1


cdef inline char *put_integer(char *out, int field, uint64_t value) noexcept:
    return put_varint(put_varint(out, field << 3 | VARINT), value)


cdef inline char *put_bytes(char *out, int field, const void *data, Py_ssize_t size) noexcept:
    out = put_varint(put_varint(out, field << 3 | SIZED), size)
    memcpy(out, data, size)
    return out + size


cdef inline char *put_hex(char *out, int field, const uint8_t *value, int size) noexcept:
    cdef char[66] text
    return put_bytes(out, field, text, write_hex(text, value, size) - text)


cdef inline char *put_word(char *out, int field, Words words, int number) noexcept:
    if number == NO_WORD:
        return out
    return put_bytes(out, field, words.spellings + number * MAX_WORD_BYTES, words.words[number].size)


cdef inline char *put_number(char *out, int field, wide value) noexcept:
    cdef char[MAX_NUMBER_BYTES] text
    return put_bytes(out, field, text, write_number(text, value) - text)


cdef char *put_order(char *out, Words words, const Entry *entry, bint in_full) noexcept:
    if entry.oid:
        out = put_integer(out, 1, entry.oid)
    out = put_integer(out, 2, 1 if entry.flags & IS_BID else 2)
    out = put_number(put_number(put_number(out, 3, entry.px), 4, entry.sz), 5, entry.orig_sz)
    if not in_full:
        return out
    if entry.flags & HAS_USER:
        out = put_hex(out, 6, entry.user, 20)
    if entry.timestamp:
        out = put_integer(out, 7, entry.timestamp)
    if entry.flags & HAS_CLOID:
        out = put_hex(out, 8, entry.cloid, 16)
    out = put_word(put_word(out, 9, words, entry.tif), 10, words, entry.order_type)
    return put_integer(out, 11, 1) if entry.flags & REDUCE_ONLY else out


def wire_changes(
    Orders orders not None, Py_ssize_t start, Py_ssize_t stop, dict causes, slowly, uint8_t field
):
    cdef char[MAX_CHANGE_BYTES] order_bytes, change_bytes
    cdef char *out
    cdef char *message_end
    cdef ChangeRecord change = ChangeRecord(PLACE_CHANGE, NO_OID)
    cdef Entry *entry
    cdef Py_ssize_t index
    cdef bytes cause
    cdef bytearray encoded = bytearray()
    for index in range(max(start, 0), min(stop, orders.size)):
        entry = &orders.entries[index]
        if type(orders) is Changes:
            change = (<Changes>orders).records[index]
        if not entry.sz:
            continue
        cause = causes.get(entry.oid, "").encode() if change.kind == REMOVE_CHANGE else b""
        if isinstance(orders.extra(index), tuple) or len(cause) > MAX_CAUSE_BYTES:
            encoded += slowly(orders.at(index))
            continue
        out = put_order(order_bytes, orders.words, entry, change.kind == PLACE_CHANGE)
        out = put_bytes(put_integer(change_bytes, 1, change.kind), 2, order_bytes, out - order_bytes)
        if change.before_oid != NO_OID:
            out = put_integer(out, 3, change.before_oid)
        if cause:
            out = put_bytes(out, 4, <const char *>cause, len(cause))
        message_end = put_bytes(order_bytes, field, change_bytes, out - change_bytes)
        encoded += order_bytes[:message_end - order_bytes]
    return bytes(encoded)


def wire_levels(list levels not None, uint8_t field):
    cdef char[4 * MAX_NUMBER_BYTES] level_bytes, text
    cdef char *out
    cdef bytearray encoded = bytearray()
    for px, sz, count in levels:
        out = put_number(put_number(level_bytes, 1, to_wide(px)), 2, to_wide(sz))
        if count:
            out = put_integer(out, 3, count)
        out = put_bytes(text, field, level_bytes, out - level_bytes)
        encoded += text[:out - text]
    return bytes(encoded)


def wire_integers(int first_field, *values):
    cdef char[16] text
    cdef bytearray encoded = bytearray()
    for value in values:
        if value:
            encoded += text[:put_integer(text, first_field, value) - text]
        first_field += 1
    return bytes(encoded)
