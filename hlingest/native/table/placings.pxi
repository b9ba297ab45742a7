# The compiled implementation of `book.placings.Placings`, which documents the methods.

@cython.final
cdef class Placings:
    """Holds the statuses that placed orders, until the diffs that put them on a book are read."""

    cdef Words words
    cdef IntegerMap places  # by oid: its batch's number in the high half, and its index there
    cdef list batches  # the oldest first
    cdef int64_t first_number  # of the oldest batch
    cdef Py_ssize_t count, most

    def __cinit__(self, Words words not None, Py_ssize_t most):
        self.words, self.most = words, most
        self.places, self.batches, self.first_number = IntegerMap(), [], 1

    def __contains__(self, int64_t oid):
        return self.places.get(oid) != 0

    def add(self, Statuses statuses not None):
        cdef Statuses batch = Statuses(self.words)
        cdef int64_t number = self.first_number + len(self.batches), highest_oid = 0, oid
        cdef StatusRecord *status
        cdef Py_ssize_t index, count = 0
        for index in range(statuses.size):
            self.places.fetch(statuses.record(min(index + 8, statuses.size - 1)).entry.oid)
            status = statuses.record(index)
            oid = status.entry.oid
            if status.name == TRIGGERED_WORD or (
                status.name == OPEN_WORD and not status.entry.flags & IS_TRIGGER
            ):
                count += self.places.get(oid) >> 32 != number
                highest_oid = max(highest_oid, oid)
                self.places.set(oid, number << 32 | batch.size)
                batch.append_from(statuses, index)
        if count:
            self.batches.append((batch, count))
            self.count += count
        while len(self.batches) > 1 and self.count > self.most:
            self.forget_oldest()
        return count, highest_oid

    def missing(self, Diffs diffs not None):
        cdef Py_ssize_t index
        return [
            diffs.record(index).oid
            for index in range(diffs.size)
            if diffs.record(index).kind == NEW and not self.places.get(diffs.record(index).oid)
        ]

    def take(self, Diffs diffs not None):
        cdef Statuses taken = Statuses(self.words)
        cdef Py_ssize_t index
        cdef int64_t place
        for index in range(diffs.size):
            if diffs.record(index).kind == NEW and (place := self.places.pop(diffs.record(index).oid)):
                taken.append_from(self.batch_of(place), <uint32_t>place)
        return taken

    def take_one(self, int64_t oid):
        cdef int64_t place = self.places.pop(oid)
        return self.batch_of(place).at(<uint32_t>place) if place else None

    def freeze(self):
        cdef Statuses waiting = Statuses(self.words), batch
        cdef int64_t number = self.first_number
        cdef Py_ssize_t index
        for batch, _ in self.batches:
            for index in range(batch.size):
                if self.places.get(batch.record(index).entry.oid) == number << 32 | index:
                    waiting.append_from(batch, index)
            number += 1
        return waiting

    cdef inline Statuses batch_of(self, int64_t place):
        return self.batches[(place >> 32) - self.first_number][0]

    cdef int forget_oldest(self) except -1:
        cdef Statuses batch
        cdef Py_ssize_t index, count
        batch, count = self.batches.pop(0)
        for index in range(batch.size):
            prefetch(&batch.record(min(index + 16, batch.size - 1)).entry.oid)
            if self.places.get(batch.record(index).entry.oid) >> 32 == self.first_number:
                self.places.pop(batch.record(index).entry.oid)
        self.count -= count
        self.first_number += 1
        return 0
