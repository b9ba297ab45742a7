# The storage of orders: one pool of slots for all books, a queue for each level and an index by
# oid. Orders and levels are known by their index in a pool, and 0 stands for none. An order is
# "shown" if its size is not zero.

cdef enum:
    NO_BOOK = -1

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
    """Hashes an address to one nonzero byte, by which a user's orders are found quickly."""
    return (address[9] ^ address[19]) or 1


cdef class Store:
    """The storage of orders by coin, price and oid that `Table` and `StopTable` share."""

    cdef readonly Words words
    cdef list names  # of the books, by index
    cdef dict book_of_name
    cdef Book *books
    cdef Slot *slots
    cdef uint8_t *user_tags  # one a slot, to find a user's orders without reading the whole pool
    cdef Py_ssize_t tag_room
    cdef Level *level_pool
    cdef uint32_t *buckets
    cdef Py_ssize_t book_count, book_room, slot_count, slot_room, level_count, level_room, shown
    cdef uint32_t free_slot, free_level, bucket_mask
    cdef int64_t highest_oid  # the highest ever stored; it spares a rejected order its look-up
    cdef list touched  # the indexes of the books that have changed since `take_touched`
    cdef Changes changes

    def __cinit__(self, Words words not None, *ignored):
        self.words, self.names, self.book_of_name, self.touched = words, [], {}, []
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

    def __len__(self):
        return self.shown

    def count(self, str coin):
        cdef Py_ssize_t book = self.book(coin)
        return 0 if book == NO_BOOK else self.books[book].shown

    @cython.final
    cdef inline Py_ssize_t book(self, str coin) except -2:
        return self.book_of_name.get(coin, NO_BOOK)

    @cython.final
    cdef Py_ssize_t add_book(self, str coin) except -1:
        reserve(<void **>&self.books, &self.book_room, self.book_count + 1, sizeof(Book))
        memset(&self.books[self.book_count], 0, sizeof(Book))
        self.book_of_name[coin] = self.book_count
        self.names.append(coin)
        self.book_count += 1
        return self.book_count - 1

    @cython.final
    cdef inline Side side(self, Py_ssize_t book, bint is_bid) noexcept:
        return Side(NULL, NULL, 0, 0) if book == NO_BOOK else self.books[book].sides[is_bid]

    @cython.final
    cdef object order_at(self, uint32_t index):
        if not index:
            return None
        cdef Slot *slot = &self.slots[index]
        return unpack_order(self.words, &slot.entry, self.names[slot.entry.coin], slot.extra)

    @cython.final
    cdef int set_children_at(self, uint32_t index, bytes children) except -1:
        cdef Entry entry
        if index:
            extra = pack_order(self.words, self.order_at(index)._replace(children=children), &entry)
            entry.coin = self.slots[index].entry.coin
            Py_XINCREF(borrowed(extra))
            Py_XDECREF(self.slots[index].extra)
            self.slots[index].entry, self.slots[index].extra = entry, borrowed(extra)
        return 0

    @cython.final
    cdef int copy_side(self, Side side, Orders orders) except -1:
        """Appends copies of a side's orders: the best price first, in queue order."""
        cdef uint32_t slot
        while side.size:
            side.size -= 1
            prefetch(&self.level_pool[side.rungs[max(side.size - 16, 0)].level])
            self.fetch_slot(self.level_pool[side.rungs[max(side.size - 8, 0)].level].first)
            slot = self.level_pool[side.rungs[max(side.size - 3, 0)].level].first
            prefetch(self.slots[slot].extra)
            slot = self.level_pool[side.rungs[side.size].level].first
            while slot:
                orders.append(&self.slots[slot].entry, self.slots[slot].extra)
                slot = self.slots[slot].later
        return 0

    @cython.final
    cdef Orders owned_by(self, str user, bint with_empty):
        """Returns copies of a user's orders. The address must be in lower case.

        Orders of size zero are included only with `with_empty`.
        """
        cdef uint8_t[20] address
        cdef bint is_address = unhex_text(user, address, 20)
        cdef Py_ssize_t index = 0
        cdef Slot *slot
        cdef Orders found = Orders(self.words, self.names)
        while is_address and (index := self.next_tagged(user_tag(address), index)):
            slot = &self.slots[index]
            if slot.level and (with_empty or slot.entry.sz):
                if memcmp(slot.entry.user, address, 20) == 0:
                    found.append(&slot.entry, slot.extra)
        while (index := self.next_tagged(0, index)):
            slot = &self.slots[index]
            if slot.level and (with_empty or slot.entry.sz) and (slot.extra != NULL or not user):
                if self.order_at(index).user.lower() == user:
                    found.append(&slot.entry, slot.extra)
        return found

    @cython.final
    cdef inline Py_ssize_t next_tagged(self, uint8_t tag, Py_ssize_t after) noexcept:
        """Returns the first slot beyond `after` that has this user tag, or 0."""
        cdef Py_ssize_t left = self.slot_count - after - 1
        cdef void *found = memchr(self.user_tags + after + 1, tag, left) if left > 0 else NULL
        return 0 if found == NULL else <uint8_t *>found - self.user_tags

    @cython.final
    cdef inline void fetch_slot(self, uint32_t slot) noexcept:
        if slot:
            prefetch(&self.slots[slot].entry)
            prefetch(&self.slots[slot].entry.cloid)
            prefetch(&self.slots[slot].chained)

    @cython.final
    cdef inline uint32_t *bucket(self, int64_t oid) noexcept:
        """Returns the head of the hash chain that an oid belongs to."""
        # Recent oids are close together, and so stay close together in the cache.
        return &self.buckets[(oid ^ oid >> 21 ^ oid >> 42) & self.bucket_mask]

    @cython.final
    cdef inline uint32_t find(self, Py_ssize_t book, int64_t oid) noexcept:
        """Returns the slot of a book's order with this oid, or 0."""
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
        """Returns the first slot from this one on in its queue whose size is not zero, or 0."""
        while slot and not self.slots[slot].entry.sz:
            slot = self.slots[slot].later
        return slot

    @cython.final
    cdef inline uint32_t link(
        self, const Entry *entry, PyObject *extra, uint32_t level_index, uint32_t anchor
    ) except 0:
        """Stores an order in a level's queue and in the oid index, and returns its slot.

        It goes ahead of the order in slot `anchor`, or at the back if that is 0.
        """
        cdef uint32_t index = self.new_slot()
        cdef Slot *slot = &self.slots[index]
        cdef Level *level = &self.level_pool[level_index]
        slot.entry, slot.level, slot.later = entry[0], level_index, anchor
        slot.earlier = self.slots[anchor].earlier if anchor else level.last
        self.link_from(level, slot.earlier)[0] = self.link_back_from(level, anchor)[0] = index
        self.user_tags[index] = user_tag(entry.user) if entry.flags & HAS_USER else 0
        self.highest_oid = max(self.highest_oid, entry.oid)
        slot.chained = self.bucket(entry.oid)[0]
        self.bucket(entry.oid)[0] = index
        Py_XINCREF(extra)
        slot.extra = extra
        return index

    @cython.final
    cdef bint insert(self, const Entry *entry, extra, uint32_t anchor) except -1:
        """Adds a resting order to its book, and returns whether it went ahead of `anchor`.

        It goes to the back of the queue unless the slot `anchor` holds an order of the same level.
        """
        cdef uint32_t level = self.level_at(entry.coin, entry.flags & IS_BID, entry.px)
        if anchor and self.slots[anchor].level != level:
            anchor = 0
        cdef uint32_t index = self.link(entry, borrowed(extra), level, anchor)
        if entry.sz:
            self.note(&self.slots[index], PLACE_CHANGE, entry.sz, 1)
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
        self.unlink(index, self.slots[index].entry.flags & IS_BID)
        return 0

    @cython.final
    cdef inline void unlink(self, uint32_t index, bint is_bid) noexcept:
        """Takes an order out of its queue and the oid index. Frees its slot and an empty level."""
        cdef Slot *slot = &self.slots[index]
        cdef Level *level = &self.level_pool[slot.level]
        cdef uint32_t *link = self.bucket(slot.entry.oid)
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

    @cython.final
    cdef inline uint32_t *link_from(self, Level *level, uint32_t slot) noexcept:
        return &self.slots[slot].later if slot else &level.first

    @cython.final
    cdef inline uint32_t *link_back_from(self, Level *level, uint32_t slot) noexcept:
        return &self.slots[slot].earlier if slot else &level.last

    @cython.final
    cdef inline int note(self, const Slot *slot, int kind, wide more_sz, int more_shown) except -1:
        """Updates the totals for a visible change, and records it if the book is watched."""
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
        """Returns the index of a book's level at a price, creating the level if there is none."""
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
        """Doubles the oid index. Call it only while no slot is free, since it links every slot."""
        cdef uint32_t *buckets = <uint32_t *>zeroed(2 * <size_t>self.bucket_mask + 2, sizeof(uint32_t))
        cdef Py_ssize_t slot
        free(self.buckets)
        self.buckets, self.bucket_mask = buckets, 2 * self.bucket_mask + 1
        for slot in range(1, self.slot_count):
            self.slots[slot].chained = self.bucket(self.slots[slot].entry.oid)[0]
            self.bucket(self.slots[slot].entry.oid)[0] = slot
        return 0
