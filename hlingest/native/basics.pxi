# Low-level helpers: 128-bit ("wide") integers, growable arrays and hexadecimal text.

cdef extern from *:
    """
    typedef __int128 wide __attribute__((aligned(8)));

    /* Within the compiler's own inlining limits, the scanner would make a call for each comma. */
    #ifdef __OPTIMIZE__
    #define ALWAYS_INLINE inline __attribute__((always_inline))
    #else
    #define ALWAYS_INLINE inline
    #endif
    #undef CYTHON_INLINE
    #define CYTHON_INLINE ALWAYS_INLINE
    #define usually(condition) __builtin_expect(!!(condition), 1)
    #define rarely(condition) __builtin_expect(!!(condition), 0)

    /* A chunk is eight bytes of text as one integer, with the first byte in the lowest. */
    #define IS_LITTLE_ENDIAN (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__)

    static ALWAYS_INLINE uint64_t chunk_at(const void *text) {
        uint64_t chunk;
        memcpy(&chunk, text, 8);
        return IS_LITTLE_ENDIAN ? chunk : __builtin_bswap64(chunk);
    }

    static ALWAYS_INLINE void write_chunk(void *out, uint64_t chunk) {
        chunk = IS_LITTLE_ENDIAN ? chunk : __builtin_bswap64(chunk);
        memcpy(out, &chunk, 8);
    }

    typedef uint8_t Bytes16 __attribute__((vector_size(16)));
    typedef uint16_t Pairs8 __attribute__((vector_size(16)));
    typedef uint8_t Bytes8 __attribute__((vector_size(8)));

    /* Decodes 2 * size lower-case hexadecimal digits, and returns whether all were valid.
       It takes sixteen at a time, and the last step may overlap the one before. */
    static ALWAYS_INLINE int unhex(const uint8_t *text, uint8_t *out, int size) {
        Bytes16 bad = {0};
        for (int done = 0; done < size; done += 8) {
            int at = done + 8 <= size ? done : size - 8;
            Bytes16 digits;
            memcpy(&digits, text + 2 * at, 16);
            Bytes16 is_letter = (Bytes16)(digits - 'a' < 6);
            bad |= ~(is_letter | (Bytes16)(digits - '0' < 10));
            Pairs8 pairs = (Pairs8)((digits & 15) + (is_letter & 9));
            pairs = IS_LITTLE_ENDIAN ? pairs << 4 | pairs >> 8 : pairs >> 4 | pairs;
            Bytes8 values = __builtin_convertvector(pairs, Bytes8);
            memcpy(out + at, &values, 8);
        }
        uint64_t halves[2];
        memcpy(halves, &bad, 16);
        return !(halves[0] | halves[1]);
    }

    #include <sys/mman.h>
    #include <unistd.h>
    /* A pool is read at random, so with small pages most reads also miss the TLB. */
    static void prefer_huge_pages(void *start, size_t size) {
    #ifdef MADV_HUGEPAGE
        size_t into_page = (uintptr_t)start % sysconf(_SC_PAGESIZE);
        madvise((char *)start - into_page, into_page + size, MADV_HUGEPAGE);
    #endif
    }
    """
    # Cython believes that `wide` has 64 bits, so it must never convert one to or from a Python
    # integer itself. Use `to_wide` and `from_wide`.
    ctypedef long long wide
    bint unhex(const uint8_t *text, uint8_t *out, int size)
    uint64_t chunk_at(const void *text)
    void write_chunk(void *out, uint64_t chunk)
    bint usually(bint condition)
    bint rarely(bint condition)
    void prefer_huge_pages(void *start, size_t size)
    void prefetch "__builtin_prefetch"(const void *address)
    int low_zero_bits "__builtin_ctzll"(uint64_t value)
    int high_zero_bits "__builtin_clzll"(uint64_t value)


cdef inline object from_wide(wide value):
    """Converts a 128-bit C integer to a Python integer."""
    if value >> 63 == 0:
        return <int64_t>value
    return <object><int64_t>(value >> 64) << 64 | <object><uint64_t>value


cdef inline wide to_wide(object value) except -1:
    """Converts a Python integer that is not negative to a 128-bit C integer."""
    if value <= 0x7FFFFFFFFFFFFFFF:
        return <int64_t>value
    return <wide><int64_t>(value >> 64) << 64 | <wide><uint64_t>(value & 0xFFFFFFFFFFFFFFFF)


cdef inline object named(type kind, tuple fields):
    """Builds a NamedTuple of type `kind`, without the cost of its Python-level constructor."""
    return tuple.__new__(kind, fields)


cdef inline uint32_t spread(uint64_t key) noexcept:
    """Hashes an integer key, for a hash table whose size is a power of two."""
    return (key ^ key >> 29) * 0x9E3779B97F4A7C15ULL >> 32


cdef inline int reserve(
    void **items, Py_ssize_t *room, Py_ssize_t wanted, size_t item_size
) except -1:
    """Grows an array, if need be, to hold `wanted` items. This invalidates pointers into it."""
    return 0 if wanted <= room[0] else grow_array(items, room, wanted, item_size)


cdef int grow_array(void **items, Py_ssize_t *room, Py_ssize_t wanted, size_t item_size) except -1:
    cdef Py_ssize_t new_room = max(wanted, 2 * room[0], 16)
    cdef void *moved = realloc(items[0], new_room * item_size)
    if moved == NULL:
        raise MemoryError
    items[0], room[0] = moved, new_room
    if new_room * item_size >= 4 << 20:
        prefer_huge_pages(moved, new_room * item_size)
    return 0


cdef void *zeroed(size_t count, size_t item_size) except NULL:
    """Allocates an array filled with zeros, or raises MemoryError."""
    cdef void *items = calloc(count, item_size)
    if items == NULL:
        raise MemoryError
    return items


cdef bint unhex_text(str text, uint8_t *out, int size) except -1:
    """Decodes "0x" and lower-case hex digits into `size` bytes. Returns False for other text."""
    if len(text) != 2 + 2 * size or not text.isascii() or not text.startswith("0x"):
        return False
    cdef bytes digits = text.encode()
    return unhex(<const uint8_t *>digits + 2, out, size)


cdef inline char *write_hex(char *out, const uint8_t *value, int size) noexcept:
    """Writes bytes as "0x" and lower-case hex digits, and returns the end of the text."""
    cdef const char *digits = "0123456789abcdef"
    cdef int i
    out[0], out[1] = c'0', c'x'
    for i in range(size):
        out[2 + 2 * i], out[3 + 2 * i] = digits[value[i] >> 4], digits[value[i] & 15]
    return out + 2 + 2 * size


cdef inline str ascii_text(const void *text, Py_ssize_t size):
    return PyUnicode_DecodeASCII(<const char *>text, size, NULL)


cdef str hex_text(const uint8_t *value, int size):
    cdef char[66] text
    return ascii_text(text, write_hex(text, value, size) - text)
