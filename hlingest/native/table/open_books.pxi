# The books with the diffs of unfinished blocks applied. This implements `book.overlay.OpenBooks`,
# which documents the public methods. Open books, changes and gains (what the diffs add to a level)
# are known by their index, and 0 stands for none.

cdef struct OpenBook:
    int64_t first_height  # the height of its first change
    int64_t height, time_ns  # those of its last change
    uint32_t blocks  # how many unfinished blocks change it
    uint32_t first, last  # the ends of its list of changes
    uint32_t[2] gains  # indexed by is_bid
    Py_ssize_t book  # its index in the order table
    bint is_halted

cdef struct OpenChange:
    wide old_sz
    int64_t height
    uint32_t open_book
    uint32_t later  # the next change of the same book
    uint32_t same_oid  # the previous change with this oid, in any book


@cython.final
cdef class OpenBooks:
    """A view of the compiled order table with the diffs of unfinished blocks applied."""

    cdef Store table
    cdef dict index_of_coin
    cdef Buffer books, changes, gains
    cdef Diffs diffs  # the diff of each change, at the change's index less one
    cdef IntegerMap last_of_oid

    def __cinit__(self, Store table not None):
        self.table, self.index_of_coin = table, {}
        self.books, self.changes, self.gains = Buffer(), Buffer(), Buffer()
        self.diffs, self.last_of_oid = Diffs(table.words), IntegerMap()
        add_zeroed(self.books, sizeof(OpenBook))
        add_zeroed(self.changes, sizeof(OpenChange))
        add_zeroed(self.gains, sizeof(Gain))

    def take(self, int64_t height, int64_t time_ns, Diffs diffs not None, Py_ssize_t start, coins):
        cdef Py_ssize_t index
        cdef uint32_t open_book
        cdef OpenBook *book
        cdef set changed = set()
        for index in range(max(start, 0), diffs.size):
            coin = diffs.coin_at(index)
            open_book = self.index_of_coin.get(coin, 0)
            if not open_book:
                if coin not in coins:
                    continue
                self.index_of_coin[coin] = open_book = add_zeroed(self.books, sizeof(OpenBook))
                self.book(open_book).book = self.table.book(coin)
            book = self.book(open_book)
            if not book.is_halted and self.apply(open_book, diffs.record(index), height):
                self.diffs.append_from(diffs, index)
                book.first_height = book.first_height if book.blocks else height
                book.blocks += not book.blocks or book.height != height
                book.height, book.time_ns = height, time_ns
                changed.add(coin)
        return changed

    def changed_by(self, height):
        cdef uint32_t index
        cdef int64_t last_height = min(height, INT64_MAX)
        return [
            coin
            for coin, index in self.index_of_coin.items()
            if self.book(index).blocks and self.book(index).first_height <= last_height
        ]

    def progress(self, str coin):
        cdef OpenBook *book = self.of_coin(coin)
        return (book.blocks, book.height, book.time_ns) if book.blocks else None

    def changes_in(self, str coin, int64_t height, Py_ssize_t start):
        cdef uint32_t index = self.of_coin(coin).first
        cdef list found = []
        while index:
            if self.change(index).height == height:
                start -= 1
                if start < 0:
                    found.append(self.early_change(index))
            index = self.change(index).later
        return found

    def levels(self, str coin, bint is_bid, Py_ssize_t depth, bucket=None):
        return walked_levels(self.walk(coin, is_bid), depth, bucket)

    def level(self, str coin, bint is_bid, int64_t px):
        cdef Sum level = level_at_price(self.walk(coin, is_bid), px)
        return px, from_wide(level.sz), level.orders

    cdef Walk walk(self, str coin, bint is_bid) except *:
        return self.with_gains(start_walk(self.table, self.table.book(coin), is_bid), self.of_coin(coin))

    cdef inline Walk with_gains(self, Walk walk, const OpenBook *book) noexcept:
        walk.gains, walk.gain = self.gain(0), book.gains[walk.is_bid]
        return walk

    cdef inline OpenBook *of_coin(self, str coin) except NULL:
        return self.book(self.index_of_coin.get(coin, 0))

    cdef inline OpenBook *book(self, uint32_t index) noexcept:
        return <OpenBook *>self.books.data + index

    cdef inline OpenChange *change(self, uint32_t index) noexcept:
        return <OpenChange *>self.changes.data + index

    cdef inline Gain *gain(self, uint32_t index) noexcept:
        return <Gain *>self.gains.data + index

    cdef object early_change(self, uint32_t index):
        cdef wide old_sz = self.change(index).old_sz, sz = self.diffs.record(index - 1).sz
        kind = REMOVE_CHANGE if not sz else RESIZE_CHANGE if old_sz else PLACE_CHANGE
        shown_sz = from_wide(sz if sz else old_sz)
        return named(EarlyChange, (CHANGE_KINDS[kind], self.diffs.at(index - 1), shown_sz))

    cdef bint apply(self, uint32_t open_book, const DiffRecord *diff, int64_t height) except -1:
        """Records a diff in an open book, and returns whether it changes the book visibly."""
        cdef OpenBook *book = self.book(open_book)
        cdef wide old_sz = self.size_of(open_book, diff.oid)
        cdef bint is_known = old_sz >= 0
        old_sz = old_sz if is_known else 0
        if old_sz == diff.sz or not (is_known or diff.kind == NEW):
            return False
        cdef bint is_odd = is_known if diff.kind == NEW else not old_sz
        cdef bint lacks_anchor = diff.before_oid > 0 and self.size_of(open_book, diff.before_oid) <= 0
        if is_odd or lacks_anchor or not diff.has_side:
            book.is_halted = True
            return False
        cdef uint32_t index = add_zeroed(self.changes, sizeof(OpenChange))
        self.change(index)[0] = OpenChange(old_sz, height, open_book, 0, self.last_of_oid.get(diff.oid))
        self.last_of_oid.set(diff.oid, index)
        if book.last:
            self.change(book.last).later = index
        book.first, book.last = book.first or index, index
        cdef Sum *added = self.gain_at(book, diff.is_bid, diff.px)
        added.sz += diff.sz - old_sz
        added.orders += <int>(diff.sz != 0) - <int>(old_sz != 0)
        return True

    cdef inline wide size_of(self, uint32_t open_book, int64_t oid) noexcept:
        """Returns an order's size after the changes so far, or -1 if it is unknown."""
        cdef uint32_t index = self.last_of_oid.get(oid)
        while index and self.change(index).open_book != open_book:
            index = self.change(index).same_oid
        if index:
            return self.diffs.record(index - 1).sz
        cdef uint32_t slot = self.table.find(self.book(open_book).book, oid)
        return self.table.slots[slot].entry.sz if slot else -1

    cdef Sum *gain_at(self, OpenBook *book, bint is_bid, int64_t px) except NULL:
        """Returns what early diffs have added to a price level, creating a zero gain if none."""
        cdef uint32_t better = 0, index = book.gains[is_bid], worse
        while index and rank_of(is_bid, self.gain(index).added.px) > rank_of(is_bid, px):
            better, index = index, self.gain(index).worse
        if not index or self.gain(index).added.px != px:
            worse, index = index, add_zeroed(self.gains, sizeof(Gain))
            self.gain(index).added.px, self.gain(index).worse = px, worse
            if better:
                self.gain(better).worse = index
            else:
                book.gains[is_bid] = index
        return &self.gain(index).added


cdef inline Py_ssize_t add_zeroed(Buffer items, Py_ssize_t item_size) except -1:
    """Appends an item of zeros to an array, and returns its index."""
    memset(items.add(item_size), 0, item_size)
    return items.size // item_size - 1
