# Reads a JSON object's fields in any order, and keeps those that the schema does not know.
#
# A reader tries its keys one after the other, in the order in which the node writes them today, and
# repeats that round until the object is closed. So today's order takes one round, in which every
# guess is right, and any other takes a few more. A round that matches no key has reached an unknown
# one.

cdef extern from *:
    """
    enum { FIELDS_OPEN, FIELDS_CLOSED, FIELDS_REFUSED };

    typedef struct {
        Cursor *cursor;
        const uint8_t *key;        /* of the field that is next, or is being read */
        const uint8_t *round_key;  /* the one at which this round began */
        uint64_t unknown_seen;
        uint32_t seen;
        int state;
    } Fields;

    static ALWAYS_INLINE int refuse(Fields *fields) {
        fields->state = FIELDS_REFUSED;
        if (!fields->cursor->blamed)
            fields->cursor->blamed = fields->key;
        return 0;
    }

    #define take_literally(fields, literal) \\
        usually((fields)->state == FIELDS_OPEN && take((fields)->cursor, literal))

    #define take_key(fields, quoted) \\
        (take_literally(fields, quoted) && (take_punctuation((fields)->cursor, ':') || refuse(fields)))
    """
    enum:
        FIELDS_OPEN
        FIELDS_CLOSED
    ctypedef struct Fields:
        Cursor *cursor
        const uint8_t *key
        const uint8_t *round_key
        uint64_t unknown_seen
        uint32_t seen
        int state
    bint refuse(Fields *fields)
    bint take_literally(Fields *fields, const char *literal)
    bint take_key(Fields *fields, const char *quoted)

cdef enum:  # the objects in which a field can be unknown
    IN_ENVELOPE, IN_STATUS, IN_BUILDER, IN_ORDER, IN_DIFF, IN_BOOK_DIFF, IN_NEW, IN_UPDATE
    IN_FILL, IN_LIQUIDATION

cdef tuple PLACE_NAMES = tuple(
    "envelope status builder order diff raw_book_diff new update fill liquidation".split()
)

cdef enum:
    NOT_KEPT = -1  # given in place of a `Details` text, to discard an unknown field
    MAX_UNKNOWN_KEYS = 64  # in one event; each has a bit in `unknown_seen`
    MAX_ORDER_FIELD_BYTES = 8000  # `node.unknown_fields` decides on a longer one
    MAX_EXCERPTS = MAX_UNKNOWN_KEYS + 2

cdef struct UnknownKey:
    int place
    int size
    uint8_t[MAX_TEXT_BYTES] text

cdef struct Excerpt:  # a part of the line that goes into one of the event's `Details`' texts
    const uint8_t *start
    const uint8_t *end
    int text
    bint has_spaces

cdef struct Clock:  # the last second that was read, as text and as nanoseconds
    uint8_t[19] text
    int64_t second_ns

cdef enum:
    COIN_UNJUDGED = 0
    COIN_ALLOWED = 1
    COIN_FILTERED = 2
    COIN_INVALID = 3


