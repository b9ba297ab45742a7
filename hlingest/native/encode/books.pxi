# Encodes a channel's messages about many books in one call. `serve.rpc.books` and
# `serve.api.socket_channels` do the same for one book in Python, and the tests hold the two equal.

cdef enum:
    MAX_HEAD_BYTES = 128  # room for the integers that a message about a book begins with
    ITEM_PREFIX_BYTES = 12  # an item's tag and length
    COINS_AHEAD = 3  # for prefetching

cdef enum:  # fields of the protobuf messages
    ITEMS_FIELD = 4
    SEQUENCE_FIELD = 3
    BLOCK_TIME_FIELD = 6
    RECEIVE_TIME_FIELD = 7
    MORE_FIELD = 9
    PROVISIONAL_FIELD = 15
    CHANGES_FIELD = 10
    CHANGES_CHECKSUM_FIELD = 11
    LEVELS_CHECKSUM_FIELD = 10
    LEVELS_BIDS_FIELD = 11  # each side's asks have the next number
    BBO_BID_FIELD = 7
    SNAPSHOT_BIDS_FIELD = 6
    SNAPSHOT_TIME_FIELD = 8

cdef struct Shape:  # as `book.depth.DepthShape`
    Py_ssize_t depth
    int n_sig_figs
    int mantissa

cdef Shape TOP_SHAPE = Shape(1, 0, 1)

cdef struct Shown:  # the sequence, height, time and quality with which a book is sent
    Py_ssize_t book
    const OpenBook *open_book  # NULL unless it is provisional
    uint64_t final_sequence, sequence, height, time_ns
    int quality


