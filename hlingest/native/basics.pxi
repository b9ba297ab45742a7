# Wide integers, growable arrays and hexadecimal text.

cdef extern from *:
    """
    typedef __int128 wide __attribute__((aligned(8)));

    #include <sys/mman.h>
    #include <unistd.h>
    /* A pool is read at random, so with small pages most reads also miss the address cache. */
    static void prefer_huge_pages(void *start, size_t size) {
    #ifdef MADV_HUGEPAGE
        size_t into_page = (uintptr_t)start % sysconf(_SC_PAGESIZE);
        madvise((char *)start - into_page, into_page + size, MADV_HUGEPAGE);
    #endif
    }
    """
    # Cython takes this for 64 bits, so it must never convert one itself: see to_wide, from_wide.
    ctypedef long long wide
    void prefer_huge_pages(void *start, size_t size)
    void prefetch "__builtin_prefetch"(const void *address)


cdef inline object from_wide(wide value):
    if value >> 63 == 0:
        return <int64_t>value
    return <object><int64_t>(value >> 64) << 64 | <object><uint64_t>value


cdef inline wide to_wide(object value) except -1:
    if value <= 0x7FFFFFFFFFFFFFFF:
        return <int64_t>value
    return <wide><int64_t>(value >> 64) << 64 | <wide><uint64_t>(value & 0xFFFFFFFFFFFFFFFF)


cdef inline object named(type kind, tuple fields):
    """A NamedTuple, without the cost of its Python-level constructor."""
    return tuple.__new__(kind, fields)


cdef inline uint32_t spread(uint64_t key) noexcept:
    """A hash for an index whose size is a power of two."""
    return (key ^ key >> 29) * 0x9E3779B97F4A7C15ULL >> 32


cdef int reserve(void **items, Py_ssize_t *room, Py_ssize_t wanted, size_t item_size) except -1:
    """Makes room for `wanted` items. Pointers into the array do not survive this."""
    if wanted <= room[0]:
        return 0
    cdef Py_ssize_t new_room = max(wanted, 2 * room[0], 16)
    cdef void *moved = realloc(items[0], new_room * item_size)
    if moved == NULL:
        raise MemoryError
    items[0], room[0] = moved, new_room
    if new_room * item_size >= 4 << 20:
        prefer_huge_pages(moved, new_room * item_size)
    return 0


cdef void *zeroed(size_t count, size_t item_size) except NULL:
    cdef void *items = calloc(count, item_size)
    if items == NULL:
        raise MemoryError
    return items


cdef inline bint unhex(const uint8_t *text, uint8_t *out, int size) noexcept:
    """Reads 2 * size lower-case digits. Without branches, so that it is vectorised."""
    cdef uint8_t bad = 0, high, low
    cdef uint8_t[32] value
    cdef int i
    for i in range(2 * size):
        bad |= (<uint8_t>(text[i] - c'0') > 9) & (<uint8_t>(text[i] - c'a') > 5)
    for i in range(size):
        high, low = text[2 * i], text[2 * i + 1]
        value[i] = ((high & 15) + 9 * (high >> 6)) << 4 | ((low & 15) + 9 * (low >> 6))
    memcpy(out, value, size)
    return not bad


cdef bint unhex_text(str text, uint8_t *out, int size) except -1:
    if len(text) != 2 + 2 * size or not text.isascii() or not text.startswith("0x"):
        return False
    cdef bytes digits = text.encode()
    return unhex(<const uint8_t *>digits + 2, out, size)


cdef inline char *write_hex(char *out, const uint8_t *value, int size) noexcept:
    cdef const char *digits = "0123456789abcdef"
    cdef int i
    out[0], out[1] = c'0', c'x'
    for i in range(size):
        out[2 + 2 * i], out[3 + 2 * i] = digits[value[i] >> 4], digits[value[i] & 15]
    return out + 2 + 2 * size


cdef str hex_text(const uint8_t *value, int size):
    cdef char[66] text
    return PyUnicode_DecodeASCII(text, write_hex(text, value, size) - text, NULL)
