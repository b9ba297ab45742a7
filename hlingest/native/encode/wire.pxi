# Writes order changes and levels of proto/hlingest/v1/orderbook.proto in protobuf's wire format,
# far faster than building the messages. The tests check that both give the same bytes.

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


cdef inline char *put_unless_zero(char *out, int field, uint64_t value) noexcept:
    return put_integer(out, field, value) if value else out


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
    """Writes a fixed-point number as a protobuf string. Tag and length must each fit one byte."""
    cdef char *end = write_number(out + 2, value)
    out[0], out[1] = field << 3 | SIZED, end - out - 2
    return end


cdef char *put_order(char *out, Words words, const Entry *entry, bint in_full) noexcept:
    """Writes a protobuf `Order`. Without `in_full` it has only the oid, side, price and sizes."""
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


cdef inline int put_change(
    Buffer buffer, Orders orders, Py_ssize_t index, str cause, int field, slowly
) except -1:
    """Appends a protobuf `OrderChange`. If `orders` is no `Changes`, the kind is `PLACE`."""
    cdef char[MAX_CHANGE_BYTES] order_bytes, change_bytes
    cdef const Entry *entry = &orders.entries[index]
    cdef ChangeRecord change = ChangeRecord(PLACE_CHANGE, NO_OID)
    cdef Py_ssize_t cause_size = 0
    cdef const char *cause_text = PyUnicode_AsUTF8AndSize(cause, &cause_size) if cause else NULL
    if type(orders) is Changes:
        change = (<Changes>orders).records[index]
    if details_in(orders.extras[index]) == NULL or cause_size > MAX_CAUSE_BYTES:
        return buffer.put_all(slowly(orders.at(index)))
    cdef char *out = put_order(order_bytes, orders.words, entry, change.kind == PLACE_CHANGE)
    out = put_bytes(put_integer(change_bytes, 1, change.kind), 2, order_bytes, out - order_bytes)
    if change.before_oid != NO_OID:
        out = put_integer(out, 3, change.before_oid)
    if cause_size:
        out = put_bytes(out, 4, cause_text, cause_size)
    buffer.end_at(put_bytes(buffer.room_for(MAX_CHANGE_BYTES), field, change_bytes, out - change_bytes))
    return 0


def wire_changes(
    Orders orders not None, Py_ssize_t start, Py_ssize_t stop, dict causes, slowly, uint8_t field
):
    cdef Buffer encoded = Buffer()
    cdef Py_ssize_t index
    cdef bint is_remove
    for index in range(max(start, 0), min(stop, orders.size)):
        is_remove = type(orders) is Changes and (<Changes>orders).records[index].kind == REMOVE_CHANGE
        if orders.entries[index].sz:
            cause = causes.get(orders.entries[index].oid) if is_remove else None
            put_change(encoded, orders, index, cause, field, slowly)
    return encoded.take()


cdef inline int put_wire_levels(
    Buffer buffer, int field, const Sum *levels, Py_ssize_t count
) except -1:
    """Appends price levels as protobuf `Level`s. Each one's tag and length must fit one byte."""
    cdef char *out = buffer.room_for(max(count, 0) * MAX_LEVEL_BYTES)
    cdef char *start
    cdef Py_ssize_t index
    for index in range(count):
        start = out
        out = put_number(put_number(out + 2, 1, levels[index].px), 2, levels[index].sz)
        if levels[index].orders:
            out = put_integer(out, 3, levels[index].orders)
        start[0], start[1] = field << 3 | SIZED, out - start - 2
    buffer.end_at(out)
    return 0


def wire_levels(list levels not None, int field):
    cdef Buffer encoded = Buffer(), sums = sums_of(levels)
    if not 0 < field < 16:
        raise ValueError("the field's tag does not fit one byte")
    put_wire_levels(encoded, field, <Sum *>sums.data, len(levels))
    return encoded.take()


def wire_integers(int first_field, *values):
    cdef char[16] text
    cdef bytearray encoded = bytearray()
    for value in values:
        if value:
            encoded += text[:put_integer(text, first_field, value) - text]
        first_field += 1
    return bytes(encoded)
