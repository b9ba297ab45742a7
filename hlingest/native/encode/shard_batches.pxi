# Splits batches by coin for other processes, and rebuilds them there. Each shard's batch travels as
# a tuple of the records' bytes, their details, and the events that are kept as Python objects.

@cython.final
cdef class ShardSplitter:
    """Splits batches of events by coin into shards that can be sent to other processes."""

    cdef Words words
    cdef object shard_of
    cdef int shards
    cdef bint for_books_only
    cdef int32_t *shard_of_word  # each coin's shard plus one; 0 until it is looked up

    def __cinit__(self, Words words not None, shard_of, int shards, bint for_books_only):
        self.for_books_only = for_books_only
        self.words, self.shard_of, self.shards = words, shard_of, shards
        self.shard_of_word = <int32_t *>zeroed(MAX_WORDS, sizeof(int32_t))

    def __dealloc__(self):
        free(self.shard_of_word)

    def texts(self):
        return self.words.texts[1:]

    def split(self, Batch batch not None):
        cdef list parts = [type(batch)(self.words) for _ in range(self.shards)]
        cdef bint is_statuses = type(batch) is Statuses
        cdef Batch part
        cdef Py_ssize_t index
        cdef uint32_t word
        for index in range(batch.size):
            if batch.head(index).is_whole:
                event = batch.whole[index]
                part = parts[self.shard(event.order.coin if is_statuses else event.coin)]
                part.append_whole(event)
                continue
            if is_statuses:
                word = (<Statuses>batch).record(index).entry.coin
            else:
                word = (<Diffs>batch).record(index).coin
            if not self.shard_of_word[word]:
                self.shard_of_word[word] = self.shard(self.words.texts[word]) + 1
            part = parts[self.shard_of_word[word] - 1]
            part.append_from(batch, index)
            if is_statuses:
                self.blank_unused(<StatusRecord *>part.head(part.size - 1))
        return [self.shard_batch_of(part) for part in parts]

    cdef tuple shard_batch_of(self, Batch batch):
        records = PyBytes_FromStringAndSize(batch.records, batch.size * batch.record_size)
        return records, batch.details.take(), batch.whole

    cdef inline void blank_unused(self, StatusRecord *record) noexcept:
        """Zeroes the fields of a status that nobody will read, since zeros compress very well."""
        cdef Entry *entry = &record.entry
        if self.for_books_only and record.name not in (OPEN_WORD, TRIGGERED_WORD):
            entry.timestamp = 0
            entry.flags &= ~<uint32_t>HAS_CLOID
        if self.for_books_only:
            record.has_hash, record.builder_fee = False, -1
        if not entry.flags & HAS_USER:
            memset(entry.user, 0, sizeof(entry.user))
        if not entry.flags & HAS_CLOID:
            memset(entry.cloid, 0, sizeof(entry.cloid))
        if not record.has_hash:
            memset(record.hash, 0, sizeof(record.hash))
        if record.builder_fee < 0:
            memset(record.builder, 0, sizeof(record.builder))

    cdef int shard(self, coin) except -1:
        return self.shard_of(coin) % self.shards


@cython.final
cdef class Unpacker:
    """Rebuilds batches from a `ShardSplitter`'s shards, translating its word numbers to this process's."""

    cdef Words ours, theirs
    cdef uint16_t *our_word
    cdef bint has_all

    def __cinit__(self, Words words not None, list texts not None):
        self.ours, self.theirs, self.has_all = words, Words(), True
        self.our_word = <uint16_t *>zeroed(MAX_WORDS + 1, sizeof(uint16_t))
        for text in texts:
            self.our_word[self.theirs.of_text(text)] = number = words.of_text(text)
            self.has_all &= number != NO_WORD

    def __dealloc__(self):
        free(self.our_word)

    def unpack(self, kind, bytes records not None, bytes details not None, dict whole not None):
        cdef Batch batch = kind(self.ours if self.has_all else self.theirs)
        cdef Py_ssize_t index, size = len(records) // batch.record_size
        cdef StatusRecord *status
        if not size:
            return kind(self.ours)
        batch.make_room(size)
        memcpy(batch.records, <const char *>records, size * batch.record_size)
        batch.size, batch.whole = size, whole
        batch.details.put_all(details)
        if not self.has_all:
            return kind(self.ours, batch)
        for index in range(size):
            if kind is Diffs:
                (<Diffs>batch).record(index).coin = self.our_word[(<Diffs>batch).record(index).coin]
                continue
            status = (<Statuses>batch).record(index)
            status.name = self.our_word[status.name]
            status.entry.coin = self.our_word[<uint16_t>status.entry.coin]
            status.entry.tif = self.our_word[status.entry.tif]
            status.entry.order_type = self.our_word[status.entry.order_type]
        return batch