@cython.final
cdef class Reading:
    """The state that the scanner's parsers share: limits, cached times and unknown fields."""

    cdef Words words
    cdef object rules
    cdef wide max_price, max_size
    cdef Clock local_clock, block_clock
    cdef list notes  # names of counters to increment, once for each occurrence
    cdef UnknownKey[MAX_UNKNOWN_KEYS] unknown_keys
    cdef list unknown_notes  # the counter's name for each of those keys
    # The state of the event that is being read:
    cdef Excerpt[MAX_EXCERPTS] excerpts
    cdef int excerpt_count
    cdef wide trigger_px

    def __cinit__(self, Words words not None, rules):
        self.words, self.rules = words, rules
        self.notes, self.unknown_notes = [], []
        self.max_price, self.max_size = to_wide(rules.max_price), to_wide(rules.max_size)
        self.local_clock.second_ns = self.block_clock.second_ns = -1

    cdef inline void begin_event(self, Cursor *cursor) noexcept:
        self.excerpt_count = self.trigger_px = 0
        cursor.blamed = NULL

    cdef inline int end_round(self, Fields *fields, int place, int text) except -1:
        """Ends one round over an object's known keys. If none matched, reads an unknown field."""
        cdef uint64_t seen = fields.unknown_seen  # a copy, so that `fields` can stay in registers
        if rarely(fields.state == FIELDS_OPEN) and fields.key == fields.round_key:
            end_field(fields, 0, self.take_unknown(fields.cursor, &seen, place, text))
            fields.unknown_seen = seen
        fields.round_key = fields.key
        return 0

    cdef bint take_unknown(self, Cursor *cursor, uint64_t *seen, int place, int text) except -1:
        """Reads a field that the schema does not know, counts it, and keeps its text if wanted."""
        cdef const uint8_t *start = cursor.at
        cdef int number = self.key_number(place, start + 1, take_plain_text(cursor))
        if number < 0 or seen[0] >> number & 1:
            return False
        seen[0] |= <uint64_t>1 << number
        self.notes.append(self.unknown_notes[number])
        cursor.met_space = False
        return (
            take_punctuation(cursor, c':')
            and skip_value(cursor, MAX_DEPTH)
            and (place != IN_ORDER or cursor.at - start <= MAX_ORDER_FIELD_BYTES)
            and (text == NOT_KEPT or self.keep(text, start, cursor.at, cursor.met_space))
        )

    cdef inline int key_number(self, int place, const uint8_t *key, Py_ssize_t size) except -2:
        """Returns the number assigned to an unknown JSON key, or -1 if the event is refused."""
        cdef int number, count = len(self.unknown_notes)
        cdef UnknownKey *known
        if size < 0:
            return -1
        for number in range(count):
            known = &self.unknown_keys[number]
            if known.size == size and known.place == place and memcmp(known.text, key, size) == 0:
                return number
        if count == MAX_UNKNOWN_KEYS:  # so that the keys of a few odd lines do not stay for good
            self.unknown_notes = []
            return -1
        self.unknown_notes.append(self.rules.unknown_note(PLACE_NAMES[place], ascii_text(key, size)))
        self.unknown_keys[count].place, self.unknown_keys[count].size = place, size
        memcpy(self.unknown_keys[count].text, key, size)
        return count

    cdef inline bint keep(
        self, int text, const uint8_t *start, const uint8_t *end, bint has_spaces
    ) noexcept:
        """Remembers a part of the line for the event's `Details`. Returns False if out of room."""
        if self.excerpt_count == MAX_EXCERPTS:
            return False
        self.excerpts[self.excerpt_count] = Excerpt(start, end, text, has_spaces)
        self.excerpt_count += 1
        return True

    cdef inline int add_record(self, Batch batch, RecordHead *head) except -1:
        """Adds the record just parsed to its batch, together with the event's `Details`."""
        head.is_whole, head.details_at = False, 0
        if self.excerpt_count or self.trigger_px:
            self.store_details(batch, head)
        batch.size += 1
        return 0

    cdef int store_details(self, Batch batch, RecordHead *head) except -1:
        cdef Py_ssize_t size = sizeof(Details)
        cdef Excerpt *excerpt
        cdef int index, text, used_texts = 0
        for index in range(self.excerpt_count):
            size += 1 + self.excerpts[index].end - self.excerpts[index].start
            used_texts |= 1 << self.excerpts[index].text
        cdef Details *details = batch.add_details(head, size)
        cdef char *out = <char *>(details + 1)
        cdef char *start
        details.trigger_px = self.trigger_px
        for text in range(TEXTS):
            start = out
            for index in range(self.excerpt_count if used_texts >> text & 1 else 0):
                excerpt = &self.excerpts[index]
                if excerpt.text == text:
                    out = write_text(out, ",") if text >= UNKNOWN_IN_ORDER else out
                    out = write_excerpt(out, excerpt)
            details.sizes[text] = out - start
        return 0

    cdef inline int take_coin(self, Cursor *cursor) except -1:
        """Parses a coin's name, and returns its word number, or NO_WORD if it is invalid."""
        cdef int coin = take_word(cursor, self.words)
        cdef Word *word = &self.words.words[coin]
        if coin and word.as_coin == COIN_UNJUDGED:
            allowed = self.rules.allows(self.words.texts[coin])
            word.as_coin = (
                COIN_INVALID if allowed is None else COIN_ALLOWED if allowed else COIN_FILTERED
            )
        return NO_WORD if word.as_coin == COIN_INVALID else coin

    cdef inline bint allows(self, int coin) noexcept:
        return self.words.words[coin].as_coin == COIN_ALLOWED

    cdef inline bint take_time(self, Cursor *cursor, Clock *clock, int64_t *time_ns) except -1:
        """Parses a quoted timestamp into nanoseconds. `clock` caches the last whole second."""
        cdef uint64_t fraction = 0
        cdef int digits = 9
        if not take_byte(cursor, c'"') or cursor.end - cursor.at < 20:
            return False
        if memcmp(cursor.at, clock.text, 19):
            clock.second_ns = self.rules.second_ns(cursor.at[:19])
            memcpy(clock.text, cursor.at, 19)
        if clock.second_ns < 0:
            return False
        cursor.at += 19
        if take_byte(cursor, c'.'):
            digits = take_digits(cursor, &fraction)
        if not 0 < digits <= 9:
            return False
        time_ns[0] = clock.second_ns + fraction * POWERS[9 - digits]
        take_byte(cursor, c'Z')
        return take_byte(cursor, c'"')


cdef inline char *write_excerpt(char *out, const Excerpt *excerpt) noexcept:
    if excerpt.has_spaces:
        return write_compactly(out, excerpt.start, excerpt.end)
    memcpy(out, excerpt.start, excerpt.end - excerpt.start)
    return out + (excerpt.end - excerpt.start)


cdef inline Fields open_fields(Cursor *cursor) noexcept:
    """Consumes a JSON object's opening brace, and returns the state for reading its fields."""
    cdef Fields fields = Fields(cursor, cursor.blamed, NULL, 0, 0, FIELDS_OPEN)
    if take_punctuation(cursor, c'{'):
        fields.key = fields.round_key = cursor.at
    else:
        refuse(&fields)
    return fields


cdef inline void end_field(Fields *fields, uint32_t field, bint is_valid) noexcept:
    """Records a field as seen after its value was read, and moves on to the next key or the end.

    `field` is the field's bit. An invalid value or a repeated key refuses the whole object.
    """
    # Pydantic takes the last of two equal keys, and does not look at the first.
    cdef Cursor *cursor = fields.cursor
    if rarely(not is_valid or fields.seen & field):
        refuse(fields)
    elif usually(is_at_next_key(cursor)):
        fields.key = cursor.at = cursor.at + 1
    elif take_byte(cursor, c'}'):
        fields.state = FIELDS_CLOSED
    elif take_punctuation(cursor, c','):
        fields.key = cursor.at
    elif take_byte(cursor, c'}'):
        fields.state = FIELDS_CLOSED
    else:
        refuse(fields)
    fields.seen |= field


cdef inline bint is_at_next_key(const Cursor *cursor) noexcept:
    return cursor.at[0] == c',' and cursor.at[1] == c'"'


cdef inline bint has_all(const Fields *fields, uint32_t required) noexcept:
    """Returns whether a JSON object was read to its end and had all the required fields."""
    return fields.state == FIELDS_CLOSED and fields.seen & required == required
