# Parses the lines whose events it can prove valid. It never reports an error: whatever it refuses
# goes to pydantic.

cdef enum:  # an envelope's fields
    F_LOCAL_TIME = 1 << 0
    F_BLOCK_TIME = 1 << 1
    F_HEIGHT = 1 << 2
    F_EVENTS = 1 << 3

cdef struct Header:
    int64_t key  # the height; for plain statuses and fills the time
    int64_t time_ns
    int64_t local_ns


@cython.final
cdef class Scanner:
    """A fast parser of the node's JSON lines. `core.pyi` documents the public methods."""

    cdef Reading reading
    # The state of the current call to `lines`:
    cdef object validate
    cdef Py_ssize_t filtered, validated
    cdef dict left_out  # see `backend.codec.LeftOut`
    cdef int64_t wanted_key  # negative for any

    def __cinit__(self, Words words not None, rules):
        self.reading = Reading(words, rules)

    def lines(
        self, Batch batch not None, validate, bytes data not None, Py_ssize_t start, Py_ssize_t end,
        bint enveloped, bint one_line, int64_t key,
    ):
        if not 0 <= start < end <= len(data) or data[end - 1] != c'\n':
            raise ValueError("not a span of whole lines")
        cdef const uint8_t *base = data
        cdef Cursor cursor = Cursor(base + start, base + end, NULL, False, False)
        cdef Header first = Header(0, 0, 0), header = first
        cdef Py_ssize_t done = start, size, filtered = 0, validated = 0, note_count
        cdef list notes = []
        self.validate, self.wanted_key, self.reading.notes = validate, key, notes
        self.filtered = self.validated = 0
        self.left_out = {}
        while done < end:
            size, note_count = batch.size, len(notes)
            if not (
                self.take_line(&cursor, batch, &header, enveloped)
                and (self.wanted_key < 0 or header.key == self.wanted_key)
                and (done == start or header.time_ns == first.time_ns)
            ):
                batch.truncate(size)
                del notes[note_count:]
                break
            if done == start:
                first, self.wanted_key = header, header.key
            done, first.local_ns = cursor.at - base, header.local_ns
            filtered, validated = self.filtered, self.validated
            if one_line:
                break
        if done == start:
            return self.slow_note(&cursor)
        # A refused line may have counted some filtered events already. Leave those out.
        left_out = {at: min(n, filtered) for at, n in self.left_out.items() if at <= batch.size}
        return done, first.key, first.time_ns, first.local_ns, filtered, validated, left_out, notes

    def entries(self, Statuses batch not None, bytes data not None, Py_ssize_t start):
        if not 0 <= start <= len(data):
            raise ValueError("not a place in the data")
        cdef const uint8_t *base = data
        cdef Cursor cursor = Cursor(base + start, base + len(data), NULL, True, False)
        cdef Py_ssize_t done = start, note_count = 0
        cdef StatusRecord *record
        cdef list notes = []
        self.reading.notes = notes
        skip_space(&cursor)
        while done == start or take_punctuation(&cursor, c','):
            batch.make_room(1)
            record = <StatusRecord *>batch.next_record()
            self.reading.begin_event(&cursor)
            if not take_snapshot_entry(self.reading, &cursor, record):
                break
            if self.reading.allows(record.entry.coin):
                self.reading.add_record(batch, &record.head)
            done, note_count = cursor.at - base, len(notes)
        return done, notes[:note_count]

    cdef inline bint take_line(
        self, Cursor *cursor, Batch batch, Header *header, bint enveloped
    ) except -1:
        cursor.blamed = NULL
        if enveloped:
            return self.take_envelope(cursor, batch, header) and take_line_end(cursor)
        if not self.take_event(cursor, batch, &header.time_ns):
            return False
        header.key = header.time_ns
        return take_line_end(cursor)

    cdef inline bint take_envelope(self, Cursor *cursor, Batch batch, Header *header) except -1:
        cdef Fields fields = open_fields(cursor)
        cdef Clock *local_clock = &self.reading.local_clock
        cdef Clock *block_clock = &self.reading.block_clock
        while fields.state == FIELDS_OPEN:
            if take_key(&fields, b'"local_time"'):
                end_field(&fields, F_LOCAL_TIME, self.reading.take_time(cursor, local_clock, &header.local_ns))
            if take_key(&fields, b'"block_time"'):
                end_field(&fields, F_BLOCK_TIME, self.reading.take_time(cursor, block_clock, &header.time_ns))
            if take_key(&fields, b'"block_number"'):
                end_field(&fields, F_HEIGHT, take_whole(cursor, &header.key))
            if take_key(&fields, b'"events"'):
                end_field(&fields, F_EVENTS, self.take_events(cursor, batch))
            self.reading.end_round(&fields, IN_ENVELOPE, NOT_KEPT)
        return has_all(&fields, F_LOCAL_TIME | F_BLOCK_TIME | F_HEIGHT | F_EVENTS)

    cdef inline bint take_events(self, Cursor *cursor, Batch batch) except -1:
        cdef const uint8_t *start
        cdef int64_t time_ns = 0
        cdef Py_ssize_t note_count
        if not take_punctuation(cursor, c'['):
            return False
        if take_byte(cursor, c']'):
            return True
        while True:
            start, note_count = cursor.at, len(self.reading.notes)
            if not self.take_event(cursor, batch, &time_ns):
                cursor.at = start
                del self.reading.notes[note_count:]
                if not self.hand_over_event(cursor, batch):
                    return False
            if not take_punctuation(cursor, c','):
                cursor.blamed = NULL
                return take_byte(cursor, c']')

    cdef inline bint take_event(self, Cursor *cursor, Batch batch, int64_t *time_ns) except -1:
        batch.make_room(1)
        cdef void *record = batch.next_record()
        cdef int coin
        self.reading.begin_event(cursor)
        if type(batch) is Statuses:
            if not take_status(self.reading, cursor, <StatusRecord *>record):
                return False
            coin, time_ns[0] = (<StatusRecord *>record).entry.coin, (<StatusRecord *>record).time_ns
        elif type(batch) is Diffs:
            if not take_diff(self.reading, cursor, <DiffRecord *>record):
                return False
            coin = (<DiffRecord *>record).coin
        else:
            fill = take_fill(self.reading, cursor)
            if fill is None:
                return False
            time_ns[0] = fill[1]["time"] * 1_000_000
            return self.add_whole(batch, fill, fill[1]["coin"])
        if self.reading.allows(coin):
            self.reading.add_record(batch, <RecordHead *>record)
        else:
            self.leave_out(batch)
        return True

    cdef bint hand_over_event(self, Cursor *cursor, Batch batch) except -1:
        """Has pydantic parse one refused event, so that the rest of its line stays fast."""
        cdef const uint8_t *start = cursor.at
        cdef Py_ssize_t size = batch.size
        if not skip_value(cursor, MAX_DEPTH):
            return False
        valid = self.validate(start[:cursor.at - start])
        if valid is None:
            return False
        event, coin, notes = valid
        self.reading.notes += (*notes, self.slow_note(cursor))
        self.add_whole(batch, event, coin)
        self.validated += batch.size - size
        return True

    cdef bint add_whole(self, Batch batch, event, str coin) except -1:
        if (type(batch) is Fills and (<Fills>batch).keeps_all_coins) or self.reading.rules.allows(coin):
            batch.append_whole(event)
        else:
            self.leave_out(batch)
        return True

    cdef inline int leave_out(self, Batch batch) except -1:
        """Counts an event of an unwanted coin, and records its position in the batch."""
        self.filtered += 1
        self.left_out[batch.size] = self.filtered
        return 0

    cdef str slow_note(self, const Cursor *cursor):
        """Returns the name of the counter for the JSON field at which the scanner gave up."""
        cdef const uint8_t *key = cursor.blamed
        excerpt = b"" if key == NULL else key[:min(cursor.end - key, MAX_TEXT_BYTES)]
        return self.reading.rules.slow_note(excerpt)
