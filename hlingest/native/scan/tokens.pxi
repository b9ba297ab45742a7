# The pieces of a line, exactly as the node spells them. Each returns whether it was there.
#
# A loop over bytes needs no bounds check: `end` follows a newline or is at the zero that ends
# every `bytes` object, and either stops it.

cdef extern from *:
    """
    typedef struct { const uint8_t *at, *end; } Cursor;

    /* A macro, so that each literal's length is known and its comparison is inlined. */
    #define take(cursor, literal) \\
        ((cursor)->end - (cursor)->at >= (Py_ssize_t)strlen(literal) \\
         && memcmp((cursor)->at, literal, strlen(literal)) == 0 \\
         && ((cursor)->at += strlen(literal), 1))
    """
    ctypedef struct Cursor:
        const uint8_t *at
        const uint8_t *end
    bint take(Cursor *cursor, const char *literal)

cdef enum:
    MAX_DIGITS = 18
    MAX_SKIPPED_DEPTH = 32

cdef uint64_t[9] POWERS = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000]


cdef inline bint eight_digits(const uint8_t *text, uint64_t *value) noexcept:
    """All at once, by joining neighbours: digits to pairs, pairs to fours, fours to the whole."""
    cdef uint64_t lanes = 0
    cdef int i
    for i in range(8):  # one load, whatever the byte order
        lanes |= <uint64_t>text[i] << 8 * i
    lanes ^= 0x3030303030303030ULL
    if (lanes | (lanes + 0x0606060606060606ULL)) & 0xF0F0F0F0F0F0F0F0ULL:
        return False
    lanes = (10 * lanes + (lanes >> 8)) & 0x00FF00FF00FF00FFULL
    lanes = (100 * lanes + (lanes >> 16)) & 0x0000FFFF0000FFFFULL
    value[0] = (10_000 * lanes + (lanes >> 32)) & 0xFFFFFFFFULL
    return True


cdef inline int take_digits(Cursor *cursor, uint64_t *value) noexcept:
    """Returns how many there were. The value holds only up to MAX_DIGITS."""
    cdef const uint8_t *start = cursor.at
    cdef const uint8_t *at = start
    cdef uint64_t number = 0
    if cursor.end - at >= 8 and eight_digits(at, &number):
        at += 8
    while <uint8_t>(at[0] - c'0') <= 9:
        number = 10 * number + (at[0] - c'0')
        at += 1
    cursor.at, value[0] = at, number
    return min(at - start, MAX_DIGITS + 1)


cdef inline bint take_whole(Cursor *cursor, int64_t *value) noexcept:
    cdef bint starts_with_zero = cursor.at[0] == c'0'
    cdef int digits = take_digits(cursor, <uint64_t *>value)
    return digits == 1 or (1 < digits <= MAX_DIGITS and not starts_with_zero)


cdef inline bint take_number(Cursor *cursor, wide most, wide *value) noexcept:
    """Digits with one to eight decimals, scaled."""
    cdef uint64_t whole, fraction
    if not (0 < take_digits(cursor, &whole) <= MAX_DIGITS and take(cursor, b".")):
        return False
    cdef int decimals = take_digits(cursor, &fraction)
    if not 0 < decimals <= 8:
        return False
    value[0] = <wide>whole * 100_000_000 + <wide>(fraction * POWERS[8 - decimals])
    return value[0] <= most


cdef inline bint take_price(Cursor *cursor, wide most, int64_t *px) noexcept:
    cdef wide value = 0
    if not take_number(cursor, most, &value):
        return False
    px[0] = <int64_t>value
    return value > 0


cdef inline bint take_hex(Cursor *cursor, uint8_t *value, int size) noexcept:
    if cursor.end - cursor.at < 2 * size or not unhex(cursor.at, value, size):
        return False
    cursor.at += 2 * size
    return True


cdef inline bint take_flag(Cursor *cursor, uint32_t *flags, uint32_t flag) noexcept:
    if take(cursor, b"false"):
        return True
    flags[0] |= flag
    return take(cursor, b"true")


cdef inline bint take_side(Cursor *cursor, uint8_t *is_bid) noexcept:
    is_bid[0] = cursor.at[0] == c'B'
    if <uint8_t>(cursor.at[0] - c'A') > 1:
        return False
    cursor.at += 1
    return True


cdef inline int take_word(Cursor *cursor, Words words) except -1:
    """Up to the closing quote. Returns the word's number, or NO_WORD."""
    cdef const uint8_t *start = cursor.at
    cdef const uint8_t *at = start
    cdef uint64_t digest = 0
    while at[0] != c'"' and at[0] >= 0x20:
        digest = add_to_digest(digest, at[0])
        at += 1
    cursor.at = at
    return words.find(start, min(at - start, MAX_WORD_BYTES + 1), digest)


cdef str take_text(Cursor *cursor):
    """Up to the closing quote; None unless it is short and plain."""
    cdef const uint8_t *start = cursor.at
    while cursor.at[0] != c'"' and cursor.at[0] >= 0x20:
        cursor.at += 1
    if cursor.at - start > MAX_WORD_BYTES or not is_plain(start, cursor.at - start):
        return None
    return PyUnicode_DecodeASCII(<const char *>start, cursor.at - start, NULL)


cdef inline bint take_line_end(Cursor *cursor) noexcept:
    return take(cursor, b"\n") or take(cursor, b"\r\n")


cdef bint skip_object(Cursor *cursor) noexcept:
    """Finds where an object on this line ends, without checking it."""
    cdef const uint8_t *at = cursor.at
    cdef int depth = 0
    cdef bint in_string = False
    if at[0] != c'{':
        return False
    while at < cursor.end and at[0] != c'\n' and depth <= MAX_SKIPPED_DEPTH:
        if in_string and at[0] == c'\\' and at[1] >= 0x20:
            at += 1
        elif at[0] == c'"':
            in_string = not in_string
        elif not in_string:
            depth += (at[0] in (c'{', c'[')) - (at[0] in (c'}', c']'))
        at += 1
        if depth == 0:
            cursor.at = at
            return True
    return False
