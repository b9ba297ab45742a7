# Gathers order changes into columns that are laid out as Arrow's, for the backfill.

@cython.final
cdef class Column(Buffer):
    """One column in Arrow's layout: its data and, for a column of text, the offsets."""

    cdef int32_t *ends  # a leading zero, then the offset at which each text ends
    cdef Py_ssize_t count, ends_room

    def __dealloc__(self):
        free(self.ends)

    cdef inline int put_text(self, const void *text, Py_ssize_t size) except -1:
        self.put(text, size)
        reserve(<void **>&self.ends, &self.ends_room, self.count + 2, sizeof(int32_t))
        self.count += 1
        self.ends[0], self.ends[self.count] = 0, self.size
        return 0

    cdef inline int put_str(self, str text) except -1:
        cdef Py_ssize_t size = 0
        cdef const char *utf8 = ""
        if text is not None:
            utf8 = PyUnicode_AsUTF8AndSize(text, &size)
        return self.put_text(utf8, size)

    cdef inline int put_hex(self, bint is_there, const uint8_t *value, int size) except -1:
        cdef char[66] text
        return self.put_text(text, write_hex(text, value, size) - text if is_there else 0)

    cdef tuple take_column(self):
        cdef Py_ssize_t count = self.count
        self.count = 0
        ends = PyBytes_FromStringAndSize(<char *>self.ends, 4 * count + 4) if count else None
        return ends, self.take()


@cython.final
cdef class ChangeColumns:
    """Turns book changes into Arrow column buffers. `core.pyi` documents the public methods."""

    cdef dict columns
    cdef Changes changes
    cdef list causes

    def __cinit__(self):
        names = "row coin kind oid is_bid px sz orig_sz user cloid tif order_type reduce_only"
        self.columns = {name: Column() for name in f"{names} before_oid cause timestamp".split()}
        self.causes = []

    def add(self, Changes more not None, Statuses statuses not None):
        cdef StatusIndex endings = StatusIndex(statuses, False)
        cdef Py_ssize_t index
        if self.changes is None:
            self.changes = Changes(more.words, more.coins)
        if self.changes.coins is not more.coins:
            raise ValueError("these are another table's changes")
        for index in range(more.size):
            self.changes.add_from(more, index)
            is_remove = more.records[index].kind == REMOVE_CHANGE
            self.causes.append(endings.name_of(more.entries[index].oid) if is_remove else None)

    def add_orders(self, Orders orders not None):
        cdef ChangeRecord placing = ChangeRecord(PLACE_CHANGE, NO_OID)
        cdef Py_ssize_t index
        if self.changes is None:
            self.changes = Changes(orders.words, orders.coins)
        if self.changes.coins is not orders.coins:
            raise ValueError("these are another table's orders")
        for index in range(orders.size):
            if orders.entries[index].sz:
                self.changes.add(placing, &orders.entries[index], orders.extras[index])
                self.causes.append(None)

    def take(self):
        cdef int32_t *rows
        if self.changes is not None:
            rows = self.rows_by_coin()
            try:
                self.write(rows)
            finally:
                free(rows)
            self.changes.clear()
            self.causes = []
        return {name: (<Column>column).take_column() for name, column in self.columns.items()}

    cdef int32_t *rows_by_coin(self) except NULL:
        """Returns the changes' indexes in a stable sort by coin. The caller frees the array."""
        cdef Changes changes = self.changes
        cdef Py_ssize_t index, book, books = len(changes.coins), start = 0
        cdef int32_t *rows = <int32_t *>zeroed(changes.size + books + 1, sizeof(int32_t))
        cdef int32_t *next_row = rows + changes.size
        for index in range(changes.size):
            next_row[changes.entries[index].coin] += 1
        for book in sorted(range(books), key=changes.coins.__getitem__):
            start, next_row[book] = start + next_row[book], start
        for index in range(changes.size):
            rows[next_row[changes.entries[index].coin]] = index
            next_row[changes.entries[index].coin] += 1
        return rows

    cdef int write(self, const int32_t *rows) except -1:
        """Appends the changes to the columns, in the order of the indexes in `rows`."""
        cdef Column row, coin, kind, oid, is_bid, px, sz, orig_sz, user, cloid, tif, order_type
        cdef Column reduce_only, before_oid, cause, timestamp
        (
            row, coin, kind, oid, is_bid, px, sz, orig_sz, user, cloid, tif, order_type,
            reduce_only, before_oid, cause, timestamp,
        ) = self.columns.values()
        cdef Changes changes = self.changes
        cdef list texts = changes.words.texts
        cdef Entry *entry
        cdef ChangeRecord change
        cdef Py_ssize_t at, index
        cdef uint8_t[3] small
        cdef wide wide_px
        row.put(rows, changes.size * sizeof(int32_t))
        for at in range(changes.size):
            index = rows[min(at + 8, changes.size - 1)]
            prefetch(&changes.entries[index])
            prefetch(&changes.entries[index].flags)
            prefetch(&changes.records[index])
            index = rows[at]
            entry, change = &changes.entries[index], changes.records[index]
            wide_px = entry.px
            small = [change.kind, entry.flags & IS_BID != 0, entry.flags & REDUCE_ONLY != 0]
            coin.put_str(changes.coins[entry.coin])
            kind.put(&small[0], 1)
            is_bid.put(&small[1], 1)
            reduce_only.put(&small[2], 1)
            oid.put(&entry.oid, 8)
            before_oid.put(&change.before_oid, 8)
            timestamp.put(&entry.timestamp, 8)
            px.put(&wide_px, 16)
            sz.put(&entry.sz, 16)
            orig_sz.put(&entry.orig_sz, 16)
            cause.put_str(self.causes[index])
            if details_in(changes.extras[index]) == NULL:
                order = <object>changes.extras[index]
                user.put_str(order.user)
                cloid.put_str(order.cloid)
                tif.put_str(order.tif)
                order_type.put_str(order.order_type)
            else:
                user.put_hex(entry.flags & HAS_USER, entry.user, 20)
                cloid.put_hex(entry.flags & HAS_CLOID, entry.cloid, 16)
                tif.put_str(texts[entry.tif])
                order_type.put_str(texts[entry.order_type])
        return 0
