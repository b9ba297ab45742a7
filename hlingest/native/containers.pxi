# A growable byte buffer, and a hash table of integers.

cdef class Buffer:
    """A growable array of bytes."""

    cdef char *data
    cdef Py_ssize_t size, room

    def __dealloc__(self):
        free(self.data)

    @cython.final
    cdef inline char *room_for(self, Py_ssize_t size) except NULL:
        """Makes room for `size` more bytes, and returns where to write. Call `end_at` after."""
        if self.size + size >= self.room:
            reserve(<void **>&self.data, &self.room, self.size + size + 1, 1)
        return self.data + self.size

    @cython.final
    cdef inline void end_at(self, char *end) noexcept:
        """Sets the buffer's end, after bytes were written where `room_for` pointed."""
        self.size = end - self.data

    @cython.final
    cdef inline void *add(self, Py_ssize_t size) except NULL:
        """Extends the buffer by `size` bytes, and returns them for the caller to fill."""
        cdef char *start = self.room_for(size)
        self.size += size
        return start

    @cython.final
    cdef inline int put(self, const void *value, Py_ssize_t size) except -1:
        if size:
            memcpy(self.add(size), value, size)
        return 0

    @cython.final
    cdef inline int put_all(self, bytes value) except -1:
        return self.put(<const char *>value, len(value))

    @cython.final
    cdef inline bytes take(self, Py_ssize_t start=0):
        """Returns the bytes from `start` on, and empties the buffer."""
        cdef Py_ssize_t size = self.size - start
        self.size = 0
        return PyBytes_FromStringAndSize(self.data + start, size) if size > 0 else b""


cdef struct MapSlot:
    int64_t key
    int64_t value  # 0 while the slot is free


@cython.final
cdef class IntegerMap:
    """A hash table from integers to nonzero integers, with linear probing."""

    cdef MapSlot *slots
    cdef uint32_t mask, count

    def __cinit__(self):
        self.mask = 63
        self.slots = <MapSlot *>zeroed(self.mask + 1, sizeof(MapSlot))

    def __dealloc__(self):
        free(self.slots)

    cdef inline int64_t get(self, int64_t key) noexcept:
        """Returns the value stored for a key, or 0 if the key is absent."""
        return self.slots[self.place_of(key)].value

    cdef inline void fetch(self, int64_t key) noexcept:
        """Prefetches a key's slot into the CPU cache."""
        prefetch(&self.slots[spread(key) & self.mask])

    cdef inline int set(self, int64_t key, int64_t value) except -1:
        if 2 * self.count > self.mask:
            self.grow()
        cdef MapSlot *slot = &self.slots[self.place_of(key)]
        self.count += not slot.value
        slot.key, slot.value = key, value
        return 0

    cdef inline int64_t pop(self, int64_t key) noexcept:
        """Removes a key and returns its value, or 0 if the key is absent."""
        cdef uint32_t hole = self.place_of(key), at = (hole + 1) & self.mask, home
        cdef int64_t value = self.slots[hole].value
        if not value:
            return 0
        # Later keys move up, or a search for them would stop at the hole.
        while self.slots[at].value:
            home = spread(self.slots[at].key)
            if (at - home) & self.mask >= (at - hole) & self.mask:
                self.slots[hole], hole = self.slots[at], at
            at = (at + 1) & self.mask
        self.slots[hole].value = 0
        self.count -= 1
        return value

    cdef inline uint32_t place_of(self, int64_t key) noexcept:
        """Returns the index of the slot that holds a key, or of the free slot where it belongs."""
        cdef uint32_t at = spread(key) & self.mask
        while self.slots[at].value and self.slots[at].key != key:
            at = (at + 1) & self.mask
        return at

    cdef int grow(self) except -1:
        cdef MapSlot *old = self.slots
        cdef uint32_t index, size = self.mask + 1
        self.slots = <MapSlot *>zeroed(4 * <size_t>size, sizeof(MapSlot))
        self.mask = 4 * size - 1
        for index in range(size):
            if old[index].value:
                self.slots[self.place_of(old[index].key)] = old[index]
        free(old)
        return 0
