# Skips over any JSON value, and checks it as strictly as pydantic's parser does. A few valid values
# are refused too, since not every reader of our output could take them as they are written.

cdef enum:
    MAX_DEPTH = 32
    MAX_SKIPPED_NUMBER_BYTES = 100
    MAX_EXPONENT_DIGITS = 2


cdef bint skip_value(Cursor *cursor, int depth) noexcept:
    """Skips a JSON value that nests at most `depth` deep, and returns whether it is valid."""
    cdef uint8_t first = cursor.at[0]
    if first == c'"':
        return skip_string(cursor)
    if first == c'{' or first == c'[':
        return depth > 0 and skip_items(cursor, first == c'{', depth - 1)
    if take(cursor, b"null") or take(cursor, b"false") or take(cursor, b"true"):
        return True
    return skip_number(cursor)


cdef bint skip_items(Cursor *cursor, bint have_keys, int depth) noexcept:
    cdef uint8_t closer = c'}' if have_keys else c']'
    cursor.at += 1
    skip_space(cursor)
    if take_byte(cursor, closer):
        return True
    while True:
        if have_keys and not (skip_string(cursor) and take_punctuation(cursor, c':')):
            return False
        if not skip_value(cursor, depth):
            return False
        if not take_punctuation(cursor, c','):
            return take_byte(cursor, closer)


cdef inline bint skip_number(Cursor *cursor) noexcept:
    cdef const uint8_t *start = cursor.at
    cdef uint64_t ignored
    take_byte(cursor, c'-')
    if not (take_byte(cursor, c'0') or take_digits(cursor, &ignored)):
        return False
    if take_byte(cursor, c'.') and not take_digits(cursor, &ignored):
        return False
    if take_byte(cursor, c'e') or take_byte(cursor, c'E'):
        if not take_byte(cursor, c'-'):
            take_byte(cursor, c'+')
        if not 0 < take_digits(cursor, &ignored) <= MAX_EXPONENT_DIGITS:
            return False
    return cursor.at - start <= MAX_SKIPPED_NUMBER_BYTES


cdef inline bint skip_string(Cursor *cursor) noexcept:
    cdef const uint8_t *at
    if not take_byte(cursor, c'"'):
        return False
    while True:
        at = cursor.at
        while at[0] != c'"' and at[0] != c'\\' and 0x20 <= at[0] < 0x80:
            at += 1
        cursor.at = at
        if take_byte(cursor, c'"'):
            return True
        if not (skip_escape(cursor) if at[0] == c'\\' else skip_wide_character(cursor)):
            return False


cdef bint skip_escape(Cursor *cursor) noexcept:
    if cursor.at[1] in (c'"', c'\\', c'/', c'b', c'f', c'n', c'r', c't'):
        cursor.at += 2
        return True
    cdef int unit = take_code_unit(cursor)
    if 0xD800 <= unit < 0xDC00:  # the first half of a surrogate pair
        return 0xDC00 <= take_code_unit(cursor) < 0xE000
    return unit >= 0 and not 0xDC00 <= unit < 0xE000


cdef int take_code_unit(Cursor *cursor) noexcept:
    """Consumes a JSON escape of four hexadecimal digits. Returns its value, or -1."""
    cdef int unit = 0, count
    cdef uint8_t digit
    if not take(cursor, b"\\u"):
        return -1
    for count in range(4):
        digit = cursor.at[0]
        if not (c'0' <= digit <= c'9' or c'a' <= digit | 0x20 <= c'f'):
            return -1
        unit = 16 * unit + (digit & 15) + 9 * (digit >> 6)
        cursor.at += 1
    return unit


cdef bint skip_wide_character(Cursor *cursor) noexcept:
    """Skips a UTF-8 character of two to four bytes. Returns whether it is validly encoded."""
    cdef uint8_t first = cursor.at[0]
    cdef int size = 2 if first < 0xE0 else 3 if first < 0xF0 else 4, index
    cdef uint32_t code = first & (0x7F >> size)
    if not 0xC2 <= first <= 0xF4:
        return False
    for index in range(1, size):
        if cursor.at[index] & 0xC0 != 0x80:
            return False
        code = code << 6 | cursor.at[index] & 0x3F
    cursor.at += size
    if size == 3:
        return code >= 0x800 and not 0xD800 <= code < 0xE000
    return size == 2 or 0x10000 <= code <= 0x10FFFF


cdef char *write_compactly(char *out, const uint8_t *at, const uint8_t *end) noexcept:
    """Copies valid JSON without the white space between its tokens."""
    cdef bint in_string = False, is_escaped = False
    while at < end:
        if in_string or at[0] > c' ':
            out[0] = at[0]
            out += 1
        in_string ^= at[0] == c'"' and not is_escaped
        is_escaped = at[0] == c'\\' and not is_escaped
        at += 1
    return out
