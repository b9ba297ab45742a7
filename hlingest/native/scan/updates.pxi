# Reads a daemon's encoded `SubscribeDeltasResponse` without building protobuf messages.
# `publish.updates` and `publish.mirror` do the same in Python, and the tests check that both agree.

cdef enum:  # further fields of `BookUpdate`
    COIN_FIELD = 1
    HEIGHT_FIELD = 4
    QUALITY_FIELD = 5
    RESET_FIELD = 8
    LOW_FIELDS = 16  # only fields with lower numbers are kept from a message

cdef enum:  # the fields of `OrderChange`
    KIND_FIELD = 1
    ORDER_FIELD = 2
    BEFORE_OID_FIELD = 3

cdef enum:  # the fields of `Order`
    OID_FIELD = 1
    SIDE_FIELD = 2
    PX_FIELD = 3
    SZ_FIELD = 4
    ORIG_SZ_FIELD = 5
    USER_FIELD = 6
    TIMESTAMP_FIELD = 7
    CLOID_FIELD = 8
    TIF_FIELD = 9
    ORDER_TYPE_FIELD = 10
    REDUCE_ONLY_FIELD = 11

cdef struct Bytes:
    const uint8_t *start
    const uint8_t *end

cdef struct WireField:
    uint64_t number  # 0 for one that is absent
    uint64_t integer
    Bytes content  # empty for an integer
    Bytes whole  # with its tag


cdef inline Bytes bytes_of(bytes data) noexcept:
    cdef const uint8_t *start = <const uint8_t *>PyBytes_AS_STRING(data)
    return Bytes(start, start + len(data))


cdef inline Py_ssize_t size_of(Bytes span) noexcept:
    return span.end - span.start


cdef inline int take_varint(Bytes *rest, uint64_t *value) except -1:
    cdef int shift = 0
    value[0] = 0
    while rest.start < rest.end and shift < 64:
        value[0] |= <uint64_t>(rest.start[0] & 0x7F) << shift
        rest.start, shift = rest.start + 1, shift + 7
        if rest.start[-1] < 0x80:
            return 0
    raise ValueError("an integer has no end")


cdef inline bint take_field(Bytes *rest, WireField *field) except -1:
    """Reads the next field of a protobuf message. Returns False at the message's end."""
    cdef uint64_t tag, size = 0
    if rest.start == rest.end:
        return False
    field.whole.start, field.integer = rest.start, 0
    take_varint(rest, &tag)
    if tag & 7 == VARINT:
        take_varint(rest, &field.integer)
    elif tag & 7 == SIZED:
        take_varint(rest, &size)
    elif tag & 7 in (1, 5):  # fixed sizes, which a later daemon may use
        size = 8 if tag & 7 == 1 else 4
    else:
        raise ValueError("a field is of no known type")
    if size > <uint64_t>size_of(rest[0]):
        raise ValueError("a field is longer than its message")
    field.number, field.content = tag >> 3, Bytes(rest.start, rest.start + size)
    field.whole.end = rest.start = field.content.end
    return True


cdef inline int read_fields(Bytes message, WireField *fields) except -1:
    """Reads a protobuf message into an array indexed by field number, below `LOW_FIELDS`."""
    cdef WireField field
    memset(fields, 0, LOW_FIELDS * sizeof(WireField))
    while take_field(&message, &field):
        if field.number < LOW_FIELDS:
            fields[field.number] = field
    return 0


def split_updates(bytes response not None, type record not None):
    cdef Bytes rest = bytes_of(response)
    cdef WireField field
    cdef Buffer others = Buffer(), head = Buffer(), changes = Buffer()
    cdef list updates = []
    while take_field(&rest, &field):
        if field.number == ITEMS_FIELD:
            updates.append(named(record, read_update(field.content, head, changes)))
        else:
            others.put(field.whole.start, size_of(field.whole))
    return others.take(), updates


cdef tuple read_update(Bytes message, Buffer head, Buffer changes):
    """Parses an encoded `BookUpdate` into the fields of a `publish.updates.CoinUpdate`.

    `head` and `changes` are scratch buffers.
    """
    cdef WireField field
    cdef uint64_t[LOW_FIELDS] integers
    cdef Bytes coin = Bytes(message.start, message.start)
    cdef Py_ssize_t count = 0
    memset(integers, 0, sizeof(integers))
    while take_field(&message, &field):
        if field.number < LOW_FIELDS:
            integers[field.number] = field.integer
        if field.number == COIN_FIELD:
            coin = field.content
        elif field.number == HEIGHT_FIELD:
            head.end_at(put_unless_zero(head.room_for(MAX_HEAD_BYTES), SEQUENCE_FIELD, field.integer))
        if field.number == CHANGES_FIELD:
            changes.put(field.whole.start, size_of(field.whole))
            count += 1
        elif field.number not in (SEQUENCE_FIELD, RECEIVE_TIME_FIELD, RESET_FIELD, MORE_FIELD):
            head.put(field.whole.start, size_of(field.whole))
    return (
        (<const char *>coin.start)[:size_of(coin)].decode(),
        integers[HEIGHT_FIELD],
        integers[SEQUENCE_FIELD],
        integers[QUALITY_FIELD],
        integers[BLOCK_TIME_FIELD],
        integers[RECEIVE_TIME_FIELD],
        integers[RESET_FIELD] != 0,
        integers[MORE_FIELD] != 0,
        head.take(),
        changes.take(),
        count,
    )


