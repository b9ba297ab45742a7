# Implements `book.table.OrderTable`, which documents the methods.

cdef enum:
    NO_BOOK = -1
    LOOK_AHEAD = 4  # diffs, for prefetching


@cython.final
cdef class Table(Store):
    cdef Py_ssize_t max_markets
    cdef dict book_of_name
    cdef int32_t *book_of_word  # an index plus one; 0 until it is looked up
    cdef object watched

    def __cinit__(self, words, max_markets):
        self.max_markets, self.book_of_name, self.watched = max_markets, {}, frozenset()
        self.book_of_word = <int32_t *>zeroed(MAX_WORDS, sizeof(int32_t))

    def __dealloc__(self):
        free(self.book_of_word)

    def __len__(self):
        return self.shown

    def coins(self):
        return list(self.names)

    def count(self, str coin):
        cdef Py_ssize_t book = self.book(coin)
        return 0 if book == NO_BOOK else self.books[book].shown

    cpdef bint open(self, str coin) except -1:
        if coin not in self.book_of_name:
            if self.book_count >= self.max_markets:
                return False
            reserve(<void **>&self.books, &self.book_room, self.book_count + 1, sizeof(Book))
            memset(&self.books[self.book_count], 0, sizeof(Book))
            self.books[self.book_count].watched = self.watched is None or coin in self.watched
            self.book_of_name[coin] = self.book_count
            self.names.append(coin)
            self.book_count += 1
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
        cdef Stories block = Stories(statuses, diffs)
        cdef Story *story
        cdef Py_ssize_t index, book
        for index in range(block.count):
            story = &block.stories[index]
            if story.placing != NULL or story.new != NULL:
                story.is_odd |= not rests_as_placed(story)
            elif story.ending == NULL or story.ending.entry.oid > self.highest_oid:
                pass
            elif not is_removed(story):
                book = self.book_by_word(story.ending.entry.coin)
                story.is_odd |= self.find(book, story.ending.entry.oid) != 0
        return block.odd_events(statuses, 0), block.odd_events(diffs, statuses.size)

    def load(self, Statuses statuses not None):
        cdef Py_ssize_t index
        stops, faults = [], []
        for index in range(statuses.size):
            if self.add_usual(statuses.record(index), False):
                continue
            order = statuses.at(index).order
            if order.is_trigger or order.children != b"[]":
                stops.append(order)
            if not order.is_trigger and (fault := self.add(order)):
                faults.append((fault, order))
        return stops, faults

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
            if status.is_whole or status.name == TRIGGERED_WORD:
                return index
            if status.name == OPEN_WORD:
                if texts[status.entry.tif] in IMMEDIATE_TIFS:
                    return index
                if early_endings and status.entry.oid in early_endings:
                    return index
                if not self.add_usual(status, True):
                    return index
            elif slot := self.find(self.book_by_word(status.entry.coin), status.entry.oid):
                self.delete(slot)
            elif texts[status.name] not in idle_names:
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
        cdef Side side = self.side(coin, is_bid)
        cdef Level *level
        cdef Level merged
        cdef list found = []
        while side.size and len(found) < depth:
            merged = Level(0, self.level_pool[side.rungs[side.size - 1].level].px, 0, 0, 0)
            px = merged.px if bucket is None else bucket(merged.px)
            merged.px = min(px, 0x7FFFFFFFFFFFFFFF)
            while side.size and side.rungs[side.size - 1].rank >= rank_of(is_bid, merged.px):
                side.size -= 1
                level = &self.level_pool[side.rungs[side.size].level]
                merged.sz += level.sz
                merged.shown += level.shown
            if merged.shown:
                found.append((px, from_wide(merged.sz), merged.shown))
        return found

    def level(self, str coin, bint is_bid, int64_t px):
        cdef Side side = self.side(coin, is_bid)
        cdef Py_ssize_t place = search_side(&side, rank_of(is_bid, px))
        if place == side.size or side.rungs[place].rank != rank_of(is_bid, px):
            return px, 0, 0
        cdef Level *level = &self.level_pool[side.rungs[place].level]
        return px, from_wide(level.sz), level.shown

    def checksum(self, str coin):
        cdef char[3 * MAX_NUMBER_BYTES] text
        cdef char *out
        cdef bytearray spelled = bytearray()
        cdef Side side
        cdef Level *level
        cdef int count, most = CHECKED_LEVELS
        for is_bid in (True, False):
            side, count = self.side(coin, is_bid), 0
            while side.size and count < most:
                side.size -= 1
                level = &self.level_pool[side.rungs[side.size].level]
                if level.shown:
                    out = write_number(write_text(text, "," if count else ""), level.px)
                    out = write_number(write_text(out, ":"), level.sz)
                    out = write_whole(write_text(out, ":"), level.shown, 1)
                    spelled += text[:out - text]
                    count += 1
            spelled += b"|" if is_bid else b""
        return crc32(spelled)

    def ahead(self, str coin, int64_t oid):
        cdef uint32_t slot = self.find(self.book(coin), oid), count = 0
        cdef wide sz = 0
        while slot and self.slots[slot].earlier:
            slot = self.slots[slot].earlier
            count += self.slots[slot].entry.sz != 0
            sz += self.slots[slot].entry.sz
        return count, from_wide(sz)

    def of_user(self, str user):
        cdef uint8_t[20] address
        cdef bint is_address = unhex_text(user, address, 20)
        cdef Py_ssize_t index = 0
        cdef Slot *slot
        cdef Orders found = Orders(self.words, self.names)
        while is_address and (index := self.next_tagged(user_tag(address), index)):
            slot = &self.slots[index]
            if slot.level and slot.entry.sz and memcmp(slot.entry.user, address, 20) == 0:
                found.append(&slot.entry, slot.extra)
        while (index := self.next_tagged(0, index)):
            slot = &self.slots[index]
            if slot.level and slot.entry.sz and slot.extra != NULL:
                if self.order_at(index).user.lower() == user:
                    found.append(&slot.entry, slot.extra)
        return found

    cdef inline Py_ssize_t next_tagged(self, uint8_t tag, Py_ssize_t after) noexcept:
        cdef Py_ssize_t left = self.slot_count - after - 1
        cdef void *found = memchr(self.user_tags + after + 1, tag, left) if left > 0 else NULL
        return 0 if found == NULL else <uint8_t *>found - self.user_tags

    def freeze(self, str coin, Orders spare=None):
        cdef Orders orders = Orders(self.words, self.names)
        cdef Py_ssize_t count = self.count(coin)
        cdef Side side
        cdef uint32_t slot
        if spare is None:
            count += count // 16 + 16  # so that it can serve as a spare a little later
        else:
            orders.entries, orders.room = spare.entries, spare.room
            spare.entries, spare.room, spare.size = NULL, 0, 0
        reserve(<void **>&orders.entries, &orders.room, count, sizeof(Entry))
        for is_bid in (True, False):
            side = self.side(coin, is_bid)
            while side.size:
                side.size -= 1
                prefetch(&self.level_pool[side.rungs[max(side.size - 16, 0)].level])
                self.fetch_slot(self.level_pool[side.rungs[max(side.size - 8, 0)].level].first)
                slot = self.level_pool[side.rungs[side.size].level].first
                while slot:
                    orders.append(&self.slots[slot].entry, self.slots[slot].extra)
                    slot = self.slots[slot].later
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
        """Waiting for memory is most of a diff's cost, so later diffs start their trips now."""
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

    cdef inline void fetch_slot(self, uint32_t slot) noexcept:
        if slot:
            prefetch(&self.slots[slot].entry)
            prefetch(&self.slots[slot].entry.cloid)
            prefetch(&self.slots[slot].chained)

    cdef inline Side *known_side(self, const DiffRecord *diff) noexcept:
        cdef Py_ssize_t book = self.book_of_word[diff.coin] - 1
        if book == NO_BOOK or not self.books[book].sides[diff.is_bid].size:
            return NULL
        return &self.books[book].sides[diff.is_bid]

    cdef inline bint apply_usual(self, const DiffRecord *diff, StatusIndex placings) except -1:
        """Applies a diff that needs no judgement. Any other is left to `apply_diffs`."""
        cdef Py_ssize_t book = NO_BOOK if diff.is_whole else self.book_by_word(diff.coin)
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
            anchor = 0 if diff.before_oid == NO_OID else self.find(book, diff.before_oid)
            if diff.before_oid != NO_OID and not (anchor and self.is_at(anchor, diff)):
                return False
            status = placings.find(diff.oid)
            if status == NULL or status.is_whole or status.name != OPEN_WORD:
                return False
            if status.entry.tif == IOC_WORD:
                return False
            entry = status.entry
            entry.coin, entry.px, entry.sz = book, diff.px, diff.sz
            entry.flags = entry.flags & ~<uint32_t>IS_BID | IS_BID * diff.is_bid
            self.insert(&entry, None, anchor)
        else:
            return False
        return True

    cdef inline bint is_at(self, uint32_t slot, const DiffRecord *diff) noexcept:
        cdef const Entry *entry = &self.slots[slot].entry
        return entry.px == diff.px and (entry.flags & IS_BID != 0) == (diff.is_bid != 0)

    cdef inline bint add_usual(self, const StatusRecord *status, bint only_if_it_rests) except -1:
        cdef Py_ssize_t book = NO_BOOK if status.is_whole else self.book_by_word(status.entry.coin)
        cdef Entry entry = status.entry
        if book == NO_BOOK or self.find(book, entry.oid):
            return False
        if only_if_it_rests and (
            not entry.sz or self.would_cross(book, entry.flags & IS_BID, entry.px)
        ):
            return False
        entry.coin = book
        self.insert(&entry, None, 0)
        return True

    cdef inline Py_ssize_t book(self, str coin) except -2:
        return self.book_of_name.get(coin, NO_BOOK)

    cdef inline Py_ssize_t book_by_word(self, uint32_t word) except -2:
        if not self.book_of_word[word]:
            self.book_of_word[word] = self.book(self.words.texts[word]) + 1
        return self.book_of_word[word] - 1

    cdef Side side(self, str coin, bint is_bid) except *:
        cdef Py_ssize_t book = self.book(coin)
        return Side(NULL, NULL, 0, 0) if book == NO_BOOK else self.books[book].sides[is_bid]

    cdef object order_at(self, uint32_t index):
        if not index:
            return None
        cdef Slot *slot = &self.slots[index]
        extra = None if slot.extra == NULL else <object>slot.extra
        return unpack_order(self.words, &slot.entry, self.names[slot.entry.coin], extra)
