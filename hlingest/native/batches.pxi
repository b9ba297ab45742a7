# Batches: a block's events, stored as C structs called records. An event that does not fit a record
# is kept "whole", as a Python object. `node.batches` documents the public methods.

cdef enum:
    NEW = 0
    UPDATE = 1
    REMOVE = 2
    NO_OID = -1

cdef tuple DIFF_KINDS = ("new", "update", "remove")

cdef struct RecordHead:  # each kind of record begins with this
    uint32_t details_at  # 1 + the offset of its `Details` in the batch, in 8-byte units; 0 if none
    bint is_whole

cdef struct StatusRecord:
    RecordHead head
    uint16_t name
    uint8_t has_hash
    int32_t builder_fee  # negative without a builder
    Entry entry  # for a whole status, only oid, timestamp and flags are set
    int64_t time_ns
    uint8_t[32] hash
    uint8_t[20] builder

cdef struct DiffRecord:  # for a whole diff, all but the user and the coin are set
    RecordHead head
    wide sz
    wide old_sz
    int64_t oid
    int64_t px
    int64_t before_oid
    uint8_t[20] user
    uint16_t coin
    uint8_t kind
    uint8_t is_bid
    uint8_t has_side
    uint8_t has_user


@cython.final
cdef class Numbering:
    """Numbers distinct integer keys from 0 as they first appear. It holds at most `most` keys."""

    cdef int32_t *slots  # a number plus one
    cdef uint64_t *keys
    cdef uint64_t mask
    cdef Py_ssize_t count

    def __cinit__(self, Py_ssize_t most):
        self.mask = 15
        while self.mask < <uint64_t>(2 * most):
            self.mask = 2 * self.mask + 1
        self.slots = <int32_t *>zeroed(self.mask + 1, sizeof(int32_t))
        self.keys = <uint64_t *>zeroed(most + 1, sizeof(uint64_t))

    def __dealloc__(self):
        free(self.slots)
        free(self.keys)

    cdef inline Py_ssize_t of(self, uint64_t key) noexcept:
        """Returns a key's number, assigning the next one if the key is new."""
        cdef uint64_t at = spread(key) & self.mask
        while self.slots[at] and self.keys[self.slots[at] - 1] != key:
            at = (at + 1) & self.mask
        if not self.slots[at]:
            self.keys[self.count] = key
            self.count += 1
            self.slots[at] = self.count
        return self.slots[at] - 1


