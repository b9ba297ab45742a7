# Where the orders live: one pool for all books, a queue for each level and an index by oid.
# Orders and levels are known by their index in a pool, and 0 stands for none.

cdef struct Slot:
    Entry entry
    PyObject *extra
    uint32_t earlier, later  # in the queue
    uint32_t level  # 0 while the slot is free
    uint32_t chained  # the next slot in this bucket of the index, or the next free one

cdef struct Level:
    wide sz
    int64_t px
    uint32_t first, last  # `first` also links the free levels
    uint32_t shown

cdef struct Book:
    Side[2] sides  # indexed by is_bid
    uint32_t shown
    bint watched
    bint touched


cdef inline uint8_t user_tag(const uint8_t *address) noexcept:
    return (address[9] ^ address[19]) or 1


cdef class Store:
    cdef Words words
    cdef list names  # of the books, by index
    cdef Book *books
    cdef Slot *slots
    cdef uint8_t *user_tags  # for each slot; one user's are found without touching the pool
    cdef Py_ssize_t tag_room
    cdef Level *level_pool
    cdef uint32_t *buckets
    cdef Py_ssize_t book_count, book_room, slot_count, slot_room, level_count, level_room, shown
    cdef uint32_t free_slot, free_level, bucket_mask
    cdef int64_t highest_oid  # ever held; it spares a rejected order its look-up
    cdef list touched  # indexes of books
    cdef Changes changes

    def __cinit__(self, Words words not None, *ignored):
        self.words, self.names, self.touched = words, [], []
        self.changes = Changes(words, self.names)
        self.slot_count = self.level_count = 1
        self.bucket_mask = 1023
        self.buckets = <uint32_t *>zeroed(self.bucket_mask + 1, sizeof(uint32_t))

    def __dealloc__(self):
        cdef Py_ssize_t index
        for index in range(1, self.slot_count):
            Py_XDECREF(self.slots[index].extra)
        for index in range(self.book_count):
            free(self.books[index].sides[0].memory)
            free(self.books[index].sides[1].memory)
        free(self.books)
        free(self.slots)
        free(self.user_tags)
        free(self.level_pool)
        free(self.buckets)

    @cython.final
    cdef inline uint32_t *bucket(self, int64_t oid) noexcept:
        # Recent oids are close together, and so stay close together in the cache.
        return &self.buckets[(oid ^ oid >> 21 ^ oid >> 42) & self.bucket_mask]

    @cython.final
    cdef inline uint32_t find(self, Py_ssize_t book, int64_t oid) noexcept:
        cdef uint32_t slot = self.bucket(oid)[0]
        while slot and (self.slots[slot].entry.oid != oid or self.slots[slot].entry.coin != book):
            slot = self.slots[slot].chained
        return slot

    @cython.final
    cdef inline Level *best(self, Py_ssize_t book, bint is_bid) noexcept:
        cdef Side *side = &self.books[book].sides[is_bid]
        cdef Py_ssize_t index
        for index in range(side.size - 1, -1, -1):
            if self.level_pool[side.rungs[index].level].shown:
                return &self.level_pool[side.rungs[index].level]
        return NULL

    @cython.final
    cdef inline bint would_cross(self, Py_ssize_t book, bint is_bid, int64_t px) noexcept:
        cdef Level *opposite = self.best(book, not is_bid)
        return opposite != NULL and rank_of(is_bid, px) >= rank_of(is_bid, opposite.px)

    @cython.final
    cdef inline uint32_t first_shown(self, uint32_t slot) noexcept:
        while slot and not self.slots[slot].entry.sz:
            slot = self.slots[slot].later
        return slot

    @cython.final
    cdef bint insert(self, const Entry *entry, extra, uint32_t anchor) except -1:
        """Ahead of the anchor if that is at the same level, or else at the back. Says which."""
        cdef uint32_t index = self.new_slot()
        cdef uint32_t level_index = self.level_at(entry.coin, entry.flags & IS_BID, entry.px)
        cdef Slot *slot = &self.slots[index]
        cdef Level *level = &self.level_pool[level_index]
        if anchor and self.slots[anchor].level != level_index:
            anchor = 0
        slot.entry, slot.level, slot.later = entry[0], level_index, anchor
        slot.earlier = self.slots[anchor].earlier if anchor else level.last
        self.link_from(level, slot.earlier)[0] = self.link_back_from(level, anchor)[0] = index
        self.user_tags[index] = user_tag(entry.user) if entry.flags & HAS_USER else 0
        self.highest_oid = max(self.highest_oid, entry.oid)
        slot.chained = self.bucket(entry.oid)[0]
        self.bucket(entry.oid)[0] = index
        if extra is not None:
            Py_INCREF(extra)
            slot.extra = <PyObject *>extra
        if entry.sz:
            self.note(slot, PLACE_CHANGE, entry.sz, 1)
        return anchor != 0

    @cython.final
    cdef int set_size(self, uint32_t index, wide sz) except -1:
        cdef Slot *slot = &self.slots[index]
        cdef wide old = slot.entry.sz
        if old and not sz:
            self.note(slot, REMOVE_CHANGE, -old, -1)
        slot.entry.sz = sz
        if sz and sz != old:
            self.note(slot, RESIZE_CHANGE if old else PLACE_CHANGE, sz - old, not old)
        return 0

    @cython.final
    cdef int delete(self, uint32_t index) except -1:
        self.set_size(index, 0)
        cdef Slot *slot = &self.slots[index]
        cdef Level *level = &self.level_pool[slot.level]
        cdef uint32_t *link = self.bucket(slot.entry.oid)
        cdef bint is_bid = slot.entry.flags & IS_BID
        cdef Side *side = &self.books[slot.entry.coin].sides[is_bid]
        self.link_from(level, slot.earlier)[0] = slot.later
        self.link_back_from(level, slot.later)[0] = slot.earlier
        if not level.first:
            delete_rung(side, search_side(side, rank_of(is_bid, level.px)))
            level.first, self.free_level = self.free_level, slot.level
        while link[0] != index:
            link = &self.slots[link[0]].chained
        link[0] = slot.chained
        Py_XDECREF(slot.extra)
        slot.extra, slot.level, slot.chained = NULL, 0, self.free_slot
        self.free_slot = index
        return 0

    @cython.final
    cdef inline uint32_t *link_from(self, Level *level, uint32_t slot) noexcept:
        return &self.slots[slot].later if slot else &level.first

    @cython.final
    cdef inline uint32_t *link_back_from(self, Level *level, uint32_t slot) noexcept:
        return &self.slots[slot].earlier if slot else &level.last

    @cython.final
    cdef inline int note(self, const Slot *slot, int kind, wide more_sz, int more_shown) except -1:
        """Accounts for a visible change."""
        cdef Book *book = &self.books[slot.entry.coin]
        cdef uint32_t behind
        cdef int64_t before_oid
        self.level_pool[slot.level].sz += more_sz
        self.level_pool[slot.level].shown += more_shown
        book.shown += more_shown
        self.shown += more_shown
        if not book.touched:
            book.touched = True
            self.touched.append(slot.entry.coin)
        if book.watched:
            behind = self.first_shown(slot.later) if kind == PLACE_CHANGE else 0
            before_oid = self.slots[behind].entry.oid if behind else NO_OID
            self.changes.add(ChangeRecord(kind, before_oid), &slot.entry, slot.extra)
        return 0

    @cython.final
    cdef inline uint32_t level_at(self, Py_ssize_t book, bint is_bid, int64_t px) except 0:
        cdef Side *side = &self.books[book].sides[is_bid]
        cdef int64_t rank = rank_of(is_bid, px)
        cdef Py_ssize_t place = search_side(side, rank)
        if place < side.size and side.rungs[place].rank == rank:
            return side.rungs[place].level
        cdef uint32_t level = self.free_level
        if level:
            self.free_level = self.level_pool[level].first
        else:
            reserve(<void **>&self.level_pool, &self.level_room, self.level_count + 1, sizeof(Level))
            level = self.level_count
            self.level_count += 1
        self.level_pool[level] = Level(0, px, 0, 0, 0)
        insert_rung(side, place, Rung(rank, level))
        return level

    @cython.final
    cdef inline uint32_t new_slot(self) except 0:
        cdef uint32_t slot = self.free_slot
        if slot:
            self.free_slot = self.slots[slot].chained
            return slot
        if self.slot_count > self.bucket_mask // 2:
            self.grow_index()
        reserve(<void **>&self.slots, &self.slot_room, self.slot_count + 1, sizeof(Slot))
        reserve(<void **>&self.user_tags, &self.tag_room, self.slot_count + 1, 1)
        slot = self.slot_count
        self.slots[slot].extra, self.slots[slot].level = NULL, 0
        self.slot_count += 1
        return slot

    @cython.final
    cdef int grow_index(self) except -1:
        """Called only while no slot is free."""
        cdef uint32_t *buckets = <uint32_t *>zeroed(2 * <size_t>self.bucket_mask + 2, sizeof(uint32_t))
        cdef Py_ssize_t slot
        free(self.buckets)
        self.buckets, self.bucket_mask = buckets, 2 * self.bucket_mask + 1
        for slot in range(1, self.slot_count):
            self.slots[slot].chained = self.bucket(self.slots[slot].entry.oid)[0]
            self.bucket(self.slots[slot].entry.oid)[0] = slot
        return 0
