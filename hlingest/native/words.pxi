# Coins, status names, tifs and order types recur all the time, so each is kept once, by number.

cdef enum:
    MAX_WORDS = 0xFFFF  # beyond this, events take the slow path
    WORD_SLOTS = 1 << 17
    MAX_WORD_BYTES = 64
    NO_WORD = 0  # also stands for JSON's null
    OPEN_WORD = 1
    TRIGGERED_WORD = 2

cdef struct Word:
    uint32_t size
    uint32_t as_coin  # the scanner's verdict
    uint32_t count  # scratch space for counting
    uint8_t[MAX_WORD_BYTES] text


@cython.final
cdef class Words:
    cdef list texts
    cdef dict numbers
    cdef Word *words
    cdef uint16_t *slots

    def __cinit__(self):
        self.texts, self.numbers = [None], {}
        self.words = <Word *>zeroed(MAX_WORDS, sizeof(Word))
        self.slots = <uint16_t *>zeroed(WORD_SLOTS, sizeof(uint16_t))
        self.of_text(OPEN)
        self.of_text(TRIGGERED)

    def __dealloc__(self):
        free(self.words)
        free(self.slots)

    cdef inline int find(self, const uint8_t *text, uint32_t size, uint32_t digest) except -1:
        """The word's number; NO_WORD unless it is short, plain ASCII and there is room."""
        cdef uint32_t slot = (digest * 2654435761u) >> 15
        cdef Word *word
        while self.slots[slot]:
            word = &self.words[self.slots[slot]]
            if word.size == size and memcmp(word.text, text, size) == 0:
                return self.slots[slot]
            slot = (slot + 1) % WORD_SLOTS
        return self.add(text, size, slot)

    cdef int add(self, const uint8_t *text, uint32_t size, uint32_t slot) except -1:
        cdef int number = len(self.texts)
        if number == MAX_WORDS or size > MAX_WORD_BYTES or not is_plain(text, size):
            return NO_WORD
        self.texts.append(PyUnicode_DecodeASCII(<const char *>text, size, NULL))
        self.numbers[self.texts[number]] = number
        self.words[number].size = size
        memcpy(self.words[number].text, text, size)
        self.slots[slot] = number
        return number

    cdef int of_text(self, str text) except -1:
        if text in self.numbers:
            return self.numbers[text]
        cdef bytes data = text.encode(errors="surrogatepass")
        cdef uint32_t digest = 0
        cdef uint8_t byte
        for byte in data:
            digest = add_to_digest(digest, byte)
        return self.find(data, len(data), digest)


cdef inline uint32_t add_to_digest(uint32_t digest, uint8_t byte) noexcept:
    return digest * 33u + byte


cdef inline bint is_plain(const uint8_t *text, Py_ssize_t size) noexcept:
    """Not empty, and spelled the same inside a JSON string as outside."""
    cdef Py_ssize_t i
    for i in range(size):
        if text[i] < 0x20 or text[i] > 0x7E or text[i] == c'\\' or text[i] == c'"':
            return False
    return size > 0
