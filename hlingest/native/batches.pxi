# A block's events as records. One that does not fit a record is kept whole, as a Python object.
# `node.batches` documents the methods.

cdef enum:
    NEW = 0
    UPDATE = 1
    REMOVE = 2
    NO_OID = -1

cdef tuple DIFF_KINDS = ("new", "update", "remove")

cdef struct StatusRecord:
    Entry entry  # of a whole status, only oid, timestamp and flags
    int64_t time_ns
    uint16_t name
    bint is_whole
    bint has_hash
    int32_t builder_fee  # negative without a builder
    uint8_t[32] hash
    uint8_t[20] builder

cdef struct DiffRecord:
    wide sz
    wide old_sz
    int64_t oid
    int64_t px
    int64_t before_oid
    uint8_t[20] user
    uint16_t coin
    uint8_t kind
    uint8_t is_bid
    bint is_whole


@cython.final
cdef class Numbering:
    """Numbers at most `most` different keys from 0, in the order in which they first come."""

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
        cdef uint64_t at = spread(key) & self.mask
        while self.slots[at] and self.keys[self.slots[at] - 1] != key:
            at = (at + 1) & self.mask
        if not self.slots[at]:
            self.keys[self.count] = key
            self.count += 1
            self.slots[at] = self.count
        return self.slots[at] - 1


cdef class Batch:
    cdef Words words
    cdef dict whole  # by index
    cdef char *records
    cdef size_t record_size
    cdef Py_ssize_t size, room

    def __cinit__(self, Words words not None, events=()):
        self.words, self.whole = words, {}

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
        if type(other) is not type(self) or other.words is not self.words or other is self:
            raise TypeError("not another batch of this kind and engine")
        if not other.size:
            return
        self.make_room(other.size)
        for index, event in other.whole.items():
            self.whole[self.size + index] = event
        memcpy(self.next_record(), other.records, other.size * self.record_size)
        self.size += other.size

    def pick(self, indexes):
        cdef Batch picked = type(self)(self.words)
        cdef Py_ssize_t index
        picked.make_room(len(indexes))
        for index in indexes:
            if not 0 <= index < self.size:
                raise IndexError(index)
            if self.whole and index in self.whole:
                picked.whole[picked.size] = self.whole[index]
            memcpy(picked.next_record(), self.records + index * self.record_size, self.record_size)
            picked.size += 1
        return picked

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
        return 0

    cdef bint is_same(self, Py_ssize_t first, Py_ssize_t second) except -1:
        return self.at(first) == self.at(second)

    cdef object at(self, Py_ssize_t index):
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
    cdef void *add_whole(self, event) except NULL:
        self.make_room(1)
        cdef void *record = memset(self.next_record(), 0, self.record_size)
        self.whole[self.size] = event
        self.size += 1
        return record

    @cython.final
    cdef int truncate(self, Py_ssize_t size) except -1:
        while self.size > size:
            self.size -= 1
            self.whole.pop(self.size, None)
        return 0


