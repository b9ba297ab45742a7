# An `Entry` is an order as a C struct of about a hundred bytes. What does not fit goes beside it as
# its `extra`: either its `Details` as bytes, or for an unusual order the whole Python `Order`, in
# which case the entry still has the current size.

cdef enum:
    IS_BID = 1
    REDUCE_ONLY = 2
    POSITION_TPSL = 4
    IS_TRIGGER = 8
    HAS_USER = 16
    HAS_CLOID = 32
    HAS_CHILDREN = 64

cdef struct Entry:
    wide sz
    wide orig_sz
    int64_t oid
    int64_t px
    int64_t timestamp
    uint8_t[20] user
    uint8_t[16] cloid
    uint32_t coin  # a word in a batch, a book's index in a table
    uint16_t tif
    uint16_t order_type
    uint32_t flags


cdef inline const Details *details_in(PyObject *extra) noexcept:
    """Returns the `Details` in an order's extra, or NULL if the extra is a Python `Order`."""
    if extra == NULL:
        return &NO_DETAILS
    return <const Details *>PyBytes_AS_STRING(<object>extra) if PyBytes_CheckExact(<object>extra) else NULL


cdef inline PyObject *borrowed(extra) noexcept:
    """Returns a borrowed pointer to an order's extra, or NULL for None."""
    return NULL if extra is None else <PyObject *>extra


cdef object unpack_order(Words words, const Entry *entry, str coin, PyObject *extra):
    """Builds a Python `Order` from a table's entry and its extra."""
    cdef const Details *details = details_in(extra)
    if details != NULL:
        return order_of(words, entry, coin, details)
    order, sz = <object>extra, from_wide(entry.sz)
    return order if order.sz == sz else order._replace(sz=sz)


cdef object order_of(Words words, const Entry *entry, str coin, const Details *details):
    """Builds a Python `Order` from an entry and its `Details`."""
    cdef uint32_t condition_size = details.sizes[CONDITION]
    sz = from_wide(entry.sz)
    return named(Order, (
        coin,
        entry.oid,
        hex_text(entry.user, 20) if entry.flags & HAS_USER else "",
        entry.flags & IS_BID != 0,
        entry.px,
        sz,
        sz if entry.orig_sz == entry.sz else from_wide(entry.orig_sz),
        entry.timestamp,
        hex_text(entry.cloid, 16) if entry.flags & HAS_CLOID else None,
        words.texts[entry.tif],
        words.texts[entry.order_type],
        entry.flags & REDUCE_ONLY != 0,
        entry.flags & POSITION_TPSL != 0,
        entry.flags & IS_TRIGGER != 0,
        from_wide(details.trigger_px),
        ascii_text(text_start(details, CONDITION), condition_size) if condition_size else "N/A",
        text_of(details, CHILDREN) if details.sizes[CHILDREN] else b"[]",
        text_of(details, UNKNOWN_IN_ORDER),
    ))


cdef object pack_order(Words words, order, Entry *entry):
    """Packs a Python `Order` into an entry, except for the coin, and returns its extra.

    The extra is None if everything fits, `Details` as bytes, or the order itself if it is unusual.
    """
    (
        _, oid, user, is_bid, px, sz, orig_sz, timestamp, cloid, tif, order_type,
        reduce_only, is_position_tpsl, is_trigger, trigger_px, condition, children, unknown,
    ) = order
    entry.oid, entry.px, entry.timestamp = oid, px, timestamp
    entry.sz, entry.orig_sz = to_wide(sz), to_wide(orig_sz)
    entry.tif = NO_WORD if tif is None else words.of_text(tif)
    entry.order_type = words.of_text(order_type)
    entry.flags = (
        IS_BID * <bint>is_bid
        | REDUCE_ONLY * <bint>reduce_only
        | POSITION_TPSL * <bint>is_position_tpsl
        | IS_TRIGGER * <bint>is_trigger
        | HAS_USER * unhex_text(user, entry.user, 20)
        | HAS_CLOID * unhex_text(cloid or "", entry.cloid, 16)
        | HAS_CHILDREN * <bint>(children != b"[]")
    )
    cdef bytes formatted = condition.encode()
    fits = (
        (entry.flags & HAS_USER or not user)
        and (entry.flags & HAS_CLOID or cloid is None)
        and (entry.tif or tif is None)
        and entry.order_type
        and is_plain(formatted, len(formatted))
    )
    if not fits:
        return order
    formatted = b"" if formatted == b"N/A" else formatted
    children = children if entry.flags & HAS_CHILDREN else b""
    if trigger_px or formatted or children or unknown:
        return details_of(trigger_px, formatted, children, unknown)
    return None


cdef class Orders:
    """A compact list of orders copied from a table, which become `Order`s only when read."""

    cdef Words words
    cdef list coins
    cdef Entry *entries
    cdef PyObject **extras  # each is owned, or NULL
    cdef Py_ssize_t size, room, extra_room

    def __cinit__(self, Words words not None, list coins not None):
        self.words, self.coins = words, coins

    def __dealloc__(self):
        self.clear()
        free(self.entries)
        free(self.extras)

    def __len__(self):
        return self.size

    def __getitem__(self, Py_ssize_t index):
        if not 0 <= index < self.size:
            raise IndexError(index)
        return self.at(index)

    cdef object at(self, Py_ssize_t index):
        cdef Entry *entry = &self.entries[index]
        return unpack_order(self.words, entry, self.coins[entry.coin], self.extras[index])

    @cython.final
    cdef inline int make_room(self, Py_ssize_t count) except -1:
        reserve(<void **>&self.entries, &self.room, count, sizeof(Entry))
        return reserve(<void **>&self.extras, &self.extra_room, count, sizeof(PyObject *))

    @cython.final
    cdef inline int append(self, const Entry *entry, PyObject *extra) except -1:
        self.make_room(self.size + 1)
        Py_XINCREF(extra)
        self.entries[self.size], self.extras[self.size] = entry[0], extra
        self.size += 1
        return 0

    @cython.final
    cdef void clear(self) noexcept:
        while self.size:
            self.size -= 1
            Py_XDECREF(self.extras[self.size])

    @cython.final
    cdef void take_memory_of(self, Orders spare) noexcept:
        """Empties `spare` and takes its memory, to save an allocation. This list must be empty."""
        spare.clear()
        self.entries, spare.entries = spare.entries, self.entries
        self.extras, spare.extras = spare.extras, self.extras
        self.room, spare.room = spare.room, self.room
        self.extra_room, spare.extra_room = spare.extra_room, self.extra_room
