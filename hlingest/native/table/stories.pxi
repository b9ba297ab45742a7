# What a block says of each oid. Most say one of a few things that need no further check.

cdef struct Story:
    const StatusRecord *placing
    const StatusRecord *ending
    const DiffRecord *new
    const DiffRecord *remove
    bint is_odd


@cython.final
cdef class Stories:
    cdef Story *stories
    cdef int32_t *of_event  # the story of each status, then that of each diff
    cdef Py_ssize_t count

    def __cinit__(self, Statuses statuses not None, Diffs diffs not None):
        cdef Py_ssize_t index, events = statuses.size + diffs.size
        cdef Numbering oids = Numbering(events)
        self.stories = <Story *>zeroed(events + 1, sizeof(Story))
        self.of_event = <int32_t *>zeroed(events + 1, sizeof(int32_t))
        for index in range(statuses.size):
            prefetch(&statuses.record(min(index + 8, statuses.size - 1)).entry.oid)
            prefetch(&statuses.record(min(index + 8, statuses.size - 1)).name)
            self.of_event[index] = oids.of(statuses.record(index).entry.oid)
            add_status(&self.stories[self.of_event[index]], statuses.record(index))
        for index in range(diffs.size):
            self.of_event[statuses.size + index] = oids.of(diffs.record(index).oid)
            add_diff(&self.stories[self.of_event[statuses.size + index]], diffs.record(index))
        self.count = oids.count

    def __dealloc__(self):
        free(self.stories)
        free(self.of_event)

    cdef list odd_events(self, Batch batch, Py_ssize_t first):
        cdef Py_ssize_t index
        cdef list events = []
        for index in range(batch.size):
            if self.stories[self.of_event[first + index]].is_odd:
                events.append(batch.at(index))
        return events


cdef inline void add_status(Story *story, const StatusRecord *status) noexcept:
    if status.entry.flags & IS_TRIGGER and status.name != TRIGGERED_WORD and story.placing == NULL:
        return  # a stop that does not fire is nothing to the book
    if status.head.is_whole or status.entry.flags & IS_TRIGGER:
        story.is_odd = True
    elif status.name == TRIGGERED_WORD or story.ending != NULL:
        story.is_odd = True
    elif status.name != OPEN_WORD:
        story.ending = status
    elif story.placing == NULL:
        story.placing = status
    else:
        story.is_odd = True


cdef inline void add_diff(Story *story, const DiffRecord *diff) noexcept:
    if diff.head.is_whole or diff.kind == UPDATE or story.remove != NULL:
        story.is_odd = True
    elif diff.kind == REMOVE:
        story.remove = diff
    elif story.new == NULL:
        story.new = diff
    else:
        story.is_odd = True


cdef inline bint is_removed(const Story *story) noexcept:
    return story.remove != NULL and story.remove.coin == story.ending.entry.coin


cdef inline bint rests_as_placed(const Story *story) noexcept:
    if story.placing == NULL or story.new == NULL:
        return False
    cdef const Entry *placed = &story.placing.entry
    return (
        placed.coin == story.new.coin
        and (not story.new.has_side or (placed.flags & IS_BID != 0) == (story.new.is_bid != 0))
        and placed.px == story.new.px
        and placed.sz == story.new.sz
        and (story.ending == NULL or (is_removed(story) and story.remove.coin == placed.coin))
    )
