# Writes numbers and words as the node formats them. Each `write_` function returns the end of what
# it wrote.

cdef enum:
    MAX_NUMBER_BYTES = 48  # with the bytes after it that may be overwritten


cdef inline char *write_text(char *out, const char *text) noexcept:
    return <char *>memcpy(out, text, strlen(text)) + strlen(text)


cdef inline uint64_t digits_of(uint64_t value) noexcept:
    """Splits a number below 10^8 into eight decimal digits, one a byte, the first in the lowest."""
    # All at once, by halves: the whole to fours, fours to pairs, pairs to digits.
    cdef uint64_t fours = value // 10_000 | value % 10_000 << 32
    cdef uint64_t high = fours * 10_486 >> 20 & 0x0000007F0000007FULL
    cdef uint64_t pairs = high | (fours - 100 * high) << 16
    high = pairs * 103 >> 10 & 0x000F000F000F000FULL
    return high | (pairs - 10 * high) << 8


cdef inline char *write_digits(char *out, uint64_t digits, int count) noexcept:
    """Writes the first `count` of eight digits as text. It may overwrite eight bytes."""
    write_chunk(out, digits | 0x3030303030303030ULL)
    return out + count


cdef inline char *write_whole(char *out, uint64_t value) noexcept:
    """Writes an unsigned integer in decimal. It may overwrite a few bytes beyond the end."""
    if value >= 100_000_000:
        return write_long_whole(out, value)
    cdef uint64_t digits = digits_of(value)
    cdef int zeros = low_zero_bits(digits | <uint64_t>1 << 56) >> 3
    return write_digits(out, digits >> 8 * zeros, 8 - zeros)


cdef char *write_long_whole(char *out, uint64_t value) noexcept:
    return write_digits(write_whole(out, value // 100_000_000), digits_of(value % 100_000_000), 8)


cdef inline char *write_number(char *out, wide value) noexcept:
    """Writes a fixed-point price or size as decimal text, as `numbers.format_number` does."""
    cdef uint64_t low = <uint64_t>value
    if value >> 63:
        low = <uint64_t>(value % 10_000_000_000_000_000)
        out = write_whole(out, <uint64_t>(value // 10_000_000_000_000_000))
        out = write_digits(out, digits_of(low // 100_000_000 % 100_000_000), 8)
    else:
        out = write_whole(out, low // 100_000_000)
    cdef uint64_t decimals = digits_of(low % 100_000_000)
    return write_digits(write_text(out, "."), decimals, 8 - (high_zero_bits(decimals | 1) >> 3))


cdef inline char *write_word(char *out, Words words, int number) noexcept:
    cdef int size = words.words[number].size
    return <char *>memcpy(out, words.spellings + number * MAX_WORD_BYTES, size) + size
