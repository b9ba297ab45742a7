# A side's price levels, as a sorted array of `Rung`s (a price and its level's index), with the best
# last and free room at both ends. Most changes are near the best price, and a snapshot adds at the
# worst, so little has to move.

cdef packed struct Rung:
    int64_t rank  # the price for bids, its negative for asks
    uint32_t level

cdef struct Side:
    Rung *memory
    Rung *rungs
    Py_ssize_t size, room


cdef inline int64_t rank_of(bint is_bid, int64_t px) noexcept:
    """Returns a sort key that is higher for a better price, on either side."""
    return px if is_bid else -px


cdef inline Py_ssize_t search_side(const Side *side, int64_t rank) noexcept:
    """Returns the index of a side's first level whose rank is at least `rank`.

    It searches from the best price outwards.
    """
    cdef Py_ssize_t high = side.size, low = high, step = 2, middle
    while low > 0 and side.rungs[low - 1].rank >= rank:
        high, low, step = low - 1, max(low - step, 0), 4 * step
    while low < high:
        middle = (low + high) >> 1
        if side.rungs[middle].rank < rank:
            low = middle + 1
        else:
            high = middle
    return low


cdef int insert_rung(Side *side, Py_ssize_t index, Rung rung) except -1:
    cdef bint near_front = 2 * index < side.size
    cdef Py_ssize_t front_room = side.rungs - side.memory if side.room else 0
    if front_room == (0 if near_front else side.room - side.size):
        recentre(side)
    if near_front:
        side.rungs -= 1
        memmove(side.rungs, side.rungs + 1, index * sizeof(Rung))
    else:
        memmove(side.rungs + index + 1, side.rungs + index, (side.size - index) * sizeof(Rung))
    side.rungs[index] = rung
    side.size += 1
    return 0


cdef void delete_rung(Side *side, Py_ssize_t index) noexcept:
    side.size -= 1
    if 2 * index < side.size:
        memmove(side.rungs + 1, side.rungs, index * sizeof(Rung))
        side.rungs += 1
    else:
        memmove(side.rungs + index, side.rungs + index + 1, (side.size - index) * sizeof(Rung))


cdef int recentre(Side *side) except -1:
    """Moves a side's levels to new memory that has free room at both ends."""
    cdef Py_ssize_t margin = side.size // 8 + 4
    cdef Rung *memory = <Rung *>zeroed(side.size + 2 * margin, sizeof(Rung))
    if side.size:
        memcpy(memory + margin, side.rungs, side.size * sizeof(Rung))
    free(side.memory)
    side.memory, side.rungs, side.room = memory, memory + margin, side.size + 2 * margin
    return 0
