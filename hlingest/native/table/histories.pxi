# Groups a block's statuses and diffs by oid, for `Table.unusual`. Most oids follow one of a few
# simple patterns that need no further check. The others are "odd".

cdef struct OrderHistory:
    const StatusRecord *placing
    const StatusRecord *ending
    const DiffRecord *new
    const DiffRecord *remove
    bint is_odd


@cython.final
cdef class OrderHistories:
    """The statuses and diffs of one block, grouped by the oid that they concern."""

    cdef OrderHistory *histories
    cdef int32_t *of_event  # the index of each status's history, then of each diff's
    cdef Py_ssize_t count

    def __cinit__(self, Statuses statuses not None, Diffs diffs not None):
        cdef Py_ssize_t index, events = statuses.size + diffs.size
        cdef Numbering oids = Numbering(events)
        self.histories = <OrderHistory *>zeroed(events + 1, sizeof(OrderHistory))
        self.of_event = <int32_t *>zeroed(events + 1, sizeof(int32_t))
        for index in range(statuses.size):
            prefetch(&statuses.record(min(index + 8, statuses.size - 1)).entry.oid)
            prefetch(&statuses.record(min(index + 8, statuses.size - 1)).name)
            self.of_event[index] = oids.of(statuses.record(index).entry.oid)
            add_status(&self.histories[self.of_event[index]], statuses.record(index))
        for index in range(diffs.size):
            self.of_event[statuses.size + index] = oids.of(diffs.record(index).oid)
            add_diff(&self.histories[self.of_event[statuses.size + index]], diffs.record(index))
        self.count = oids.count

    def __dealloc__(self):
        free(self.histories)
        free(self.of_event)

    cdef list odd_events(self, Batch batch, Py_ssize_t first):
        """Returns a batch's events about orders that need further checks (`is_odd`).

        `first` is the batch's offset in `of_event`.
        """
        cdef Py_ssize_t index
        cdef list events = []
        for index in range(batch.size):
            if self.histories[self.of_event[first + index]].is_odd:
                events.append(batch.at(index))
        return events


cdef inline void add_status(OrderHistory *history, const StatusRecord *status) noexcept:
    if status.entry.flags & IS_TRIGGER and status.name != TRIGGERED_WORD and history.placing == NULL:
        return  # a stop that does not fire is nothing to the book
    if status.head.is_whole or status.entry.flags & IS_TRIGGER:
        history.is_odd = True
    elif status.name == TRIGGERED_WORD or history.ending != NULL:
        history.is_odd = True
    elif status.name != OPEN_WORD:
        history.ending = status
    elif history.placing == NULL:
        history.placing = status
    else:
        history.is_odd = True


cdef inline void add_diff(OrderHistory *history, const DiffRecord *diff) noexcept:
    if diff.head.is_whole or diff.kind == UPDATE or history.remove != NULL:
        history.is_odd = True
    elif diff.kind == REMOVE:
        history.remove = diff
    elif history.new == NULL:
        history.new = diff
    else:
        history.is_odd = True


cdef inline bint is_removed(const OrderHistory *history) noexcept:
    """Returns whether an order that ended also has a `remove` diff for the same coin."""
    return history.remove != NULL and history.remove.coin == history.ending.entry.coin


cdef inline bint rests_as_placed(const OrderHistory *history) noexcept:
    """Returns whether an order's `new` diff matches its `open`, and any ending has a `remove`."""
    if history.placing == NULL or history.new == NULL:
        return False
    cdef const Entry *placed = &history.placing.entry
    return (
        placed.coin == history.new.coin
        and (not history.new.has_side or (placed.flags & IS_BID != 0) == (history.new.is_bid != 0))
        and placed.px == history.new.px
        and placed.sz == history.new.sz
        and (history.ending == NULL or (is_removed(history) and history.remove.coin == placed.coin))
    )
