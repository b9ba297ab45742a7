# Parses the single values that the schema knows, in the forms that can be proved valid. Unless it
# says otherwise, a `take_` function consumes one value with its quotes, and returns whether it was
# there.
#
# A loop over bytes needs no bounds check: `end` follows a newline or is at the zero that ends every
# `bytes` object, and either stops it.

cdef extern from *:
    """
    typedef struct {
        const uint8_t *at, *end;
        const uint8_t *blamed;  /* the key of the first field that was refused */
        int in_snapshot;        /* then a newline is white space */
        int met_space;
    } Cursor;

    /* A macro, so that each literal's length is known and its comparison is inlined. */
    #define take(cursor, literal) \\
        (usually((cursor)->end - (cursor)->at >= (Py_ssize_t)strlen(literal)) \\
         && memcmp((cursor)->at, literal, strlen(literal)) == 0 \\
         && ((cursor)->at += strlen(literal), 1))

    static ALWAYS_INLINE int take_byte(Cursor *cursor, uint8_t byte) {
        return usually(*cursor->at == byte) && (cursor->at++, 1);
    }

    static ALWAYS_INLINE void skip_space(Cursor *cursor) {
        for (uint8_t byte; rarely((byte = *cursor->at) <= ' '); cursor->at++) {
            if (!(byte == ' ' || byte == '\\t' || byte == '\\r' || (byte == '\\n' && cursor->in_snapshot)))
                return;
            cursor->met_space = 1;
        }
    }

    /* Consumes a punctuation character, and the white space on both sides of it. */
    static ALWAYS_INLINE int take_punctuation(Cursor *cursor, uint8_t symbol) {
        if (rarely(*cursor->at != symbol)) {
            skip_space(cursor);
            if (*cursor->at != symbol)
                return 0;
        }
        cursor->at++;
        skip_space(cursor);
        return 1;
    }
    """
    ctypedef struct Cursor:
        const uint8_t *at
        const uint8_t *end
        const uint8_t *blamed
        bint in_snapshot
        bint met_space
    bint take(Cursor *cursor, const char *literal)
    bint take_byte(Cursor *cursor, uint8_t byte)
    void skip_space(Cursor *cursor)
    bint take_punctuation(Cursor *cursor, uint8_t symbol)

cdef enum:
    MAX_DIGITS = 18
    MAX_TEXT_BYTES = 128  # as the schema's `Text`

cdef int64_t MAX_MILLIS = 9_000_000_000_000
cdef uint64_t[9] POWERS = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000]


cdef inline uint64_t peek_eight(const Cursor *cursor, const uint8_t *at) noexcept:
    """Returns the eight bytes at `at` as an integer, first byte lowest, zero past the end."""
    return peek_few(at, cursor.end - at) if rarely(cursor.end - at < 8) else chunk_at(at)


cdef uint64_t peek_few(const uint8_t *at, Py_ssize_t count) noexcept:
    return at[0] | peek_few(at + 1, count - 1) << 8 if count > 0 else 0


cdef inline int keep_before(uint64_t *chunk, uint64_t stop_bits) noexcept:
    """Zeroes a chunk from the first byte that has a bit in `stop_bits`. Returns the bytes kept."""
    if not stop_bits:
        return 8
    cdef int bits = low_zero_bits(stop_bits) & ~7
    chunk[0] &= (<uint64_t>1 << bits) - 1
    return bits >> 3


cdef inline int leading_digits(const Cursor *cursor, uint64_t *digits) noexcept:
    """Counts up to eight digits at the cursor, and puts their values in `digits`, one a byte.

    The bytes after them are zero. Numbers differ in length, so a loop over their digits would be
    mispredicted nearly every time.
    """
    cdef uint64_t digit_bytes = peek_eight(cursor, cursor.at) ^ 0x3030303030303030ULL
    digits[0] = digit_bytes
    return keep_before(
        digits, (digit_bytes | (digit_bytes + 0x0606060606060606ULL)) & 0xF0F0F0F0F0F0F0F0ULL
    )


cdef inline uint64_t value_of(uint64_t digit_bytes) noexcept:
    """Converts eight decimal digits, one a byte, to their number: by pairs, fours, then all."""
    digit_bytes = digit_bytes * (10 << 8 | 1) >> 8 & 0x00FF00FF00FF00FFULL
    digit_bytes = digit_bytes * (100 << 16 | 1) >> 16 & 0x0000FFFF0000FFFFULL
    return digit_bytes * (<uint64_t>10_000 << 32 | 1) >> 32


cdef inline int take_digits(Cursor *cursor, uint64_t *value) noexcept:
    """Parses a run of decimal digits into `value`, and returns how many there were.

    For more than MAX_DIGITS it returns MAX_DIGITS + 1, and the value is wrong.
    """
    cdef uint64_t digits
    cdef int count = leading_digits(cursor, &digits), total = count
    cursor.at += count
    value[0] = value_of(right_aligned(digits, count))
    while count == 8:
        count = leading_digits(cursor, &digits)
        cursor.at += count
        value[0] = value[0] * POWERS[count] + value_of(right_aligned(digits, count))
        total = min(total + count, MAX_DIGITS + 1)
    return total


