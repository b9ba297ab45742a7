# Implements `book.stop_table.StopTable`, which documents the methods.
# A coin's stops are stored like its asks, with the trigger price as the price of their level.

@cython.final
cdef class StopTable(Store):
    """The compiled table of the trigger orders that have not fired."""

    def __contains__(self, oid):
        return isinstance(oid, int) and 0 <= oid <= INT64_MAX and self.find_stop(oid) != 0

    def coins(self):
        cdef Py_ssize_t book
        return [self.names[book] for book in range(self.book_count) if self.books[book].shown]

    def get(self, oid):
        return self.order_at(self.find_stop(oid)) if 0 <= oid <= INT64_MAX else None

    def load(self, Statuses entries not None):
        cdef Py_ssize_t index
        cdef set coins = set()
        for index in range(entries.size):
            if entries.record(index).entry.flags & IS_TRIGGER:
                self.remove(self.find_stop(entries.record(index).entry.oid))
                self.add_from(entries, index)
                coins.add(entries.coin_at(index))
        return coins

    def apply(self, Statuses statuses not None):
        cdef StatusRecord *status
        cdef Py_ssize_t index
        cdef uint32_t slot
        cdef list changes = []
        for index in range(statuses.size):
            if index + 4 * LOOK_AHEAD < statuses.size:
                prefetch(self.bucket(statuses.record(index + 4 * LOOK_AHEAD).entry.oid))
                slot = self.bucket(statuses.record(index + 2 * LOOK_AHEAD).entry.oid)[0]
                if slot:
                    prefetch(&self.slots[slot].entry.oid)
                    prefetch(&self.slots[slot].chained)
            status = statuses.record(index)
            if status.entry.oid <= self.highest_oid and (slot := self.find_stop(status.entry.oid)):
                change = (False, self.order_at(slot), statuses.name_at(index))
                changes.append(named(StopChange, change))
                self.remove(slot)
            if status.name == OPEN_WORD and status.entry.flags & IS_TRIGGER:
                slot = self.add_from(statuses, index)
                changes.append(named(StopChange, (True, self.order_at(slot), OPEN)))
        return changes

    def set_children(self, int64_t oid, bytes children not None):
        self.set_children_at(self.find_stop(oid), children)

    def of_coin(self, str coin, low_px=0, high_px=None):
        cdef Side side = self.side(self.book(coin), False)
        cdef Orders stops = Orders(self.words, self.names)
        cdef Py_ssize_t first = 0
        if high_px is not None and high_px < INT64_MAX:
            first = search_side(&side, -max(high_px, -1))
        if low_px > 0:
            side.size = search_side(&side, 1 - min(low_px, INT64_MAX))
        if first < side.size:
            side.rungs, side.size = side.rungs + first, side.size - first
            self.copy_side(side, stops)
        if low_px < INT64_MAX and (high_px is None or high_px < INT64_MAX):
            return stops
        # All prices beyond 63 bits share one level.
        high_px = float("inf") if high_px is None else high_px
        return [stop for stop in stops if low_px <= stop.trigger_px <= high_px]

    def of_user(self, str user):
        return self.owned_by(user, True)

    cdef inline uint32_t find_stop(self, int64_t oid) noexcept:
        cdef uint32_t slot = self.bucket(oid)[0]
        while slot and self.slots[slot].entry.oid != oid:
            slot = self.slots[slot].chained
        return slot

    cdef uint32_t add_from(self, Statuses statuses, Py_ssize_t index) except 0:
        """Stores a status's trigger order, sorted by trigger price and oid. Returns its slot."""
        cdef StatusRecord *status = statuses.record(index)
        cdef Entry entry = status.entry
        if status.head.is_whole:
            extra = pack_order(self.words, statuses.whole[index].order, &entry)
        else:
            extra = statuses.extra_of(status)
        coin = statuses.coin_at(index)
        cdef Py_ssize_t book = self.book(coin)
        entry.coin = book = self.add_book(coin) if book == NO_BOOK else book
        cdef wide px = trigger_px_in(borrowed(extra))
        cdef uint32_t level = self.level_at(book, False, INT64_MAX if px >> 63 else <int64_t>px)
        cdef uint32_t anchor = 0, earlier = self.level_pool[level].last
        while earlier and self.belongs_after(earlier, px, entry.oid):
            anchor, earlier = earlier, self.slots[earlier].earlier
        cdef uint32_t slot = self.link(&entry, borrowed(extra), level, anchor)
        self.books[book].shown += 1
        self.shown += 1
        return slot

    cdef inline bint belongs_after(self, uint32_t slot, wide px, int64_t oid) except -1:
        """Returns whether the stop in `slot` sorts after a trigger price and oid of its level."""
        cdef wide its_px = px if px < INT64_MAX else trigger_px_in(self.slots[slot].extra)
        return its_px > px or (its_px == px and self.slots[slot].entry.oid > oid)

    cdef inline void remove(self, uint32_t slot) noexcept:
        if slot:
            self.books[self.slots[slot].entry.coin].shown -= 1
            self.shown -= 1
            self.unlink(slot, False)


cdef inline wide trigger_px_in(PyObject *extra) except -1:
    cdef const Details *details = details_in(extra)
    return to_wide((<object>extra).trigger_px) if details == NULL else details.trigger_px
