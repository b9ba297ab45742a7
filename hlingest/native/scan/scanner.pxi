# Reads the events that are spelled exactly as the node spells them, and so can be proved valid.
# It never reports an error: whatever it does not take goes to pydantic.

cdef enum:
    COIN_UNJUDGED = 0
    COIN_ALLOWED = 1
    COIN_FILTERED = 2
    COIN_INVALID = 3

cdef int64_t MAX_MILLIS = 9_000_000_000_000

cdef struct Clock:  # the last second that was read, as text and as nanoseconds
    uint8_t[19] text
    int64_t second_ns

cdef struct Header:
    int64_t key  # the height; for plain statuses the time
    int64_t time_ns
    int64_t local_ns


@cython.final
cdef class Scanner:
    cdef Words words
    cdef object rules
    cdef wide max_price, max_size
    cdef Clock local_clock, block_clock
    # Of the order being read: whether it has more than an entry holds, and what.
    cdef bint is_unusual
    cdef object trigger_px, condition, children
    # Of the run being read.
    cdef Py_ssize_t filtered, validated
    cdef dict left_out  # see `backend.codec.LeftOut`

    def __cinit__(self, Words words not None, rules):
        self.words, self.rules = words, rules
        self.max_price, self.max_size = to_wide(rules.max_price), to_wide(rules.max_size)
        self.local_clock.second_ns = self.block_clock.second_ns = -1

    def lines(
        self, Batch batch not None, bytes data not None, Py_ssize_t start, Py_ssize_t end,
        bint enveloped, bint one_line, int64_t key,
    ):
        if not 0 <= start < end <= len(data) or data[end - 1] != c'\n':
            raise ValueError("not a span of whole lines")
        cdef const uint8_t *base = data
        cdef Cursor cursor = Cursor(base + start, base + end)
        cdef Header first = Header(0, 0, 0), header = first
        cdef Py_ssize_t done = start, size, filtered = 0, validated = 0
        self.filtered = self.validated = 0
        self.left_out = {}
        while done < end:
            size = batch.size
            if not (
                (not enveloped or self.take_envelope(&cursor, &header))
                and (not enveloped or key < 0 or header.key == key)
                and (not enveloped or done == start or header.time_ns == first.time_ns)
                and self.take_events(&cursor, batch, &header, enveloped)
                and (key < 0 or header.key == key)
                and take_line_end(&cursor)
            ):
                batch.truncate(size)
                break
            if done == start:
                first, key = header, header.key
            done, first.local_ns = cursor.at - base, header.local_ns
            filtered, validated = self.filtered, self.validated
            if one_line:
                break
        # Without what a line that was given up has added.
        left_out = {at: min(n, filtered) for at, n in self.left_out.items() if at <= batch.size}
        return done, first.key, first.time_ns, first.local_ns, filtered, validated, left_out

    def entries(self, Statuses batch not None, bytes data not None, Py_ssize_t start):
        if not 0 <= start <= len(data):
            raise ValueError("not a place in the data")
        cdef const uint8_t *base = data
        cdef Cursor cursor = Cursor(base + start, base + len(data))
        cdef Py_ssize_t done = start
        cdef StatusRecord *record
        self.left_out = None
        while done == start or take(&cursor, b","):
            batch.make_room(1)
            record = <StatusRecord *>batch.next_record()
            if not self.take_entry(&cursor, record):
                break
            self.keep_status(batch, record)
            done = cursor.at - base
        return done

    cdef inline bint take_envelope(self, Cursor *cursor, Header *header) except -1:
        return (
            take(cursor, b'{"local_time":"')
            and self.take_time(cursor, &self.local_clock, &header.local_ns)
            and take(cursor, b'","block_time":"')
            and self.take_time(cursor, &self.block_clock, &header.time_ns)
            and take(cursor, b'","block_number":')
            and take_whole(cursor, &header.key)
            and take(cursor, b',"events":[')
        )

    cdef inline bint take_events(
        self, Cursor *cursor, Batch batch, Header *header, bint enveloped
    ) except -1:
        cdef const uint8_t *start
        cdef int64_t time_ns = 0
        if not enveloped:
            if not self.take_event(cursor, batch, &time_ns):
                return False
            header.key = header.time_ns = time_ns
            return True
        if take(cursor, b"]}"):
            return True
        while True:
            start = cursor.at
            if not self.take_event(cursor, batch, &time_ns):
                cursor.at = start
                if not self.hand_over_event(cursor, batch):
                    return False
            if not take(cursor, b","):
                return take(cursor, b"]}")

    cdef bint hand_over_event(self, Cursor *cursor, Batch batch) except -1:
        """Lets pydantic read one odd event, so that the rest of its line stays fast."""
        cdef const uint8_t *start = cursor.at
        if not skip_object(cursor):
            return False
        text = PyBytes_FromStringAndSize(<const char *>start, cursor.at - start)
        events = self.rules.status(text) if type(batch) is Statuses else self.rules.diff(text)
        if events is None:
            return False
        for event in events:
            batch.append_whole(event)
        self.validated += len(events)
        if not events:
            self.leave_out(batch)
        return True

    cdef inline bint take_event(self, Cursor *cursor, Batch batch, int64_t *time_ns) except -1:
        batch.make_room(1)
        cdef void *record = batch.next_record()
        if type(batch) is Statuses:
            if not self.take_status(cursor, <StatusRecord *>record):
                return False
            time_ns[0] = (<StatusRecord *>record).time_ns
            self.keep_status(<Statuses>batch, <StatusRecord *>record)
        elif type(batch) is not Diffs or not self.take_diff(cursor, <DiffRecord *>record):
            return False
        elif self.is_wanted(batch, (<DiffRecord *>record).coin):
            batch.size += 1
        return True

    cdef inline int keep_status(self, Statuses batch, StatusRecord *record) except -1:
        if not self.is_wanted(batch, record.entry.coin):
            return 0
        if not self.is_unusual:
            batch.size += 1
            return 0
        coin = self.words.texts[record.entry.coin]
        order = unpack_order(
            self.words, &record.entry, coin, self.children, self.trigger_px, self.condition
        )
        return batch.append_whole(batch.around(record, order))

    cdef inline bint is_wanted(self, Batch batch, int coin) except -1:
        if self.words.words[coin].as_coin == COIN_ALLOWED:
            return True
        self.leave_out(batch)
        return False

    cdef inline int leave_out(self, Batch batch) except -1:
        self.filtered += 1
        if self.left_out is not None:
            self.left_out[batch.size] = self.filtered
        return 0

    cdef bint take_status(self, Cursor *cursor, StatusRecord *record) except -1:
        cdef int64_t fee = -1
        record.is_whole = record.has_hash = False
        record.entry.flags = HAS_USER
        if not (
            take(cursor, b'{"time":"')
            and self.take_time(cursor, &self.block_clock, &record.time_ns)
            and take(cursor, b'","user":"0x')
            and take_hex(cursor, record.entry.user, 20)
            and take(cursor, b'",')
        ):
            return False
        if not take(cursor, b'"hash":null,') and take(cursor, b'"hash":"0x'):
            record.has_hash = True
            if not (take_hex(cursor, record.hash, 32) and take(cursor, b'",')):
                return False
        if not take(cursor, b'"builder":null,') and take(cursor, b'"builder":{"b":"0x'):
            if not (
                take_hex(cursor, record.builder, 20)
                and take(cursor, b'","f":')
                and take_whole(cursor, &fee)
                and fee <= 0x7FFFFFFF
                and take(cursor, b"},")
            ):
                return False
        record.builder_fee = fee
        if not take(cursor, b'"status":"'):
            return False
        record.name = take_word(cursor, self.words)
        return (
            record.name != NO_WORD
            and take(cursor, b'","order":')
            and self.take_order(cursor, &record.entry, True)
            and take(cursor, b"}")
        )

    cdef bint take_entry(self, Cursor *cursor, StatusRecord *record) except -1:
        record.is_whole = record.has_hash = False
        record.name, record.time_ns, record.builder_fee = OPEN_WORD, 0, -1
        record.entry.flags = 0
        if not take(cursor, b'["0x'):
            return self.take_order(cursor, &record.entry, True)
        record.entry.flags = HAS_USER
        return (
            take_hex(cursor, record.entry.user, 20)
            and take(cursor, b'",')
            and self.take_order(cursor, &record.entry, True)
            and take(cursor, b"]")
        )

    cdef bint take_order(self, Cursor *cursor, Entry *entry, bint may_have_children) except -1:
        cdef uint8_t is_bid = 0
        if not take(cursor, b'{"coin":"'):
            return False
        entry.coin = self.take_coin(cursor)
        if not (
            entry.coin
            and take(cursor, b'","side":"')
            and take_side(cursor, &is_bid)
            and take(cursor, b'","limitPx":"')
            and take_price(cursor, self.max_price, &entry.px)
            and take(cursor, b'","sz":"')
            and take_number(cursor, self.max_size, &entry.sz)
            and take(cursor, b'","oid":')
            and take_whole(cursor, &entry.oid)
            and take(cursor, b',"timestamp":')
            and take_whole(cursor, &entry.timestamp)
            and entry.timestamp < MAX_MILLIS
        ):
            return False
        entry.flags |= IS_BID * is_bid
        self.is_unusual = not (
            take(cursor, b',"triggerCondition":"N/A","isTrigger":false,"triggerPx":"0.0","children":[]')
        )
        if self.is_unusual and not self.take_trigger(cursor, entry, may_have_children):
            return False
        if not (
            take(cursor, b',"isPositionTpsl":')
            and take_flag(cursor, &entry.flags, POSITION_TPSL)
            and take(cursor, b',"reduceOnly":')
            and take_flag(cursor, &entry.flags, REDUCE_ONLY)
            and take(cursor, b',"orderType":"')
        ):
            return False
        entry.order_type = take_word(cursor, self.words)
        if not (
            entry.order_type
            and take(cursor, b'","origSz":"')
            and take_number(cursor, self.max_size, &entry.orig_sz)
        ):
            return False
        entry.tif = NO_WORD
        if take(cursor, b'","tif":"'):
            entry.tif = take_word(cursor, self.words)
            if not (entry.tif and take(cursor, b'"')):
                return False
        elif not take(cursor, b'","tif":null'):
            return False
        if take(cursor, b',"cloid":"0x'):
            entry.flags |= HAS_CLOID
            return take_hex(cursor, entry.cloid, 16) and take(cursor, b'"}')
        return take(cursor, b',"cloid":null}')

    cdef bint take_trigger(self, Cursor *cursor, Entry *entry, bint may_have_children) except -1:
        cdef wide trigger_px = 0
        cdef Entry child
        if not take(cursor, b',"triggerCondition":"'):
            return False
        condition = take_text(cursor)
        if not (
            condition is not None
            and take(cursor, b'","isTrigger":')
            and take_flag(cursor, &entry.flags, IS_TRIGGER)
            and take(cursor, b',"triggerPx":"')
            and take_number(cursor, self.max_size, &trigger_px)
            and take(cursor, b'","children":[')
        ):
            return False
        cdef const uint8_t *start = cursor.at - 1
        children = None
        if not take(cursor, b"]"):
            while True:
                child.flags = 0
                if not (may_have_children and self.take_order(cursor, &child, False)):
                    return False
                if take(cursor, b"]"):
                    break
                if not take(cursor, b","):
                    return False
            children = PyBytes_FromStringAndSize(<const char *>start, cursor.at - start)
        # Only now, since reading a child overwrites these.
        self.trigger_px, self.condition, self.children = from_wide(trigger_px), condition, children
        self.is_unusual = True
        return True

    cdef bint take_diff(self, Cursor *cursor, DiffRecord *record) except -1:
        record.is_whole = False
        record.sz = record.old_sz = 0
        record.before_oid = NO_OID
        if not (
            take(cursor, b'{"user":"0x')
            and take_hex(cursor, record.user, 20)
            and take(cursor, b'","oid":')
            and take_whole(cursor, &record.oid)
            and take(cursor, b',"coin":"')
        ):
            return False
        record.coin = self.take_coin(cursor)
        if not (
            record.coin
            and take(cursor, b'","side":"')
            and take_side(cursor, &record.is_bid)
            and take(cursor, b'","px":"')
            and take_price(cursor, self.max_price, &record.px)
            and take(cursor, b'","raw_book_diff":')
        ):
            return False
        if take(cursor, b'"remove"}'):
            record.kind = REMOVE
            return True
        if take(cursor, b'{"new":{"sz":"'):
            record.kind = NEW
            if not (take_number(cursor, self.max_size, &record.sz) and take(cursor, b'"')):
                return False
            if take(cursor, b',"insertBefore":') and not take_whole(cursor, &record.before_oid):
                return False
            return take(cursor, b"}}}")
        record.kind = UPDATE
        return (
            take(cursor, b'{"update":{"origSz":"')
            and take_number(cursor, self.max_size, &record.old_sz)
            and take(cursor, b'","newSz":"')
            and take_number(cursor, self.max_size, &record.sz)
            and take(cursor, b'"}}}')
        )

    cdef inline int take_coin(self, Cursor *cursor) except -1:
        cdef int coin = take_word(cursor, self.words)
        cdef Word *word = &self.words.words[coin]
        if coin and word.as_coin == COIN_UNJUDGED:
            allowed = self.rules.allows(self.words.texts[coin])
            word.as_coin = (
                COIN_INVALID if allowed is None else COIN_ALLOWED if allowed else COIN_FILTERED
            )
        return NO_WORD if word.as_coin == COIN_INVALID else coin

    cdef inline bint take_time(self, Cursor *cursor, Clock *clock, int64_t *time_ns) except -1:
        cdef uint64_t fraction = 0
        if cursor.end - cursor.at < 20 or cursor.at[19] != c'.':
            return False
        if memcmp(cursor.at, clock.text, 19):
            clock.second_ns = self.rules.second_ns(cursor.at[:19])
            memcpy(clock.text, cursor.at, 19)
        if clock.second_ns < 0:
            return False
        cursor.at += 20
        cdef int digits = take_digits(cursor, &fraction)
        if not 0 < digits <= 9:
            return False
        time_ns[0] = clock.second_ns + fraction * POWERS[9 - digits]
        return True
