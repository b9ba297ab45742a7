# Parses fills into the dicts that pydantic would give. Fills are few, so a table of rules drives
# this in place of code for each field.

cdef enum:  # kinds of value
    A_COIN, A_NUMBER, AN_AMOUNT, A_SIDE, A_TIME_MS, A_WHOLE, A_FLAG, A_TEXT, A_LIQUIDATION

cdef enum:
    REQUIRED, OPTIONAL, NULLABLE

cdef object REFUSED = object()


@cython.final
cdef class FieldRule:
    """The name of one field of a fill, its kind of value, and whether it is required."""

    cdef str name
    cdef bytes quoted
    cdef int kind, presence

    def __cinit__(self, str name, int kind, int presence=OPTIONAL):
        self.name, self.quoted = name, f'"{name}"'.encode()
        self.kind, self.presence = kind, presence


# Both lists follow the order of `node.schema`, so that the dicts' keys are in pydantic's order.
cdef list FILL_RULES = [
    FieldRule("coin", A_COIN, REQUIRED),
    FieldRule("px", A_NUMBER, REQUIRED),
    FieldRule("sz", A_NUMBER, REQUIRED),
    FieldRule("side", A_SIDE, REQUIRED),
    FieldRule("time", A_TIME_MS, REQUIRED),
    FieldRule("startPosition", AN_AMOUNT),
    FieldRule("dir", A_TEXT),
    FieldRule("closedPnl", AN_AMOUNT),
    FieldRule("hash", A_TEXT),
    FieldRule("oid", A_WHOLE, REQUIRED),
    FieldRule("crossed", A_FLAG, REQUIRED),
    FieldRule("fee", AN_AMOUNT),
    FieldRule("tid", A_WHOLE, REQUIRED),
    FieldRule("cloid", A_TEXT, NULLABLE),
    FieldRule("feeToken", A_TEXT),
    FieldRule("builder", A_TEXT, NULLABLE),
    FieldRule("builderFee", AN_AMOUNT, NULLABLE),
    FieldRule("deployerFee", AN_AMOUNT, NULLABLE),
    FieldRule("priorityGas", AN_AMOUNT, NULLABLE),
    FieldRule("liquidation", A_LIQUIDATION, NULLABLE),
    FieldRule("twapId", A_WHOLE, NULLABLE),
]
cdef list LIQUIDATION_RULES = [
    FieldRule("liquidatedUser", A_TEXT, NULLABLE),
    FieldRule("markPx", AN_AMOUNT, REQUIRED),
    FieldRule("method", A_TEXT, REQUIRED),
]


cdef tuple take_fill(Reading reading, Cursor *cursor):
    """Parses a JSON `[user, fill]` pair into a tuple. Returns None if the scanner refuses it."""
    if not take_punctuation(cursor, c'['):
        return None
    user = take_text(cursor)
    if user is REFUSED or not take_punctuation(cursor, c','):
        return None
    fill = take_by_rules(reading, cursor, FILL_RULES, IN_FILL, UNKNOWN_IN_EVENT)
    skip_space(cursor)
    return (user, fill) if fill is not REFUSED and take_byte(cursor, c']') else None


cdef object take_by_rules(Reading reading, Cursor *cursor, list rules, int place, int text):
    """Parses a JSON object into a dict by a list of `FieldRule`s, or returns REFUSED."""
    cdef Fields fields = open_fields(cursor)
    cdef list values = [None] * len(rules)
    cdef FieldRule rule
    cdef int index
    while fields.state == FIELDS_OPEN:
        for index, rule in enumerate(rules):
            if take_key_of(&fields, rule.quoted):
                if rule.presence != NULLABLE or not take(cursor, b"null"):
                    values[index] = take_value(reading, cursor, rule.kind)
                end_field(&fields, 1 << index, values[index] is not REFUSED)
        reading.end_round(&fields, place, text)
    if fields.state != FIELDS_CLOSED:
        return REFUSED
    cdef dict found = {}
    for index, rule in enumerate(rules):
        if fields.seen >> index & 1:
            found[rule.name] = values[index]
        elif rule.presence == REQUIRED:
            return REFUSED
    for index in range(reading.excerpt_count):
        if reading.excerpts[index].text == text:
            add_unknown(found, &reading.excerpts[index])
    return found


cdef inline bint take_key_of(Fields *fields, bytes quoted) noexcept:
    cdef Cursor *cursor = fields.cursor
    cdef Py_ssize_t size = len(quoted)
    if fields.state != FIELDS_OPEN or cursor.end - cursor.at < size:
        return False
    if memcmp(cursor.at, <const char *>quoted, size):
        return False
    cursor.at += size
    return take_punctuation(cursor, c':') or refuse(fields)


cdef int add_unknown(dict fill, const Excerpt *field) except -1:
    for key, value in from_json(b"{" + field.start[:field.end - field.start] + b"}").items():
        fill[key] = encodable(value)
    return 0


cdef object take_value(Reading reading, Cursor *cursor, int kind):
    cdef int64_t whole = 0
    cdef uint32_t flag = 0
    cdef uint8_t is_bid = 0
    if kind == A_COIN:
        whole = reading.take_coin(cursor)
        return reading.words.texts[whole] if whole else REFUSED
    if kind == A_NUMBER or kind == AN_AMOUNT:
        return take_amount(cursor, kind == AN_AMOUNT)
    if kind == A_SIDE:
        return ("B" if is_bid else "A") if take_side(cursor, &is_bid) else REFUSED
    if kind == A_TIME_MS:
        return <object>whole if take_millis(cursor, &whole) else REFUSED
    if kind == A_WHOLE:
        return <object>whole if take_whole(cursor, &whole) else REFUSED
    if kind == A_FLAG:
        return <object>(flag != 0) if take_flag(cursor, &flag, 1) else REFUSED
    if kind == A_TEXT:
        return take_text(cursor)
    return take_by_rules(reading, cursor, LIQUIDATION_RULES, IN_LIQUIDATION, UNKNOWN_IN_PART)


cdef object take_text(Cursor *cursor):
    cdef const uint8_t *start = cursor.at
    cdef Py_ssize_t size = take_plain_text(cursor)
    if size >= 0:
        return ascii_text(start + 1, size)
    if not skip_string(cursor):
        return REFUSED
    text = orjson.loads(start[:cursor.at - start])
    return text if len(text) <= MAX_TEXT_BYTES else REFUSED


cdef object take_amount(Cursor *cursor, bint may_be_negative):
    """Parses a quoted decimal number and returns its text unchanged, or returns REFUSED.

    It accepts only the form that `numbers.format_decimal` gives, which needs no normalising.
    """
    cdef const uint8_t *start = cursor.at + 1
    cdef uint64_t ignored
    if not take_byte(cursor, c'"'):
        return REFUSED
    if may_be_negative:
        take_byte(cursor, c'-')
    if not (take_byte(cursor, c'0') or 0 < take_digits(cursor, &ignored) <= MAX_DIGITS):
        return REFUSED
    cdef int decimals = take_digits(cursor, &ignored) if take_byte(cursor, c'.') else 0
    if not 0 < decimals <= MAX_DIGITS or (decimals > 1 and (cursor.at - 1)[0] == c'0'):
        return REFUSED
    return ascii_text(start, cursor.at - 1 - start) if take_byte(cursor, c'"') else REFUSED
