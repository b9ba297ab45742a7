# An order in about a hundred bytes. What does not fit goes beside it as an `extra`:
# its children's JSON, or for an unusual order the whole `Order`, of which only the size changes.

cdef enum:
    IS_BID = 1
    REDUCE_ONLY = 2
    POSITION_TPSL = 4
    IS_TRIGGER = 8
    HAS_USER = 16
    HAS_CLOID = 32
    HAS_CHILDREN = 64  # only of a whole status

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


cdef object unpack_order(
    Words words, const Entry *entry, str coin, extra, trigger_px=0, condition="N/A"
):
    sz = from_wide(entry.sz)
    if isinstance(extra, tuple):
        return extra if extra.sz == sz else extra._replace(sz=sz)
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
        trigger_px,
        condition,
        b"[]" if extra is None else extra,
    ))


cdef object pack_order(Words words, order, Entry *entry):
    """Fills in all but the coin, and returns the extra."""
    (
        _, oid, user, is_bid, px, sz, orig_sz, timestamp, cloid, tif, order_type,
        reduce_only, is_position_tpsl, is_trigger, trigger_px, condition, children,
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
    )
    fits = (
        (entry.flags & HAS_USER or not user)
        and (entry.flags & HAS_CLOID or cloid is None)
        and (entry.tif or tif is None)
        and entry.order_type
        and not trigger_px
        and condition == "N/A"
    )
    if not fits:
        return order
    return None if children == b"[]" else children


cdef class Orders:
    """Copies of a table's orders, which become `Order`s only when they are read."""

    cdef Words words
    cdef list coins
    cdef dict extras
    cdef Entry *entries
    cdef Py_ssize_t size, room

    def __cinit__(self, Words words not None, list coins not None):
        self.words, self.coins, self.extras = words, coins, {}

    def __dealloc__(self):
        free(self.entries)

    def __len__(self):
        return self.size

    def __getitem__(self, Py_ssize_t index):
        if not 0 <= index < self.size:
            raise IndexError(index)
        return self.at(index)

    cdef object at(self, Py_ssize_t index):
        cdef Entry *entry = &self.entries[index]
        return unpack_order(self.words, entry, self.coins[entry.coin], self.extra(index))

    @cython.final
    cdef inline object extra(self, Py_ssize_t index):
        return self.extras.get(index) if self.extras else None

    @cython.final
    cdef inline int append(self, const Entry *entry, PyObject *extra) except -1:
        reserve(<void **>&self.entries, &self.room, self.size + 1, sizeof(Entry))
        self.entries[self.size] = entry[0]
        if extra != NULL:
            self.extras[self.size] = <object>extra
        self.size += 1
        return 0