cdef class Batch:
    """A block's events as an array of fixed-size records. Each kind of event has a subclass."""

    cdef Words words
    cdef dict whole  # the events that are kept as Python objects, by index
    cdef Buffer details
    cdef char *records
    cdef size_t record_size
    cdef Py_ssize_t size, room

    def __cinit__(self, Words words not None, events=()):
        self.words, self.whole, self.details = words, {}, Buffer()

    def __init__(self, words, events=()):
        for event in events:
            self.append_whole(event)

    def __dealloc__(self):
        free(self.records)

    def __len__(self):
        return self.size

    def __getitem__(self, Py_ssize_t index):
        if not 0 <= index < self.size:
            raise IndexError(index)
        return self.at(index)

    def extend(self, Batch other not None):
        cdef Py_ssize_t index
        if type(other) is not type(self) or other.words is not self.words or other is self:
            raise TypeError("not another batch of this kind and engine")
        self.make_room(other.size)
        for index in range(other.size):
            self.append_from(other, index)

    def drop_repeats(self):
        cdef Numbering keys = Numbering(self.size)
        cdef int32_t *last = <int32_t *>zeroed(self.size + 1, sizeof(int32_t))  # an index plus one
        cdef Py_ssize_t index, number
        cdef set repeats = set()
        try:
            for index in range(self.size):
                number = keys.of(self.repeat_key(index))
                if last[number] and self.is_same(last[number] - 1, index):
                    repeats.add(index)
                last[number] = index + 1
        finally:
            free(last)
        if repeats:
            self.drop(repeats)
        return sorted(repeats)

    cdef int drop(self, set indexes) except -1:
        """Removes the events at these indexes, and closes the gaps."""
        cdef Py_ssize_t index, kept = 0, size = self.record_size
        cdef dict whole = {}
        for index in range(self.size):
            if index not in indexes:
                memmove(self.records + kept * size, self.records + index * size, size)
                if index in self.whole:
                    whole[kept] = self.whole[index]
                kept += 1
        self.size, self.whole = kept, whole
        return 0

    cdef str coin_at(self, Py_ssize_t index):
        raise NotImplementedError

    cdef uint64_t repeat_key(self, Py_ssize_t index) noexcept:
        """Returns a key that equal events share, by which `drop_repeats` finds candidates."""
        return 0

    cdef bint is_same(self, Py_ssize_t first, Py_ssize_t second) except -1:
        return self.at(first) == self.at(second)

    cdef object at(self, Py_ssize_t index):
        """Returns the event at an index as a Python object."""
        raise NotImplementedError

    cdef int append_whole(self, event) except -1:
        raise NotImplementedError

    @cython.final
    cdef inline int make_room(self, Py_ssize_t more) except -1:
        return reserve(<void **>&self.records, &self.room, self.size + more, self.record_size)

    @cython.final
    cdef inline void *next_record(self) noexcept:
        return self.records + self.size * self.record_size

    @cython.final
    cdef inline RecordHead *head(self, Py_ssize_t index) noexcept:
        return <RecordHead *>(self.records + index * self.record_size)

    @cython.final
    cdef inline const Details *details_of(self, const RecordHead *head) noexcept:
        if not head.details_at:
            return &NO_DETAILS
        return <const Details *>(self.details.data + 8 * <size_t>(head.details_at - 1))

    @cython.final
    cdef inline Details *add_details(self, RecordHead *head, Py_ssize_t size) except NULL:
        """Reserves `size` bytes for a record's `Details`, and returns them to be filled."""
        head.details_at = self.details.size // 8 + 1
        cdef char *start = <char *>self.details.add((size + 7) & ~7)
        memset(self.details.data + self.details.size - 8, 0, 8)
        return <Details *>start

    @cython.final
    cdef inline int append_from(self, Batch other, Py_ssize_t index) except -1:
        """Appends a copy of one event from another batch of the same kind."""
        self.make_room(1)
        cdef const RecordHead *source = other.head(index)
        cdef RecordHead *copy = <RecordHead *>memcpy(self.next_record(), source, self.record_size)
        cdef Py_ssize_t size
        if source.is_whole:
            self.whole[self.size] = other.whole[index]
        elif source.details_at:
            size = details_size(other.details_of(source), TEXTS)
            memcpy(self.add_details(copy, size), other.details_of(source), size)
        self.size += 1
        return 0

    @cython.final
    cdef void *add_whole(self, event) except NULL:
        """Appends an event as a Python object, and returns its zeroed record to be filled."""
        self.make_room(1)
        cdef RecordHead *record = <RecordHead *>memset(self.next_record(), 0, self.record_size)
        record.is_whole = True
        self.whole[self.size] = event
        self.size += 1
        return record

    @cython.final
    cdef int truncate(self, Py_ssize_t size) except -1:
        while self.size > size:
            self.size -= 1
            if self.whole:
                self.whole.pop(self.size, None)
        return 0