cdef inline uint64_t right_aligned(uint64_t digits, int count) noexcept:
    """Pads fewer than eight digits with leading zeros. With no digits, any shift will do."""
    return digits << (-8 * count & 63)


cdef inline bint take_whole(Cursor *cursor, int64_t *value) noexcept:
    """Parses an unquoted integer with no sign and no leading zero."""
    cdef bint starts_with_zero = cursor.at[0] == c'0'
    cdef int digits = take_digits(cursor, <uint64_t *>value)
    return digits == 1 or (1 < digits <= MAX_DIGITS and not starts_with_zero)


cdef inline bint take_millis(Cursor *cursor, int64_t *value) noexcept:
    return take_whole(cursor, value) and value[0] < MAX_MILLIS


cdef inline bint take_number(Cursor *cursor, wide most, wide *value) noexcept:
    """Parses a quoted number of up to eight decimals into fixed point, if at most `most`."""
    cdef uint64_t whole, decimals = 0
    cdef int count
    if not (take_byte(cursor, c'"') and 0 < take_digits(cursor, &whole) <= MAX_DIGITS):
        return False
    if take_byte(cursor, c'.'):
        count = leading_digits(cursor, &decimals)
        cursor.at += count
        if not count:
            return False
    value[0] = <wide>whole * 100_000_000 + <wide>value_of(decimals)
    return value[0] <= most and take_byte(cursor, c'"')


cdef inline bint take_price(Cursor *cursor, wide most, int64_t *px) noexcept:
    cdef wide value = 0
    if not take_number(cursor, most, &value):
        return False
    px[0] = <int64_t>value
    return value > 0


cdef inline bint take_hex(Cursor *cursor, uint8_t *value, int size) noexcept:
    if not take(cursor, b'"0x') or cursor.end - cursor.at < 2 * size:
        return False
    if not unhex(cursor.at, value, size):
        return False
    cursor.at += 2 * size
    return take_byte(cursor, c'"')


cdef inline bint take_flag(Cursor *cursor, uint32_t *flags, uint32_t flag) noexcept:
    if take(cursor, b"false"):
        return True
    flags[0] |= flag
    return take(cursor, b"true")


cdef inline bint take_side(Cursor *cursor, uint8_t *is_bid) noexcept:
    # Without a branch on the letter, which would be guessed wrong every other time.
    if cursor.at[0] != c'"' or <uint8_t>(cursor.at[1] - c'A') > 1 or cursor.at[2] != c'"':
        return False
    is_bid[0] = cursor.at[1] - c'A'
    cursor.at += 3
    return True


cdef inline int take_word(Cursor *cursor, Words words) except -1:
    """Parses a quoted recurring string, such as a coin. Returns its word number, or NO_WORD."""
    if not take_byte(cursor, c'"'):
        return NO_WORD
    cdef const uint8_t *start = cursor.at
    cdef uint64_t[MAX_WORD_CHUNKS] chunks
    cdef uint64_t chunk, digest = 0
    cdef int count = 8, size = 0
    while count == 8 and size <= MAX_WORD_BYTES:
        chunk = peek_eight(cursor, start + size)
        count = keep_before(&chunk, zero_bytes(chunk ^ 0x2222222222222222ULL))  # a quote
        chunks[size >> 3], digest = chunk, add_to_digest(digest, chunk)
        size += count
    if size > MAX_WORD_BYTES:
        return NO_WORD
    # A text with a newline in it is no word, so the cursor never leaves its line.
    cdef int word = words.find(start, size, chunks, digest)
    cursor.at += size + 1 if word else 0
    return word


cdef inline uint64_t zero_bytes(uint64_t chunk) noexcept:
    """Finds a chunk's first zero byte: the result has a bit set there, and none below it."""
    return (chunk - 0x0101010101010101ULL) & ~chunk & 0x8080808080808080ULL


cdef inline Py_ssize_t take_plain_text(Cursor *cursor) noexcept:
    """Consumes a short quoted ASCII string without escapes. Returns its length, or -1."""
    cdef const uint8_t *start = cursor.at + 1
    cdef const uint8_t *at = start
    if cursor.at[0] != c'"':
        return -1
    while at[0] != c'"' and at[0] != c'\\' and 0x20 <= at[0] <= 0x7E:
        at += 1
    if at[0] != c'"' or at - start > MAX_TEXT_BYTES:
        return -1
    cursor.at = at + 1
    return at - start


cdef inline bint take_line_end(Cursor *cursor) noexcept:
    skip_space(cursor)
    return take_byte(cursor, c'\n')
