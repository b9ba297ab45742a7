# The compiled implementation of `book.table.OrderTable`, which documents the public methods.

cdef enum:
    LOOK_AHEAD = 6  # how many events lie between two stages of prefetching


@cython.final
cdef class Table(Store):
    """The compiled order table, which holds every coin's resting orders."""

    cdef Py_ssize_t max_markets
    cdef int32_t *book_of_word  # an index plus one; 0 until it is looked up
    cdef object watched

    def __cinit__(self, words, max_markets):
        self.max_markets, self.watched = max_markets, frozenset()
        self.book_of_word = <int32_t *>zeroed(MAX_WORDS, sizeof(int32_t))

    def __dealloc__(self):
        free(self.book_of_word)

    def coins(self):
        return list(self.names)

    cpdef bint open(self, str coin) except -1:
        cdef Py_ssize_t book
        if coin not in self.book_of_name:
            if self.book_count >= self.max_markets:
                return False
            book = self.add_book(coin)
            self.books[book].watched = self.watched is None or coin in self.watched
        return True

    def add(self, order, before_oid=None):
        cdef Entry entry
        cdef uint32_t anchor = 0
        if not self.open(order.coin):
            return Fault.TOO_MANY_MARKETS
        extra = pack_order(self.words, order, &entry)
        entry.coin = self.book(order.coin)
        fault = Fault.DOUBLED if self.remove(order.coin, entry.oid) else Fault.NONE
        if before_oid is not None:
            anchor = self.find(entry.coin, before_oid)
        if not self.insert(&entry, extra, anchor) and before_oid is not None:
            return fault or Fault.MISSING_ANCHOR
        return fault

    def resize(self, str coin, int64_t oid, sz):
        cdef uint32_t slot = self.find(self.book(coin), oid)
        if slot:
            self.set_size(slot, to_wide(sz))
        return slot != 0

    def set_children(self, str coin, int64_t oid, bytes children not None):
        self.set_children_at(self.find(self.book(coin), oid), children)

    cpdef bint remove(self, str coin, int64_t oid) except -1:
        cdef uint32_t slot = self.find(self.book(coin), oid)
        if slot:
            self.delete(slot)
        return slot != 0

    def apply(self, Diffs diffs not None, Statuses statuses not None, time_ns):
        cdef StatusIndex placings = StatusIndex(statuses, True)
        cdef Py_ssize_t index
        faults = []
        for index in range(diffs.size):
            if index + 3 * LOOK_AHEAD < diffs.size:
                self.fetch_ahead(diffs.record(index))
            if not self.apply_usual(diffs.record(index), placings):
                faults += apply_diffs(self, (diffs.at(index),), placings, time_ns)
        return faults

    def unusual(self, Statuses statuses not None, Diffs diffs not None):
        cdef OrderHistories block = OrderHistories(statuses, diffs)
        cdef OrderHistory *history
        cdef Py_ssize_t index, book
        for index in range(block.count):
            history = &block.histories[index]
            if history.placing != NULL or history.new != NULL:
                history.is_odd |= not rests_as_placed(history)
            elif history.ending == NULL or history.ending.entry.oid > self.highest_oid:
                pass
            elif not is_removed(history):
                book = self.book_by_word(history.ending.entry.coin)
                history.is_odd |= self.find(book, history.ending.entry.oid) != 0
        return block.odd_events(statuses, 0), block.odd_events(diffs, statuses.size)

    def load(self, Statuses statuses not None):
        cdef Py_ssize_t index
        cdef StatusRecord *status
        parents, faults = [], []
        for index in range(statuses.size):
            status = statuses.record(index)
            if status.entry.flags & HAS_CHILDREN:
                parents.append(statuses.at(index).order)
            if not (status.entry.flags & IS_TRIGGER or self.add_usual(statuses, status, False)):
                if fault := self.add(order := statuses.at(index).order):
                    faults.append((fault, order))
        return parents, faults

    def follow(self, Statuses statuses not None, Py_ssize_t start, idle_names, early_endings):
        cdef StatusRecord *status
        cdef Py_ssize_t index, book
        cdef uint32_t slot
        cdef list texts = self.words.texts
        for index in range(max(start, 0), statuses.size):
            if index + 2 * LOOK_AHEAD < statuses.size:
                prefetch(self.bucket(statuses.record(index + 2 * LOOK_AHEAD).entry.oid))
                self.fetch_slot(self.bucket(statuses.record(index + LOOK_AHEAD).entry.oid)[0])
            status = statuses.record(index)
            if status.head.is_whole or status.name == TRIGGERED_WORD:
                return index
            if status.name == OPEN_WORD:
                if status.entry.flags & IS_TRIGGER:
                    continue
                if texts[status.entry.tif] in IMMEDIATE_TIFS:
                    return index
                if early_endings and status.entry.oid in early_endings:
                    return index
                if not self.add_usual(statuses, status, True):
                    return index
            elif slot := self.find(self.book_by_word(status.entry.coin), status.entry.oid):
                self.delete(slot)
            elif not (status.entry.flags & IS_TRIGGER or texts[status.name] in idle_names):
                return index
        return statuses.size

    def size_of(self, str coin, int64_t oid):
        cdef uint32_t slot = self.find(self.book(coin), oid)
        return from_wide(self.slots[slot].entry.sz) if slot else None

    def get(self, str coin, int64_t oid):
        return self.order_at(self.find(self.book(coin), oid))

    def first(self, str coin, bint is_bid):
        cdef Py_ssize_t book = self.book(coin)
        cdef Level *level = NULL if book == NO_BOOK else self.best(book, is_bid)
        return None if level == NULL else self.order_at(self.first_shown(level.first))

    def levels(self, str coin, bint is_bid, Py_ssize_t depth, bucket=None):
        return walked_levels(start_walk(self, self.book(coin), is_bid), depth, bucket)

    def level(self, str coin, bint is_bid, int64_t px):
        cdef Sum level = level_at_price(start_walk(self, self.book(coin), is_bid), px)
        return px, from_wide(level.sz), level.orders

    def tops(self, coins):
        cdef Py_ssize_t book
        cdef Level *bid
        cdef Level *ask
        cdef list tops = []
        for coin in coins:
            book = self.book(coin)
            bid = NULL if book == NO_BOOK else self.best(book, True)
            ask = NULL if book == NO_BOOK else self.best(book, False)
            tops.append(level_terms(bid) + level_terms(ask))
        return tops

    def checksum(self, str coin):
        return book_checksum(self, self.book(coin))

    def ahead(self, str coin, int64_t oid):
        cdef uint32_t slot = self.find(self.book(coin), oid), count = 0
        cdef wide sz = 0
        while slot and self.slots[slot].earlier:
            slot = self.slots[slot].earlier
            count += self.slots[slot].entry.sz != 0
            sz += self.slots[slot].entry.sz
        return count, from_wide(sz)

    def of_user(self, str user):
        return self.owned_by(user, False)

    def freeze(self, str coin, Orders spare=None):
        cdef Orders orders = Orders(self.words, self.names)
        cdef Py_ssize_t count = self.count(coin)
        if spare is None:
            count += count // 16 + 16  # so that it can serve as a spare a little later
        else:
            orders.take_memory_of(spare)
        orders.make_room(count)
        for is_bid in (True, False):
            self.copy_side(self.side(self.book(coin), is_bid), orders)
        return orders

    def watch(self, coins):
        cdef Py_ssize_t book
        self.watched = None if coins is None else frozenset(coins)
        for book in range(self.book_count):
            self.books[book].watched = coins is None or self.names[book] in self.watched

    def take_changes(self):
        changes, self.changes = self.changes, Changes(self.words, self.names)
        return changes

    def crossed(self):
        cdef Py_ssize_t book
        cdef Level *bid
        found = []
        for book in self.touched:
            bid = self.best(book, True)
            if bid != NULL and self.would_cross(book, True, bid.px):
                found.append(self.names[book])
        return found

    def take_touched(self):
        cdef Py_ssize_t book
        cdef list coins = []
        for book in self.touched:
            self.books[book].touched = False
            coins.append(self.names[book])
        self.touched = []
        return coins

    cdef inline void fetch_ahead(self, const DiffRecord *diff) noexcept:
        """Prefetches the memory that later diffs need. Waiting for it is most of their cost."""
        cdef const DiffRecord *far = diff + 3 * LOOK_AHEAD
        cdef const DiffRecord *middle = diff + 2 * LOOK_AHEAD
        cdef const DiffRecord *near = diff + LOOK_AHEAD
        cdef Side *side = self.known_side(far)
        cdef uint32_t slot = self.bucket(middle.oid)[0]
        cdef Py_ssize_t place
        prefetch(self.bucket(far.oid))
        if side != NULL:
            prefetch(&side.rungs[side.size - 1])
            prefetch(&side.rungs[max(side.size - 5, 0)])
        self.fetch_slot(slot)
        side = self.known_side(middle)
        if side != NULL:
            place = min(search_side(side, rank_of(middle.is_bid, middle.px)), side.size - 1)
            prefetch(&self.level_pool[side.rungs[place].level])
        slot = self.bucket(near.oid)[0]
        if slot:
            prefetch(&self.slots[self.slots[slot].earlier].later)
            prefetch(&self.slots[self.slots[slot].later].earlier)

    cdef inline Side *known_side(self, const DiffRecord *diff) noexcept:
        """Returns the book side that a diff concerns, or NULL if empty or not looked up yet."""
        cdef Py_ssize_t book = self.book_of_word[diff.coin] - 1
        if book == NO_BOOK or not self.books[book].sides[diff.is_bid].size:
            return NULL
        return &self.books[book].sides[diff.is_bid]

    cdef inline bint apply_usual(self, const DiffRecord *diff, StatusIndex placings) except -1:
        """Applies a diff that plainly fits the book. Returns False to leave it to `apply_diffs`."""
        cdef Py_ssize_t book = NO_BOOK if diff.head.is_whole else self.book_by_word(diff.coin)
        if book == NO_BOOK:
            return False
        cdef uint32_t slot = self.find(book, diff.oid), anchor
        cdef StatusRecord *status
        cdef Entry entry
        if diff.kind == REMOVE and slot:
            self.delete(slot)
        elif diff.kind == UPDATE and slot and self.slots[slot].entry.sz == diff.old_sz:
            self.set_size(slot, diff.sz)
        elif diff.kind == NEW and not slot:
            status = placings.find(diff.oid)
            if status == NULL or status.head.is_whole or status.name != OPEN_WORD:
                return False
            if status.entry.tif == IOC_WORD or status.entry.flags & IS_TRIGGER:
                return False
            entry = status.entry
            entry.coin, entry.px, entry.sz = book, diff.px, diff.sz
            if diff.has_side:
                entry.flags = entry.flags & ~<uint32_t>IS_BID | IS_BID * diff.is_bid
            anchor = 0 if diff.before_oid == NO_OID else self.find(book, diff.before_oid)
            if diff.before_oid != NO_OID and not (anchor and self.shares_level(anchor, &entry)):
                return False
            self.insert(&entry, placings.statuses.extra_of(status), anchor)
        else:
            return False
        return True

    cdef inline bint shares_level(self, uint32_t slot, const Entry *other) noexcept:
        cdef const Entry *entry = &self.slots[slot].entry
        return entry.px == other.px and entry.flags & IS_BID == other.flags & IS_BID

    cdef inline bint add_usual(
        self, Statuses statuses, const StatusRecord *status, bint only_if_it_rests
    ) except -1:
        """Adds a status's order to its book. Returns False to leave it to the Python code.

        With `only_if_it_rests`, that includes an order that has no size or would cross the book.
        """
        cdef Entry entry = status.entry
        cdef Py_ssize_t book = NO_BOOK if status.head.is_whole else self.book_by_word(entry.coin)
        if book == NO_BOOK or self.find(book, entry.oid):
            return False
        if only_if_it_rests and (
            not entry.sz or self.would_cross(book, entry.flags & IS_BID, entry.px)
        ):
            return False
        entry.coin = book
        self.insert(&entry, statuses.extra_of(status), 0)
        return True

    cdef inline Py_ssize_t book_by_word(self, uint32_t word) except -2:
        if not self.book_of_word[word]:
            self.book_of_word[word] = self.book(self.words.texts[word]) + 1
        return self.book_of_word[word] - 1


cdef inline tuple level_terms(const Level *level):
    return (None, None, None) if level == NULL else (level.px, from_wide(level.sz), level.shown)