@cython.final
cdef class BookEncoder:
    """Encodes one channel's messages for many books. `core.pyi` documents the public methods."""

    cdef Table table
    cdef OpenBooks open_books
    cdef object sequences
    cdef dict market_ids, single_qualities
    cdef uint64_t epoch, height, time_ns, receive_ns
    cdef int quality
    cdef Buffer out, value, bids, asks
    cdef Py_ssize_t[2] fetched  # the books of the next coins, the nearer first
    cdef Py_ssize_t fetched_levels  # how many levels of each side to prefetch

    def __cinit__(
        self, Table table not None, OpenBooks open_books, *, dict market_ids not None, qualities, sequences,
        epoch, height, time_ns, receive_ns,
    ):
        self.table, self.open_books, self.sequences = table, open_books, sequences
        self.market_ids = market_ids
        self.quality, self.single_qualities = qualities.shared, qualities.single
        self.epoch, self.height, self.time_ns, self.receive_ns = epoch, height, time_ns, receive_ns
        self.out, self.value, self.bids, self.asks = Buffer(), Buffer(), Buffer(), Buffer()
        self.fetched, self.fetched_levels = [NO_BOOK, NO_BOOK], CHECKSUM_DEPTH

    def deltas(
        self, list coins not None, Changes changes not None, Statuses statuses not None,
        Py_ssize_t batch_size, slowly,
    ):
        cdef ChangesByBook by_book = self.by_book(changes)
        cdef StatusIndex endings = StatusIndex(statuses, False)
        cdef Shown shown
        cdef Py_ssize_t place, index, count
        cdef dict updates = {}
        for place, coin in enumerate(coins):
            shown, parts = self.shown_at(coins, place), ()
            index = -1 if shown.book == NO_BOOK else by_book.first[shown.book]
            self.put_update_head(self.value, coin, &shown, CHANGES_CHECKSUM_FIELD)
            while index >= 0 or not parts:
                count = 0 if index < 0 else by_book.counts[shown.book] - len(parts) * batch_size
                self.begin_update(count > batch_size)
                for count in range(min(count, batch_size)):
                    is_remove = changes.records[index].kind == REMOVE_CHANGE
                    cause = endings.name_of(changes.entries[index].oid) if is_remove else None
                    put_change(self.out, changes, index, cause, CHANGES_FIELD, slowly)
                    index = by_book.later[index]
                parts += (self.take_item(),)
            updates[coin] = parts
        return updates

    def levels(self, list coins not None, Changes changes not None, Py_ssize_t batch_size):
        cdef ChangesByBook by_book = self.by_book(changes)
        cdef Shown shown
        cdef Py_ssize_t place, start, bids, asks
        cdef dict updates = {}
        for place, coin in enumerate(coins):
            shown, parts, start = self.shown_at(coins, place), (), 0
            self.put_update_head(self.value, coin, &shown, LEVELS_CHECKSUM_FIELD)
            bids = self.changed_levels(self.bids, shown.book, True, changes, by_book)
            asks = self.changed_levels(self.asks, shown.book, False, changes, by_book)
            while start < max(bids, asks, 1):
                self.begin_update(start + batch_size < max(bids, asks))
                self.put_sides(self.out, LEVELS_BIDS_FIELD, start, batch_size)
                parts += (self.take_item(),)
                start += batch_size
            updates[coin] = parts
        return updates

    def bbo(self, list coins not None):
        cdef Shown shown
        cdef Py_ssize_t place
        cdef dict messages = {}
        self.fetched_levels = 1
        for place, coin in enumerate(coins):
            shown = self.shown_at(coins, place)
            self.gather(&shown, TOP_SHAPE)
            self.put_sides(self.value, BBO_BID_FIELD, 0, 1)
            self.out.add(ITEM_PREFIX_BYTES)
            self.put_head(self.out, coin, &shown, shown.time_ns, 0)
            self.out.put(self.value.data, self.value.size)
            self.value.put(&shown.quality, sizeof(int))
            messages[coin] = self.latest(self.take_item(), &shown)
        return messages

    def snapshots(self, list coins not None, shape, bint is_stale):
        cdef Shape wanted = shape_of(shape)
        cdef Shown shown
        cdef Py_ssize_t place
        cdef char *out
        cdef dict messages = {}
        for place, coin in enumerate(coins):
            shown = self.shown_at(coins, place)
            self.gather(&shown, wanted)
            self.put_sides(self.value, SNAPSHOT_BIDS_FIELD, 0, wanted.depth)
            self.put_head(self.out, coin, &shown, 0, 0)
            self.out.put(self.value.data, self.value.size)
            out = put_unless_zero(self.out.room_for(MAX_HEAD_BYTES), SNAPSHOT_TIME_FIELD, shown.time_ns)
            out = put_unless_zero(out, SNAPSHOT_TIME_FIELD + 1, self.epoch)
            self.out.end_at(put_unless_zero(out, SNAPSHOT_TIME_FIELD + 2, is_stale))
            self.value.put(&shown.final_sequence, sizeof(uint64_t))
            self.value.put(&is_stale, sizeof(bint))
            messages[coin] = self.latest(self.out.take(), &shown)
        return messages

    def socket_books(
        self, list coins not None, bytes channel not None, shape, bytes ending not None,
        uint64_t snapshot_ns,
    ):
        cdef bint is_bbo = channel == b"bbo"
        cdef Shape wanted = shape_of(shape)
        self.fetched_levels = min(wanted.depth, 2 * CHECKSUM_DEPTH)
        cdef bytes opening = b'{"channel":"%b","data":{"coin":' % channel
        cdef Shown shown
        cdef Py_ssize_t place
        cdef char *out
        cdef dict messages = {}
        for place, coin in enumerate(coins):
            shown = self.shown_at(coins, place)
            self.gather(&shown, wanted)
            if is_bbo:
                self.put_json_bbo()
            else:
                self.put_json_book(&shown, wanted)
            self.out.put_all(opening)
            put_json_text(self.out, coin)
            out = write_text(self.out.room_for(MAX_HEAD_BYTES), ',"time":')
            out = write_whole(out, (shown.time_ns or snapshot_ns) // 1_000_000)
            self.out.end_at(write_text(out, ","))
            self.out.put(self.value.data, self.value.size)
            self.out.put_all(ending)
            self.out.put_all(b"}}" if shown.open_book == NULL else b',"provisional":true}}')
            messages[coin] = self.latest(self.out.take(), &shown)
        return messages

    cdef ChangesByBook by_book(self, Changes changes):
        if changes.coins is not self.table.names:
            raise ValueError("these are another table's changes")
        return ChangesByBook(changes)

    cdef Shown shown_at(self, list coins, Py_ssize_t place) except *:
        """Returns the sequence, height, time and quality to send for the coin at `coins[place]`.

        It also empties `value` for the new message, and prefetches the books of the next coins.
        """
        cdef str coin = coins[place]
        cdef uint64_t sequence = self.epoch + <uint64_t>self.sequences.get(coin, 0)
        cdef Shown shown = Shown(
            self.table.book(coin), NULL, sequence, sequence, self.height, self.time_ns, self.quality
        )
        cdef const OpenBook *open_book
        if place + COINS_AHEAD < len(coins):
            self.fetch_ahead(self.table.book(coins[place + COINS_AHEAD]))
        if self.single_qualities:
            shown.quality = max(shown.quality, <int>self.single_qualities.get(coin, 0))
        if self.open_books is not None:
            open_book = self.open_books.of_coin(coin)
            if open_book.blocks:
                shown.open_book, shown.sequence = open_book, sequence + open_book.blocks
                shown.height, shown.time_ns = open_book.height, open_book.time_ns
        self.value.size = 0
        return shown

    cdef inline void fetch_ahead(self, Py_ssize_t book) noexcept:
        """Prefetches the data of the next three coins' books into the CPU cache, in stages.

        It fetches the struct of `book`, the prices of the book before it, and the levels of the one
        before that. Waiting for memory is most of the time that a message takes.
        """
        cdef Side side
        cdef Py_ssize_t is_bid, index
        for is_bid in range(2):
            side = self.table.side(self.fetched[0], is_bid)
            for index in range(max(side.size - self.fetched_levels, 0), side.size):
                prefetch(&self.table.level_pool[side.rungs[index].level])
            side = self.table.side(self.fetched[1], is_bid)
            for index in range(side.size - 1, max(side.size - self.fetched_levels - 4, -1), -4):
                prefetch(&side.rungs[index])
        if book != NO_BOOK:
            prefetch(&self.table.books[book])
        self.fetched = [self.fetched[1], book]

    cdef inline Walk walk(self, const Shown *shown, bint is_bid) noexcept:
        cdef Walk walk = start_walk(self.table, shown.book, is_bid)
        return walk if shown.open_book == NULL else self.open_books.with_gains(walk, shown.open_book)

    cdef inline int gather(self, const Shown *shown, Shape shape) except -1:
        """Reads a book's best levels into the buffers `bids` and `asks`."""
        cdef Py_ssize_t gains = 0 if shown.open_book == NULL else self.open_books.diffs.size
        gather_levels(self.bids, self.walk(shown, True), gains, shape)
        return gather_levels(self.asks, self.walk(shown, False), gains, shape)

    cdef Py_ssize_t changed_levels(
        self, Buffer levels, Py_ssize_t book, bint is_bid, Changes changes, ChangesByBook by_book
    ) except -1:
        """Fills `levels` with one side's changed levels, best first, and returns their number."""
        cdef Py_ssize_t index = -1 if book == NO_BOOK else by_book.first[book], count = 0, kept = 0
        cdef Walk walk = start_walk(self.table, book, is_bid)
        levels.size = 0
        cdef Sum *found = <Sum *>levels.room_for(0 if index < 0 else sizeof(Sum) * by_book.counts[book])
        while index >= 0:
            if (changes.entries[index].flags & IS_BID != 0) == is_bid:
                found[count].px = rank_of(is_bid, changes.entries[index].px)
                count += 1
            index = by_book.later[index]
        if count > 1:
            qsort(found, count, sizeof(Sum), higher_px_first)
        for index in range(count):
            if not kept or found[kept - 1].px != rank_of(is_bid, found[index].px):
                found[kept] = level_at_price(walk, rank_of(is_bid, found[index].px))
                kept += 1
        levels.size = kept * sizeof(Sum)
        return kept

    cdef inline int put_sides(
        self, Buffer buffer, int bids_field, Py_ssize_t start, Py_ssize_t most
    ) except -1:
        """Appends up to `most` levels from each of `bids` and `asks`, from `start`, as protobuf."""
        cdef Py_ssize_t bids = level_count(self.bids) - start, asks = level_count(self.asks) - start
        if bids > 0:
            put_wire_levels(buffer, bids_field, <Sum *>self.bids.data + start, min(bids, most))
        if asks > 0:
            put_wire_levels(buffer, bids_field + 1, <Sum *>self.asks.data + start, min(asks, most))
        return 0

    cdef int put_head(
        self, Buffer buffer, str coin, const Shown *shown, uint64_t time_ns, uint64_t receive_ns
    ) except -1:
        """Appends the protobuf fields that every book message begins with: coin, sequence, etc."""
        cdef Py_ssize_t size = 0
        cdef const char *name = PyUnicode_AsUTF8AndSize(coin, &size)
        market_id = self.market_ids.get(coin)
        if market_id is None and name[0] == c'#':
            market_id = outcome_id(name + 1, size - 1)
        cdef char *out = put_bytes(buffer.room_for(size + MAX_HEAD_BYTES), 1, name, size)
        if market_id is not None:
            out = put_integer(out, 2, market_id)
        out = put_unless_zero(out, SEQUENCE_FIELD, shown.sequence)
        out = put_unless_zero(out, SEQUENCE_FIELD + 1, shown.height)
        out = put_unless_zero(out, SEQUENCE_FIELD + 2, shown.quality)
        out = put_unless_zero(out, BLOCK_TIME_FIELD, time_ns)
        out = put_unless_zero(out, RECEIVE_TIME_FIELD, receive_ns)
        buffer.end_at(put_unless_zero(out, PROVISIONAL_FIELD, shown.open_book != NULL))
        return 0

    cdef int put_update_head(
        self, Buffer buffer, str coin, const Shown *shown, int checksum_field
    ) except -1:
        cdef uint32_t checksum = book_checksum(self.table, shown.book)
        self.put_head(buffer, coin, shown, shown.time_ns, self.receive_ns)
        buffer.end_at(put_unless_zero(buffer.room_for(MAX_HEAD_BYTES), checksum_field, checksum))
        return 0

    cdef inline int begin_update(self, bint has_more) except -1:
        """Starts one part of a book update in `out`, with the leading fields held in `value`."""
        self.out.add(ITEM_PREFIX_BYTES)
        self.out.put(self.value.data, self.value.size)
        self.out.end_at(put_unless_zero(self.out.room_for(MAX_HEAD_BYTES), MORE_FIELD, has_more))
        return 0

    cdef inline bytes take_item(self):
        """Returns the message in `out` as a protobuf response with one item, and empties `out`.

        The item's tag and length go into the room that was left for them at the front.
        """
        cdef char[ITEM_PREFIX_BYTES] prefix
        cdef char *end = put_varint(prefix, ITEMS_FIELD << 3 | SIZED)
        cdef Py_ssize_t size = put_varint(end, self.out.size - ITEM_PREFIX_BYTES) - prefix
        memcpy(self.out.data + ITEM_PREFIX_BYTES - size, prefix, size)
        return self.out.take(ITEM_PREFIX_BYTES - size)

    cdef inline tuple latest(self, bytes message, const Shown *shown):
        """Returns a message as a `serve.delivery.latest.Latest`, with `value` to detect repeats."""
        return self.value.take(), message, 0 if shown.open_book == NULL else shown.height

    cdef int put_json_bbo(self) except -1:
        cdef Buffer side
        for before, side in ((b'"bbo":[', self.bids), (b",", self.asks)):
            self.value.put_all(before)
            self.value.put_all(b"" if side.size else b"null")
            put_json_levels(self.value, <Sum *>side.data, level_count(side))
        return self.value.put_all(b"]")

    cdef int put_json_book(self, const Shown *shown, Shape shape) except -1:
        self.value.put_all(b'"levels":[[')
        put_json_levels(self.value, <Sum *>self.bids.data, level_count(self.bids))
        self.value.put_all(b"],[")
        put_json_levels(self.value, <Sum *>self.asks.data, level_count(self.asks))
        self.value.put_all(b"]]")
        if not (shape.n_sig_figs and self.bids.size and self.asks.size):
            return 0
        self.gather(shown, TOP_SHAPE)  # merged levels no longer show the spread
        if not (self.bids.size and self.asks.size):
            return 0
        cdef int64_t spread = (<Sum *>self.asks.data).px - (<Sum *>self.bids.data).px
        cdef char *out = self.value.room_for(MAX_LEVEL_BYTES)
        out = write_text(out, ',"spread":"-') if spread < 0 else write_text(out, ',"spread":"')
        self.value.end_at(write_text(write_number(out, max(spread, -spread)), '"'))
        return 0


cdef inline object outcome_id(const char *number, Py_ssize_t size):
    """Returns an outcome market's id from the digits after its "#", as `Markets.id_of` does."""
    cdef Cursor cursor = Cursor(<const uint8_t *>number, <const uint8_t *>number + size, NULL, False, False)
    cdef uint64_t value = 0
    return OUTCOME_BASE + value if 0 < take_digits(&cursor, &value) == size < 10 else None


cdef inline Shape shape_of(shape) except *:
    return Shape(shape.depth, shape.n_sig_figs, shape.mantissa)


cdef inline Py_ssize_t level_count(Buffer levels) noexcept:
    return levels.size // sizeof(Sum)


cdef int higher_px_first(const void *first, const void *second) noexcept nogil:
    cdef int64_t first_px = (<const Sum *>first).px, second_px = (<const Sum *>second).px
    return (first_px < second_px) - (first_px > second_px)


cdef int gather_levels(Buffer levels, Walk walk, Py_ssize_t most_gains, Shape shape) except -1:
    """Fills a buffer with a side's best levels, as `DepthShape.sides` gives them."""
    cdef Py_ssize_t depth = min(shape.depth, walk.side.size + most_gains), count = 0
    cdef Sum following
    levels.size = 0
    cdef Sum *found = <Sum *>levels.room_for((depth + 1) * sizeof(Sum))
    if not shape.n_sig_figs:
        levels.size = best_levels(walk, depth, found) * sizeof(Sum)
        return 0
    cdef bint has_more = next_level(&walk, &following)
    while has_more and count < depth:
        found[count] = following
        found[count].px = rounded_away(following.px, walk.is_bid, shape)
        has_more = merge_up_to(&walk, &found[count], found[count].px, &following)
        count += found[count].orders > 0
    levels.size = count * sizeof(Sum)
    return 0


cdef inline int64_t rounded_away(int64_t px, bint is_bid, Shape shape) noexcept:
    """Rounds a bid's price down, or an ask's up, to the shape's significant figures."""
    cdef int64_t step = 1, lowest = POWERS[shape.n_sig_figs - 1]
    if px >= lowest:
        while px // step >= 10 * lowest:
            step *= 10
        step *= shape.mantissa
    return px - px % step + (step if px % step and not is_bid else 0)


cdef inline int put_json_text(Buffer buffer, str text) except -1:
    cdef Py_ssize_t size = 0
    cdef const char *utf8 = PyUnicode_AsUTF8AndSize(text, &size)
    if not is_plain(<const uint8_t *>utf8, size):
        return buffer.put_all(orjson.dumps(text))
    buffer.put_all(b'"')
    buffer.put(utf8, size)
    return buffer.put_all(b'"')