@cython.final
cdef class Statuses(Batch):
    """A block's order statuses, stored as C records."""

    def __cinit__(self, words, events=()):
        self.record_size = sizeof(StatusRecord)

    def names(self):
        cdef Word *words = self.words.words
        cdef Py_ssize_t index
        cdef list numbers = []
        for index in range(self.size):
            if words[self.record(index).name].count == 0:
                numbers.append(self.record(index).name)
            words[self.record(index).name].count += 1
        counts = {}
        for index in numbers:
            counts[self.words.texts[index]], words[index].count = words[index].count, 0
        if counts.pop(None, 0):
            for index, status in self.whole.items():
                if self.record(index).name == NO_WORD:
                    counts[status.name] = counts.get(status.name, 0) + 1
        return counts

    def outline(self):
        cdef list texts = self.words.texts, outline = []
        cdef StatusRecord *record
        cdef Py_ssize_t index
        for index in range(self.size):
            record = self.record(index)
            if record.head.is_whole:
                name, order = self.whole[index].name, self.whole[index].order
                outline.append((name, order.coin, order.oid, order.tif, order.is_trigger))
            else:
                coin, tif = texts[record.entry.coin], texts[record.entry.tif]
                is_trigger = record.entry.flags & IS_TRIGGER != 0
                outline.append((texts[record.name], coin, record.entry.oid, tif, is_trigger))
        return outline

    def endings(self):
        cdef StatusRecord *record
        cdef Py_ssize_t index
        cdef dict endings = {}
        for index in range(self.size):
            record = self.record(index)
            if record.name not in (OPEN_WORD, TRIGGERED_WORD):
                endings[record.entry.oid] = self.name_at(index)
        return endings

    def ending_finder(self):
        return StatusIndex(self, False)

    def users(self):
        cdef Py_ssize_t index
        return [
            self.whole[index].order.user.lower()
            if self.record(index).head.is_whole
            else hex_text(self.record(index).entry.user, 20)
            for index in range(self.size)
        ]

    def of_users(self, set users not None):
        cdef uint8_t[256] is_tag
        cdef uint8_t[20] address
        cdef const Entry *entry
        cdef Py_ssize_t index
        cdef list found = []
        memset(is_tag, 0, sizeof(is_tag))
        for user in users:
            if unhex_text(user, address, 20):
                is_tag[user_tag(address)] = True
        for index in range(self.size):
            entry = &self.record(index).entry
            is_address = entry.flags & HAS_USER and not self.record(index).head.is_whole
            if is_address and not (is_tag[user_tag(entry.user)] and hex_text(entry.user, 20) in users):
                continue
            if (status := self.at(index)).order.user.lower() in users:
                found.append(status)
        return found

    def about_families(self, parents, children, bytearray sieve not None):
        cdef Py_ssize_t mask = len(sieve) - 1, index
        cdef const uint8_t *maybe_member = sieve
        cdef uint8_t[256] maybe_seen
        cdef StatusRecord *status
        cdef int64_t oid
        cdef list found = []
        cdef set seen = set()
        if mask < 0:
            raise ValueError("the sieve is empty")
        memset(maybe_seen, 0, sizeof(maybe_seen))
        for index in range(self.size):
            prefetch(&maybe_member[self.record(min(index + 16, self.size - 1)).entry.oid & mask])
            status = self.record(index)
            oid = status.entry.oid
            if (
                status.entry.flags & HAS_CHILDREN
                or (status.entry.flags & IS_TRIGGER and self.name_at(index).endswith(REJECTIONS))
                or (maybe_member[oid & mask] and (oid in parents or oid in children))
                or (maybe_seen[oid & 255] and oid in seen)
            ):
                maybe_seen[oid & 255] = True
                seen.add(oid)
                found.append(self.at(index))
        return found

    def newest(self):
        cdef int64_t timestamp = 0, oid = 0
        cdef Py_ssize_t index
        for index in range(self.size):
            timestamp = max(timestamp, self.record(index).entry.timestamp)
            oid = max(oid, self.record(index).entry.oid)
        return timestamp, oid

    cdef inline StatusRecord *record(self, Py_ssize_t index) noexcept:
        return <StatusRecord *>self.records + index

    cdef inline str name_at(self, Py_ssize_t index):
        cdef uint16_t name = self.record(index).name
        return self.words.texts[name] if name else self.whole[index].name

    cdef str coin_at(self, Py_ssize_t index):
        if self.record(index).head.is_whole:
            return self.whole[index].order.coin
        return self.words.texts[self.record(index).entry.coin]

    cdef object at(self, Py_ssize_t index):
        cdef StatusRecord *record = self.record(index)
        if record.head.is_whole:
            return self.whole[index]
        coin = self.words.texts[record.entry.coin]
        cdef const Details *details = self.details_of(&record.head)
        unknown = ()
        if details.sizes[UNKNOWN_IN_EVENT] or details.sizes[UNKNOWN_IN_PART]:
            unknown = (text_of(details, UNKNOWN_IN_EVENT), text_of(details, UNKNOWN_IN_PART))
        return named(Status, (
            self.words.texts[record.name],
            record.time_ns,
            order_of(self.words, &record.entry, coin, details),
            hex_text(record.hash, 32) if record.has_hash else None,
            None if record.builder_fee < 0 else (hex_text(record.builder, 20), record.builder_fee),
            unknown,
        ))

    cdef inline bytes extra_of(self, const StatusRecord *record):
        """Returns the `Details` bytes that a table keeps beside a status's order, or None.

        The status must not be a whole one.
        """
        return order_details(self.details_of(&record.head)) if record.head.details_at else None

    cdef uint64_t repeat_key(self, Py_ssize_t index) noexcept:
        return self.record(index).entry.oid ^ <uint64_t>self.record(index).name << 48

    cdef int append_whole(self, status) except -1:
        cdef StatusRecord *record = <StatusRecord *>self.add_whole(status)
        order = status.order
        record.name = self.words.of_text(status.name)
        record.time_ns = status.time_ns
        record.entry.oid, record.entry.timestamp = order.oid, order.timestamp
        record.entry.flags = IS_TRIGGER if order.is_trigger else 0
        if order.children != b"[]":
            record.entry.flags |= HAS_CHILDREN
        return 0