def apply_changes(Table table not None, str coin not None, bytes changes not None, slowly):
    cdef Bytes rest = bytes_of(changes)
    cdef WireField field
    if not table.open(coin):
        raise ValueError("there are too many books")
    cdef Py_ssize_t book = table.book(coin)
    cdef Sum bid = best_sum(table, book, True), ask = best_sum(table, book, False)
    while take_field(&rest, &field):
        if field.number == CHANGES_FIELD and not apply_usual_change(table, book, field.content):
            slowly(coin, (<const char *>field.content.start)[:size_of(field.content)])
    return not (is_same_sum(bid, best_sum(table, book, True)) and is_same_sum(ask, best_sum(table, book, False)))


cdef inline Sum best_sum(Table table, Py_ssize_t book, bint is_bid) noexcept:
    cdef Level *level = table.best(book, is_bid)
    return Sum(0, 0, 0) if level == NULL else Sum(level.sz, level.px, level.shown)


cdef inline bint is_same_sum(Sum one, Sum other) noexcept:
    return one.px == other.px and one.sz == other.sz and one.orders == other.orders


cdef bint apply_usual_change(Table table, Py_ssize_t book, Bytes message) except -1:
    """Applies an encoded `OrderChange`. Returns False if it is unusual or does not fit the book."""
    cdef WireField[LOW_FIELDS] change, order
    cdef Entry entry
    cdef uint32_t anchor = 0
    read_fields(message, change)
    read_fields(change[ORDER_FIELD].content, order)
    cdef uint64_t kind = change[KIND_FIELD].integer
    cdef uint32_t slot = table.find(book, order[OID_FIELD].integer)
    if kind == <uint64_t>REMOVE_CHANGE and slot:
        table.delete(slot)
    elif kind == <uint64_t>RESIZE_CHANGE and slot and read_scaled(order[SZ_FIELD].content, &entry.sz):
        table.set_size(slot, entry.sz)
    elif kind == <uint64_t>PLACE_CHANGE and not slot and read_entry(table.words, order, &entry):
        entry.coin = book
        if change[BEFORE_OID_FIELD].number:
            anchor = table.find(book, change[BEFORE_OID_FIELD].integer)
            if not (anchor and table.shares_level(anchor, &entry)):
                return False
        table.insert(&entry, None, anchor)
    else:
        return False
    return True


cdef bint read_entry(Words words, const WireField *order, Entry *entry) except -1:
    """Fills an entry, but for its coin, from a protobuf `Order`. Returns False if it is unusual."""
    cdef wide px = 0
    cdef Bytes user = order[USER_FIELD].content, cloid = order[CLOID_FIELD].content
    memset(entry, 0, sizeof(Entry))
    entry.oid, entry.timestamp = order[OID_FIELD].integer, order[TIMESTAMP_FIELD].integer
    entry.tif = word_in(words, order[TIF_FIELD].content)
    entry.order_type = word_in(words, order[ORDER_TYPE_FIELD].content)
    entry.flags = (
        IS_BID * (order[SIDE_FIELD].integer == 1)
        | REDUCE_ONLY * (order[REDUCE_ONLY_FIELD].integer != 0)
        | HAS_USER * read_hex(user, entry.user, 20)
        | HAS_CLOID * read_hex(cloid, entry.cloid, 16)
    )
    if not (
        read_scaled(order[PX_FIELD].content, &px)
        and read_scaled(order[SZ_FIELD].content, &entry.sz)
        and read_scaled(order[ORIG_SZ_FIELD].content, &entry.orig_sz)
    ):
        return False
    entry.px = <int64_t>px
    return (
        px <= INT64_MAX
        and entry.oid >= 0
        and entry.timestamp >= 0
        and (entry.flags & HAS_USER or not size_of(user))
        and (entry.flags & HAS_CLOID or not size_of(cloid))
        and (entry.tif or not size_of(order[TIF_FIELD].content))
        and entry.order_type != NO_WORD
    )


cdef inline int word_in(Words words, Bytes text) except -1:
    if not is_plain(text.start, size_of(text)):
        return NO_WORD
    return words.of_text(ascii_text(text.start, size_of(text)))


cdef inline bint read_hex(Bytes text, uint8_t *out, int size) noexcept:
    if size_of(text) != 2 + 2 * size or memcmp(text.start, b"0x", 2):
        return False
    return unhex(text.start + 2, out, size)


cdef inline bint read_scaled(Bytes text, wide *value) noexcept:
    """Parses decimal text into fixed point, as `numbers.scaled` does.

    Returns False unless the text is short and has one to eight decimals.
    """
    cdef Py_ssize_t index, size = size_of(text), decimals = -1
    value[0] = 0
    for index in range(size if size <= 28 else 0):
        if text.start[index] == c'.' and decimals < 0:
            decimals = size - index - 1
        elif c'0' <= text.start[index] <= c'9':
            value[0] = 10 * value[0] + (text.start[index] - c'0')
        else:
            return False
    if not 0 < decimals <= 8:
        return False
    value[0] *= POWERS[8 - decimals]
    return True
