# Parses statuses, orders and diffs into records. `node.schema` defines their fields, and
# `node.convert` the defaults of absent ones. Each `take_` function returns False to refuse its
# input.

cdef enum:  # an order's fields
    F_COIN = 1 << 0
    F_SIDE = 1 << 1
    F_PX = 1 << 2
    F_SZ = 1 << 3
    F_OID = 1 << 4
    F_TIMESTAMP = 1 << 5
    F_CONDITION = 1 << 6
    F_IS_TRIGGER = 1 << 7
    F_TRIGGER_PX = 1 << 8
    F_CHILDREN = 1 << 9
    F_POSITION_TPSL = 1 << 10
    F_REDUCE_ONLY = 1 << 11
    F_ORDER_TYPE = 1 << 12
    F_ORIG_SZ = 1 << 13
    F_TIF = 1 << 14
    F_CLOID = 1 << 15

cdef enum:  # further fields of a status, a diff or their parts
    F_TIME = 1 << 16
    F_USER = 1 << 17
    F_HASH = 1 << 18
    F_BUILDER = 1 << 19
    F_FEE = 1 << 20
    F_NAME = 1 << 21
    F_ORDER = 1 << 22
    F_CHANGE = 1 << 23
    F_ANCHOR = 1 << 24


cdef bint take_status(Reading reading, Cursor *cursor, StatusRecord *record) except -1:
    cdef Fields fields = open_fields(cursor)
    cdef Clock *clock = &reading.block_clock
    cdef int64_t time_ms = 0
    record.entry.flags, record.has_hash, record.builder_fee = HAS_USER, False, -1
    while fields.state == FIELDS_OPEN:
        if take_key(&fields, b'"time"'):
            end_field(&fields, F_TIME, reading.take_time(cursor, clock, &record.time_ns))
        if take_key(&fields, b'"user"'):
            end_field(&fields, F_USER, take_hex(cursor, record.entry.user, 20))
        if take_key(&fields, b'"hash"'):
            record.has_hash = not take(cursor, b"null")
            end_field(&fields, F_HASH, not record.has_hash or take_hex(cursor, record.hash, 32))
        if take_key(&fields, b'"builder"'):
            end_field(&fields, F_BUILDER, take(cursor, b"null") or take_builder(reading, cursor, record))
        if take_key(&fields, b'"status"'):
            record.name = take_word(cursor, reading.words)
            end_field(&fields, F_NAME, record.name != NO_WORD)
        if take_key(&fields, b'"order"'):
            end_field(&fields, F_ORDER, take_order(reading, cursor, &record.entry))
        if take_key(&fields, b'"timestampMs"'):
            end_field(&fields, F_TIMESTAMP, take_millis(cursor, &time_ms))
        reading.end_round(&fields, IN_STATUS, UNKNOWN_IN_EVENT)
    if not has_all(&fields, F_USER | F_NAME | F_ORDER):
        return False
    if not fields.seen & F_TIME:
        record.time_ns = time_ms * 1_000_000
    return True


cdef bint take_builder(Reading reading, Cursor *cursor, StatusRecord *record) except -1:
    cdef Fields fields = open_fields(cursor)
    cdef int64_t fee = 0
    while fields.state == FIELDS_OPEN:
        if take_key(&fields, b'"b"'):
            end_field(&fields, F_USER, take_hex(cursor, record.builder, 20))
        if take_key(&fields, b'"f"'):
            end_field(&fields, F_FEE, take_whole(cursor, &fee) and fee <= 0x7FFFFFFF)
        reading.end_round(&fields, IN_BUILDER, UNKNOWN_IN_PART)
    record.builder_fee = <int32_t>fee
    return has_all(&fields, F_USER | F_FEE)


cdef bint take_snapshot_entry(Reading reading, Cursor *cursor, StatusRecord *record) except -1:
    """Parses a snapshot's order, or its `[user, order]` pair, into an `open` status."""
    record.name, record.time_ns = OPEN_WORD, 0
    record.entry.flags, record.has_hash, record.builder_fee = 0, False, -1
    if not take_punctuation(cursor, c'['):
        return take_order(reading, cursor, &record.entry)
    if not take(cursor, b'""'):  # as a checkpoint has it for an order without a user
        record.entry.flags = HAS_USER
        if not take_hex(cursor, record.entry.user, 20):
            return False
    if not (take_punctuation(cursor, c',') and take_order(reading, cursor, &record.entry)):
        return False
    skip_space(cursor)
    return take_byte(cursor, c']')


