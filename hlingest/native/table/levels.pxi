# Iterates over a side's price levels from the best one. A `Walk` is the iterator. It can add the
# "gains" that the diffs of unfinished blocks make to each level.

cdef struct Sum:  # a price level as clients see it: total size, price and number of orders
    wide sz
    int64_t px
    int64_t orders

cdef struct Gain:  # what early diffs add to a level. Those of a side are linked, the best first.
    Sum added
    uint32_t worse  # an index; 0 ends the list

cdef struct Walk:
    Side side  # the levels that are still to come
    const Level *pool
    const Gain *gains
    uint32_t gain  # the next one
    bint is_bid


cdef inline Walk start_walk(Store table, Py_ssize_t book, bint is_bid) noexcept:
    return Walk(table.side(book, is_bid), table.level_pool, NULL, 0, is_bid)


cdef inline bint next_level(Walk *walk, Sum *out) noexcept:
    """Reads a side's next price level, which may be empty. Returns False after the last."""
    cdef const Level *level
    cdef const Sum *added = &walk.gains[walk.gain].added if walk.gain else NULL
    cdef int64_t rank = walk.side.rungs[walk.side.size - 1].rank if walk.side.size else 0
    if added != NULL and (not walk.side.size or rank_of(walk.is_bid, added.px) > rank):
        out[0] = Sum(0, added.px, 0)
    elif walk.side.size:
        walk.side.size -= 1
        level = &walk.pool[walk.side.rungs[walk.side.size].level]
        out[0] = Sum(level.sz, level.px, level.shown)
    else:
        return False
    if added != NULL and added.px == out.px:
        out.sz += added.sz
        out.orders += added.orders
        walk.gain = walk.gains[walk.gain].worse
    return True


cdef inline Py_ssize_t best_levels(Walk walk, Py_ssize_t depth, Sum *out) noexcept:
    """Writes a side's best levels that are not empty, up to `depth`, and returns how many."""
    cdef Py_ssize_t count = 0
    while count < depth and next_level(&walk, &out[count]):
        count += out[count].orders > 0
    return count


cdef inline bint merge_up_to(Walk *walk, Sum *merged, int64_t px, Sum *following) noexcept:
    """Adds a side's next levels to `merged`, as far as the price `px`.

    Returns whether a worse level remains, which is then in `following`.
    """
    while next_level(walk, following):
        if rank_of(walk.is_bid, following.px) < rank_of(walk.is_bid, px):
            return True
        merged.sz += following.sz
        merged.orders += following.orders
    return False


cdef list walked_levels(Walk walk, Py_ssize_t depth, bucket):
    """Returns up to `depth` levels as Python tuples, merged by `bucket`, for `Levels.levels`."""
    cdef Sum merged, following
    cdef bint has_more = next_level(&walk, &following)
    cdef list found = []
    while has_more and len(found) < depth:
        merged = following
        px = merged.px if bucket is None else bucket(merged.px)
        has_more = merge_up_to(&walk, &merged, min(px, INT64_MAX), &following)
        if merged.orders > 0:
            found.append((px, from_wide(merged.sz), merged.orders))
    return found


cdef inline Sum level_at_price(Walk walk, int64_t px) noexcept:
    cdef Sum found = Sum(0, px, 0)
    cdef int64_t rank = rank_of(walk.is_bid, px)
    cdef Py_ssize_t place = search_side(&walk.side, rank)
    if place < walk.side.size and walk.side.rungs[place].rank == rank:
        found.sz = walk.pool[walk.side.rungs[place].level].sz
        found.orders = walk.pool[walk.side.rungs[place].level].shown
    while walk.gain:
        if walk.gains[walk.gain].added.px == px:
            found.sz += walk.gains[walk.gain].added.sz
            found.orders += walk.gains[walk.gain].added.orders
        walk.gain = walk.gains[walk.gain].worse
    return found


cdef enum:
    CHECKSUM_DEPTH = 10

assert CHECKSUM_DEPTH == CHECKED_LEVELS


cdef object book_checksum(Store table, Py_ssize_t book):
    """Returns the CRC-32 of a book's best levels, for `OrderTable.checksum`."""
    cdef Sum[2][CHECKSUM_DEPTH] levels
    cdef Py_ssize_t[2] counts
    cdef char[2 * CHECKSUM_DEPTH * 3 * MAX_NUMBER_BYTES] text
    cdef char *out = text
    cdef Py_ssize_t side, index
    # All levels are fetched before any is formatted, so that their trips to memory overlap.
    for side in range(2):
        counts[side] = best_levels(start_walk(table, book, not side), CHECKSUM_DEPTH, levels[side])
    for side in range(2):
        out = write_text(out, "|") if side else out
        for index in range(counts[side]):
            out = write_text(out, ",") if index else out
            out = write_text(write_number(out, levels[side][index].px), ":")
            out = write_text(write_number(out, levels[side][index].sz), ":")
            out = write_whole(out, levels[side][index].orders)
    return crc32(text[:out - text])