@cython.final
cdef class Diffs(Batch):
    """A block's book diffs, stored as C records."""

    def __cinit__(self, words, events=()):
        self.record_size = sizeof(DiffRecord)

    cdef inline DiffRecord *record(self, Py_ssize_t index) noexcept:
        return <DiffRecord *>self.records + index

    cdef str coin_at(self, Py_ssize_t index):
        if self.record(index).head.is_whole:
            return self.whole[index].coin
        return self.words.texts[self.record(index).coin]

    cdef object at(self, Py_ssize_t index):
        cdef DiffRecord *record = self.record(index)
        if record.head.is_whole:
            return self.whole[index]
        cdef const Details *details = self.details_of(&record.head)
        unknown = ()
        if record.head.details_at:
            texts = (UNKNOWN_IN_EVENT, UNKNOWN_IN_PART, UNKNOWN_IN_ORDER)
            unknown = tuple([text_of(details, text) for text in texts])
        return named(Diff, (
            DIFF_KINDS[record.kind],
            self.words.texts[record.coin],
            record.oid,
            hex_text(record.user, 20) if record.has_user else "",
            record.is_bid != 0 if record.has_side else None,
            record.px,
            from_wide(record.sz),
            from_wide(record.old_sz),
            None if record.before_oid == NO_OID else record.before_oid,
            unknown,
        ))

    cdef int append_whole(self, diff) except -1:
        cdef DiffRecord *record = <DiffRecord *>self.add_whole(diff)
        record.oid, record.kind, record.px = diff.oid, DIFF_KINDS.index(diff.kind), diff.px
        record.sz, record.old_sz = to_wide(diff.sz), to_wide(diff.old_sz)
        record.is_bid, record.has_side = bool(diff.is_bid), diff.is_bid is not None
        record.before_oid = NO_OID if diff.before_oid is None else diff.before_oid
        return 0

    cdef uint64_t repeat_key(self, Py_ssize_t index) noexcept:
        return self.record(index).oid

    cdef bint is_same(self, Py_ssize_t first, Py_ssize_t second) except -1:
        if not (self.record(first).head.is_whole or self.record(second).head.is_whole):
            if self.record(first).kind != self.record(second).kind:
                return False
        return Batch.is_same(self, first, second)


@cython.final
cdef class Fills(Batch):
    """A batch in which the scanner collects fills, all of them as Python objects."""

    cdef bint keeps_all_coins

    def __cinit__(self, words, events=()):
        self.record_size = sizeof(RecordHead)

    def __init__(self, words, bint keeps_all_coins):
        self.keeps_all_coins = keeps_all_coins

    def as_list(self):
        return list(self.whole.values())

    cdef int append_whole(self, fill) except -1:
        self.add_whole(fill)
        return 0


@cython.final
cdef class StatusIndex:
    """A hash index that finds an oid's last status in a batch.

    With `placing` it covers the `open` and `triggered` statuses, and without it all the others.
    """

    cdef Statuses statuses
    cdef int32_t *slots  # an index plus one
    cdef uint64_t mask

    def __cinit__(self, Statuses statuses not None, bint placing):
        cdef Py_ssize_t index
        self.statuses, self.mask = statuses, 15
        while self.mask < <uint64_t>(2 * statuses.size):
            self.mask = 2 * self.mask + 1
        self.slots = <int32_t *>zeroed(self.mask + 1, sizeof(int32_t))
        for index in range(statuses.size):
            if (statuses.record(index).name in (OPEN_WORD, TRIGGERED_WORD)) == placing:
                self.slot(statuses.record(index).entry.oid)[0] = index + 1

    def __dealloc__(self):
        free(self.slots)

    def __call__(self, int64_t oid):
        cdef int32_t index = self.slot(oid)[0] - 1
        return None if index < 0 else self.statuses.at(index)

    cdef inline StatusRecord *find(self, int64_t oid) noexcept:
        cdef int32_t index = self.slot(oid)[0] - 1
        return NULL if index < 0 else self.statuses.record(index)

    cdef inline str name_of(self, int64_t oid):
        cdef int32_t index = self.slot(oid)[0] - 1
        return None if index < 0 else self.statuses.name_at(index)

    cdef inline int32_t *slot(self, int64_t oid) noexcept:
        cdef uint64_t at = spread(oid) & self.mask
        while self.slots[at] and self.statuses.record(self.slots[at] - 1).entry.oid != oid:
            at = (at + 1) & self.mask
        return &self.slots[at]