cdef bint take_order(Reading reading, Cursor *cursor, Entry *entry) except -1:
    cdef Fields fields = open_fields(cursor)
    cdef uint8_t is_bid = 0
    cdef bint is_take_profit = False
    while fields.state == FIELDS_OPEN:
        if take_key(&fields, b'"coin"'):
            entry.coin = reading.take_coin(cursor)
            end_field(&fields, F_COIN, entry.coin != NO_WORD)
        if take_key(&fields, b'"side"'):
            end_field(&fields, F_SIDE, take_side(cursor, &is_bid))
        if take_key(&fields, b'"limitPx"'):
            end_field(&fields, F_PX, take_price(cursor, reading.max_price, &entry.px))
        if take_key(&fields, b'"sz"'):
            end_field(&fields, F_SZ, take_number(cursor, reading.max_size, &entry.sz))
        if take_key(&fields, b'"oid"'):
            end_field(&fields, F_OID, take_whole(cursor, &entry.oid))
        if take_key(&fields, b'"timestamp"'):
            end_field(&fields, F_TIMESTAMP, take_millis(cursor, &entry.timestamp))
        if take_literally(  # nearly every order goes on like this
            &fields, b'"triggerCondition":"N/A","isTrigger":false,"triggerPx":"0.0","children":[]'
        ):
            end_field(&fields, F_CONDITION | F_IS_TRIGGER | F_TRIGGER_PX | F_CHILDREN, True)
        else:
            if take_key(&fields, b'"triggerCondition"'):
                end_field(&fields, F_CONDITION, take_condition(reading, cursor, &is_take_profit))
            if take_key(&fields, b'"isTrigger"'):
                end_field(&fields, F_IS_TRIGGER, take_flag(cursor, &entry.flags, IS_TRIGGER))
            if take_key(&fields, b'"triggerPx"'):
                end_field(&fields, F_TRIGGER_PX, take_number(cursor, reading.max_size, &reading.trigger_px))
            if take_key(&fields, b'"children"'):
                end_field(&fields, F_CHILDREN, take_children(reading, cursor, entry))
        if take_key(&fields, b'"isPositionTpsl"'):
            end_field(&fields, F_POSITION_TPSL, take_flag(cursor, &entry.flags, POSITION_TPSL))
        if take_key(&fields, b'"reduceOnly"'):
            end_field(&fields, F_REDUCE_ONLY, take_flag(cursor, &entry.flags, REDUCE_ONLY))
        if take_key(&fields, b'"orderType"'):
            entry.order_type = LIMIT_WORD if take(cursor, b'"Limit"') else take_word(cursor, reading.words)
            end_field(&fields, F_ORDER_TYPE, entry.order_type != NO_WORD)
        if take_key(&fields, b'"origSz"'):
            end_field(&fields, F_ORIG_SZ, take_number(cursor, reading.max_size, &entry.orig_sz))
        if take_key(&fields, b'"tif"'):
            end_field(&fields, F_TIF, take_tif(reading, cursor, entry))
        if take_key(&fields, b'"cloid"'):
            end_field(&fields, F_CLOID, take(cursor, b"null") or take_cloid(cursor, entry))
        reading.end_round(&fields, IN_ORDER, UNKNOWN_IN_ORDER)
    if not has_all(&fields, F_COIN | F_SIDE | F_PX | F_SZ | F_OID):
        return False
    entry.flags |= IS_BID * is_bid
    if fields.seen != 2 * F_CLOID - 1:
        fill_in_absent(reading, entry, fields.seen, is_take_profit)
    return True


cdef inline void fill_in_absent(
    Reading reading, Entry *entry, uint32_t seen, bint is_take_profit
) noexcept:
    """Gives defaults to the order's fields whose bits are not in `seen`."""
    cdef bint is_trigger = entry.flags & IS_TRIGGER
    if not seen & F_TIMESTAMP:
        entry.timestamp = 0
    if not seen & F_ORIG_SZ:
        entry.orig_sz = entry.sz
    if not seen & F_TIF:
        entry.tif = NO_WORD if is_trigger else GTC_WORD
    if not seen & F_ORDER_TYPE:
        entry.order_type = (TAKE_PROFIT_WORD if is_take_profit else STOP_WORD) if is_trigger else LIMIT_WORD
    if is_trigger and not seen & F_TRIGGER_PX:
        reading.trigger_px = entry.px


cdef inline bint take_condition(Reading reading, Cursor *cursor, bint *is_take_profit) noexcept:
    if take(cursor, b'"N/A"') or take(cursor, b'""'):
        return True
    cdef const uint8_t *start = cursor.at + 1
    cdef Py_ssize_t size = take_plain_text(cursor)
    is_take_profit[0] = size == 2 and memcmp(start, b"tp", 2) == 0
    return size > 0 and reading.keep(CONDITION, start, start + size, False)


cdef inline bint take_children(Reading reading, Cursor *cursor, Entry *entry) noexcept:
    cdef const uint8_t *start = cursor.at
    if not take_punctuation(cursor, c'['):
        return False
    if take_byte(cursor, c']'):
        return True
    entry.flags |= HAS_CHILDREN
    cursor.at, cursor.met_space = start, False
    return skip_value(cursor, MAX_DEPTH) and reading.keep(CHILDREN, start, cursor.at, cursor.met_space)