@cython.final
cdef class Statuses(Batch):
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
            if record.is_whole:
                name, _, order, _, _ = self.whole[index]
                outline.append((name, order.coin, order.oid, order.tif, order.is_trigger))
            else:
                coin, tif = texts[record.entry.coin], texts[record.entry.tif]
                outline.append((texts[record.name], coin, record.entry.oid, tif, False))
        return outline

    def endings(self):
        cdef StatusRecord *record
        cdef Py_ssize_t index
        cdef dict endings = {}
        for index in range(self.size):
            record = self.record(index)
            if record.name not in (OPEN_WORD, TRIGGERED_WORD):
                name = self.whole[index].name if record.is_whole else self.words.texts[record.name]
                endings[record.entry.oid] = name
        return endings

    def ending_finder(self):
        return StatusIndex(self, False)

    def placings(self):
        cdef StatusRecord *record
        cdef Py_ssize_t index
        cdef dict placings = {}
        for index in range(self.size):
            record = self.record(index)
            if record.name == TRIGGERED_WORD or (
                record.name == OPEN_WORD and not record.entry.flags & IS_TRIGGER
            ):
                placings[record.entry.oid] = index
        return placings

    def users(self):
        cdef Py_ssize_t index
        return [
            self.whole[index].order.user.lower()
            if self.record(index).is_whole
            else hex_text(self.record(index).entry.user, 20)
            for index in range(self.size)
        ]

    def about_stops(self, stop_oids, bytearray sieve not None):
        cdef Py_ssize_t mask = len(sieve) - 1, index
        cdef const uint8_t *maybe_stop = sieve
        cdef uint8_t[256] maybe_seen
        cdef Entry *entry
        cdef list found = []
        cdef set seen = set()
        if mask < 0:
            raise ValueError("the sieve is empty")
        memset(maybe_seen, 0, sizeof(maybe_seen))
        for index in range(self.size):
            prefetch(&maybe_stop[self.record(min(index + 16, self.size - 1)).entry.oid & mask])
            entry = &self.record(index).entry
            if (
                entry.flags & (IS_TRIGGER | HAS_CHILDREN)
                or (maybe_stop[entry.oid & mask] and entry.oid in stop_oids)
                or (maybe_seen[entry.oid & 255] and entry.oid in seen)
            ):
                maybe_seen[entry.oid & 255] = True
                seen.add(entry.oid)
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

    cdef str coin_at(self, Py_ssize_t index):
        if self.record(index).is_whole:
            return self.whole[index].order.coin
        return self.words.texts[self.record(index).entry.coin]

    cdef object at(self, Py_ssize_t index):
        cdef StatusRecord *record = self.record(index)
        if record.is_whole:
            return self.whole[index]
        coin = self.words.texts[record.entry.coin]
        return self.around(record, unpack_order(self.words, &record.entry, coin, None))

    cdef uint64_t repeat_key(self, Py_ssize_t index) noexcept:
        return self.record(index).entry.oid ^ <uint64_t>self.record(index).name << 48

    cdef object around(self, const StatusRecord *record, order):
        return named(Status, (
            self.words.texts[record.name],
            record.time_ns,
            order,
            hex_text(record.hash, 32) if record.has_hash else None,
            None if record.builder_fee < 0 else (hex_text(record.builder, 20), record.builder_fee),
        ))

    cdef int append_whole(self, status) except -1:
        cdef StatusRecord *record = <StatusRecord *>self.add_whole(status)
        order = status.order
        record.is_whole = True
        record.name = self.words.of_text(status.name)
        record.time_ns = status.time_ns
        record.entry.oid, record.entry.timestamp = order.oid, order.timestamp
        record.entry.flags = IS_TRIGGER if order.is_trigger else 0
        if order.children != b"[]":
            record.entry.flags |= HAS_CHILDREN
        return 0


@cython.final
cdef class Diffs(Batch):
    def __cinit__(self, words, events=()):
        self.record_size = sizeof(DiffRecord)

    def new_oids(self):
        cdef Py_ssize_t index
        return [
            self.record(index).oid for index in range(self.size) if self.record(index).kind == NEW
        ]

    def of_coins(self, coins, Py_ssize_t start):
        cdef Py_ssize_t index
        return [
            self.at(index) for index in range(max(start, 0), self.size) if self.coin_at(index) in coins
        ]

    cdef inline DiffRecord *record(self, Py_ssize_t index) noexcept:
        return <DiffRecord *>self.records + index

    cdef str coin_at(self, Py_ssize_t index):
        if self.record(index).is_whole:
            return self.whole[index].coin
        return self.words.texts[self.record(index).coin]

    cdef object at(self, Py_ssize_t index):
        cdef DiffRecord *record = self.record(index)
        if record.is_whole:
            return self.whole[index]
        return named(Diff, (
            DIFF_KINDS[record.kind],
            self.words.texts[record.coin],
            record.oid,
            hex_text(record.user, 20),
            record.is_bid != 0,
            record.px,
            from_wide(record.sz),
            from_wide(record.old_sz),
            None if record.before_oid == NO_OID else record.before_oid,
        ))

    cdef int append_whole(self, diff) except -1:
        cdef DiffRecord *record = <DiffRecord *>self.add_whole(diff)
        record.is_whole, record.oid, record.kind = True, diff.oid, DIFF_KINDS.index(diff.kind)
        return 0

    cdef uint64_t repeat_key(self, Py_ssize_t index) noexcept:
        return self.record(index).oid

    cdef bint is_same(self, Py_ssize_t first, Py_ssize_t second) except -1:
        if not (self.record(first).is_whole or self.record(second).is_whole):
            if self.record(first).kind != self.record(second).kind:
                return False
        return Batch.is_same(self, first, second)


@cython.final
cdef class StatusIndex:
    """Finds an oid's last status in a batch: among those that place orders, or among the others."""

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
        cdef StatusRecord *record = self.find(oid)
        if record == NULL:
            return None
        return self.statuses.words.texts[record.name] if record.name else self(oid).name

    cdef inline int32_t *slot(self, int64_t oid) noexcept:
        cdef uint64_t at = spread(oid) & self.mask
        while self.slots[at] and self.statuses.record(self.slots[at] - 1).entry.oid != oid:
            at = (at + 1) & self.mask
        return &self.slots[at]
