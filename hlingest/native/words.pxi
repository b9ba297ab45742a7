# Interns "words": coins, status names, tifs and order types. They recur all the time, so each is
# stored once and known by its number.

cdef enum:
    MAX_WORDS = 0xFFFF  # beyond this, events take the slow path
    MAX_WORD_BYTES = 64
    MAX_WORD_CHUNKS = 9  # of eight bytes, with the one that ends the word
    NO_WORD = 0  # also stands for JSON's null
    OPEN_WORD = 1
    TRIGGERED_WORD = 2
    IOC_WORD = 3
    GTC_WORD = 4
    LIMIT_WORD = 5
    STOP_WORD = 6
    TAKE_PROFIT_WORD = 7

cdef struct Word:
    uint64_t digest
    uint16_t size
    uint16_t as_coin  # whether it is a valid and wanted coin: one of the scanner's COIN_ values
    uint32_t count  # scratch space for counting


@cython.final
cdef class Words:
    """A table that stores each recurring string once, under a 16-bit number."""

    cdef list texts
    cdef dict numbers
    cdef Word *words
    cdef uint8_t *spellings  # MAX_WORD_BYTES for each
    cdef uint16_t *slots
    cdef uint32_t mask  # the index grows as needed, since a small one stays in the cache

    def __cinit__(self):
        self.texts, self.numbers = [None], {}
        self.words = <Word *>zeroed(MAX_WORDS, sizeof(Word))
        self.spellings = <uint8_t *>zeroed(MAX_WORDS, MAX_WORD_BYTES)
        self.index(1023)
        for text in (OPEN, TRIGGERED, "Ioc", "Gtc", "Limit", "Stop", "Take Profit"):
            self.of_text(text)

    def __dealloc__(self):
        free(self.words)
        free(self.spellings)
        free(self.slots)

    cdef inline int find(
        self, const uint8_t *text, uint32_t size, const uint64_t *chunks, uint64_t digest
    ) except -1:
        """Returns the number of a string, adding the string to the table if it is new.

        Returns NO_WORD unless it is plain ASCII and there is room. `chunks` holds the string eight
        bytes at a time, with the last chunk padded with zeros.
        """
        cdef uint32_t slot = spread(digest) & self.mask, number, index
        cdef uint64_t difference
        while self.slots[slot]:
            number = self.slots[slot]
            if self.words[number].digest == digest and self.words[number].size == size:
                difference = 0
                # The digests are equal, so if the full chunks are too, then so is the last one.
                for index in range(size >> 3):
                    difference |= chunks[index] ^ chunk_at(self.spelling(number) + 8 * index)
                if not difference:
                    return number
            slot = (slot + 1) & self.mask
        return self.add(text, size, digest)

    cdef inline const uint8_t *spelling(self, uint32_t number) noexcept:
        """Returns a pointer to the bytes of the word with this number."""
        return self.spellings + number * MAX_WORD_BYTES

    cdef int add(self, const uint8_t *text, uint32_t size, uint64_t digest) except -1:
        cdef uint32_t number = len(self.texts)
        if number == MAX_WORDS or size > MAX_WORD_BYTES or not is_plain(text, size):
            return NO_WORD
        if 4 * number > self.mask:
            self.index(2 * self.mask + 1)
        self.texts.append(ascii_text(text, size))
        self.numbers[self.texts[number]] = number
        self.words[number] = Word(digest, size, 0, 0)
        memcpy(self.spellings + number * MAX_WORD_BYTES, text, size)
        self.enter(number)
        return number

    cdef int index(self, uint32_t mask) except -1:
        """Rebuilds the hash index with `mask + 1` slots."""
        cdef uint16_t *slots = <uint16_t *>zeroed(mask + 1, sizeof(uint16_t))
        free(self.slots)
        self.slots, self.mask = slots, mask
        for number in range(1, len(self.texts)):
            self.enter(number)
        return 0

    cdef void enter(self, uint32_t number) noexcept:
        """Inserts a stored word into the hash index."""
        cdef uint32_t slot = spread(self.words[number].digest) & self.mask
        while self.slots[slot]:
            slot = (slot + 1) & self.mask
        self.slots[slot] = number

    cdef int of_text(self, str text) except -1:
        """Returns a Python string's word number, adding it if new, or NO_WORD if it cannot."""
        if text in self.numbers:
            return self.numbers[text]
        cdef bytes data = text.encode(errors="surrogatepass")
        cdef bytes padded = data + bytes(8)
        cdef uint64_t digest = 0
        cdef Py_ssize_t index
        for index in range(len(data) // 8 + 1):
            digest = add_to_digest(digest, chunk_at(<const uint8_t *>padded + 8 * index))
        return self.add(data, len(data), digest)


cdef inline uint64_t add_to_digest(uint64_t digest, uint64_t chunk) noexcept:
    """Mixes eight more bytes into a word's hash. A word below eight bytes is its own hash."""
    return digest * 0x9E3779B97F4A7C15ULL + chunk


cdef inline bint is_plain(const uint8_t *text, Py_ssize_t size) noexcept:
    """Returns whether a text is printable ASCII that needs no JSON escapes, and is not empty."""
    cdef Py_ssize_t i
    for i in range(size):
        if text[i] < 0x20 or text[i] > 0x7E or text[i] == c'\\' or text[i] == c'"':
            return False
    return size > 0