cdef inline bint take_tif(Reading reading, Cursor *cursor, Entry *entry) except -1:
    if take(cursor, b"null"):
        entry.tif = NO_WORD
        return True
    entry.tif = take_word(cursor, reading.words)
    return entry.tif != NO_WORD


cdef inline bint take_cloid(Cursor *cursor, Entry *entry) noexcept:
    entry.flags |= HAS_CLOID
    return take_hex(cursor, entry.cloid, 16)


cdef bint take_diff(Reading reading, Cursor *cursor, DiffRecord *record) except -1:
    cdef Fields fields = open_fields(cursor)
    record.sz = record.old_sz = record.is_bid = 0
    record.before_oid = NO_OID
    while fields.state == FIELDS_OPEN:
        if take_key(&fields, b'"user"'):
            end_field(&fields, F_USER, take_hex(cursor, record.user, 20))
        if take_key(&fields, b'"oid"'):
            end_field(&fields, F_OID, take_whole(cursor, &record.oid))
        if take_key(&fields, b'"coin"'):
            record.coin = reading.take_coin(cursor)
            end_field(&fields, F_COIN, record.coin != NO_WORD)
        if take_key(&fields, b'"side"'):
            end_field(&fields, F_SIDE, take_side(cursor, &record.is_bid) or take_long_side(cursor, record))
        if take_key(&fields, b'"px"'):
            end_field(&fields, F_PX, take_price(cursor, reading.max_price, &record.px))
        if take_key(&fields, b'"raw_book_diff"'):
            record.kind = REMOVE
            end_field(&fields, F_CHANGE, take(cursor, b'"remove"') or take_change(reading, cursor, record))
        reading.end_round(&fields, IN_DIFF, UNKNOWN_IN_EVENT)
    record.has_user, record.has_side = fields.seen & F_USER != 0, fields.seen & F_SIDE != 0
    return has_all(&fields, F_OID | F_COIN | F_PX | F_CHANGE)


cdef inline bint take_long_side(Cursor *cursor, DiffRecord *record) noexcept:
    """Parses a diff's side when it is written "Bid" or "Ask"."""
    record.is_bid = take(cursor, b'"Bid"')
    return record.is_bid or take(cursor, b'"Ask"')


cdef inline bint take_change(Reading reading, Cursor *cursor, DiffRecord *record) except -1:
    """Parses a diff's `raw_book_diff` when it is an object, which holds `new` or `update`."""
    cdef Fields fields = open_fields(cursor)
    cdef int64_t outer_anchor = NO_OID
    cdef bint has_inner_anchor = False
    while fields.state == FIELDS_OPEN:
        if take_key(&fields, b'"new"'):
            record.kind = NEW
            end_field(&fields, F_CHANGE, take_new(reading, cursor, record, &has_inner_anchor))
        if take_key(&fields, b'"update"'):
            record.kind = UPDATE
            end_field(&fields, F_CHANGE, take_update(reading, cursor, record))
        if take_key(&fields, b'"insertBefore"'):
            end_field(&fields, F_ANCHOR, take(cursor, b"null") or take_whole(cursor, &outer_anchor))
        reading.end_round(&fields, IN_BOOK_DIFF, UNKNOWN_IN_PART)
    if not has_inner_anchor:
        record.before_oid = outer_anchor
    return has_all(&fields, F_CHANGE) and not (record.kind == UPDATE and fields.seen & F_ANCHOR)


cdef inline bint take_new(
    Reading reading, Cursor *cursor, DiffRecord *record, bint *has_anchor
) except -1:
    cdef Fields fields = open_fields(cursor)
    while fields.state == FIELDS_OPEN:
        if take_key(&fields, b'"sz"'):
            end_field(&fields, F_SZ, take_number(cursor, reading.max_size, &record.sz))
        if take_key(&fields, b'"insertBefore"'):
            end_field(&fields, F_ANCHOR, take(cursor, b"null") or take_whole(cursor, &record.before_oid))
        reading.end_round(&fields, IN_NEW, UNKNOWN_IN_ORDER)
    has_anchor[0] = fields.seen & F_ANCHOR != 0
    return has_all(&fields, F_SZ)


cdef bint take_update(Reading reading, Cursor *cursor, DiffRecord *record) except -1:
    cdef Fields fields = open_fields(cursor)
    while fields.state == FIELDS_OPEN:
        if take_key(&fields, b'"origSz"'):
            end_field(&fields, F_ORIG_SZ, take_number(cursor, reading.max_size, &record.old_sz))
        if take_key(&fields, b'"newSz"'):
            end_field(&fields, F_SZ, take_number(cursor, reading.max_size, &record.sz))
        reading.end_round(&fields, IN_UPDATE, UNKNOWN_IN_ORDER)
    return has_all(&fields, F_ORIG_SZ | F_SZ)
