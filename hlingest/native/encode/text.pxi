# Writes numbers and words as the node spells them.

cdef enum:
    MAX_NUMBER_BYTES = 48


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
