# The compiled list of visible book changes, which implements `book.table.Changes`.

cdef struct ChangeRecord:
    int kind
    int64_t before_oid

cdef int PLACE_CHANGE = ChangeKind.PLACE
cdef int RESIZE_CHANGE = ChangeKind.RESIZE
cdef int REMOVE_CHANGE = ChangeKind.REMOVE
cdef tuple CHANGE_KINDS = (None, *ChangeKind)


@cython.final
cdef class Changes(Orders):
    """A compact list of book changes: a copy of each order, and what happened to it."""

    cdef ChangeRecord *records
    cdef Py_ssize_t record_room

    def __dealloc__(self):
        free(self.records)

    def by_coin(self):
        cdef dict groups = {}
        cdef Changes group
        cdef Py_ssize_t index
        for index in range(self.size):
            coin = self.coins[self.entries[index].coin]
            group = groups.get(coin)
            if group is None:
                group = groups[coin] = Changes(self.words, self.coins)
            group.add_from(self, index)
        return groups

    def places(self):
        cdef Py_ssize_t index
        return {
            (self.entries[index].px, self.entries[index].flags & IS_BID != 0)
            for index in range(self.size)
        }

    cdef object at(self, Py_ssize_t index):
        cdef ChangeRecord change = self.records[index]
        before_oid = None if change.before_oid == NO_OID else change.before_oid
        return named(Change, (CHANGE_KINDS[change.kind], Orders.at(self, index), before_oid))

    cdef inline int add(self, ChangeRecord change, const Entry *entry, PyObject *extra) except -1:
        reserve(<void **>&self.records, &self.record_room, self.size + 1, sizeof(ChangeRecord))
        self.records[self.size] = change
        return self.append(entry, extra)

    cdef inline int add_from(self, Changes other, Py_ssize_t index) except -1:
        return self.add(other.records[index], &other.entries[index], other.extras[index])


@cython.final
cdef class ChangesByBook:
    """Groups changes by book, as linked lists of their indexes. An index of -1 ends a list."""

    cdef int32_t *later  # for each change, the next one of the same book
    cdef int32_t *first  # for each book, its first change
    cdef int32_t *counts

    def __cinit__(self, Changes changes not None):
        cdef Py_ssize_t index, book, books = len(changes.coins)
        self.later = <int32_t *>zeroed(changes.size + 2 * books + 1, sizeof(int32_t))
        self.first, self.counts = self.later + changes.size, self.later + changes.size + books
        memset(self.first, -1, books * sizeof(int32_t))
        for index in range(changes.size - 1, -1, -1):
            book = changes.entries[index].coin
            self.later[index], self.first[book] = self.first[book], index
            self.counts[book] += 1

    def __dealloc__(self):
        free(self.later)
