"""Ties gaps to blocks, so that a cursor tells which gaps it has passed as well as which events."""

from hlingest.engine.events import EventBlock
from hlingest.node.cursor import BEFORE, END, Cursor
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS, NS_PER_S
from hlingest.read.heights import NEVER, SHORTEST_BLOCK_NS

_LONGEST_BLOCK_NS = NS_PER_S  # dates a gap that reaches back beyond the last block
_MAX_CARRIED_GAPS = 100
_CLOCK_ERROR_NS = 20 * NS_PER_S  # between this host and the chain


class GapCarrier:
    """A helper that repeats a gap which spans several blocks on each of those blocks.

    Otherwise a cursor at the first block's end would hide the rest of the gap from whoever resumes
    at that cursor. Likewise, when a block is published in several parts, the gaps of one part are
    repeated on all later parts.
    """

    def __init__(self) -> None:
        self._pending: list[Gap] = []  # the parts of gaps that lie beyond the last block
        self._open_block_gaps: tuple[Gap, ...] = ()

    def carry(self, block: EventBlock) -> None:
        """Adds to a block the earlier gaps that extend to it, and keeps any that go further."""
        block.earlier_gaps, self._open_block_gaps = self._open_block_gaps, ()
        if block.gaps or self._pending:
            self._carry_pending(block)
        if block.height and block.last_index != END:
            self._open_block_gaps = _gaps_within(block)

    def _carry_pending(self, block: EventBlock) -> None:
        if not (height := block.height):
            # An unreadable plain status comes with the block before it, but may be of the next.
            own = [gap for gap in block.gaps if gap.stream is Stream.STATUSES]
            block.gaps = self._pending + block.gaps
            self._pending = own if block.time_ns else block.gaps[:_MAX_CARRIED_GAPS]
            return
        # Where the files end, a gap has no end. Whatever follows is judged by itself.
        own = [gap._replace(last=height) if gap.last >= NEVER else gap for gap in block.gaps]
        known = {(gap.problem, gap.last) for gap in own}
        gaps = own + [gap for gap in self._pending if (gap.problem, gap.last) not in known]
        block.gaps = [gap for gap in gaps if gap.first <= height]
        self._pending = gaps
        self.skip_through(height)

    def skip_through(self, height: int) -> None:
        """Forgets the remembered gaps up to a height, since no block that low will follow."""
        self._pending = [
            gap._replace(first=max(gap.first, height + 1))
            for gap in self._pending
            if gap.last > height
        ]


def _gaps_within(block: EventBlock) -> tuple[Gap, ...]:
    """Returns the gaps at a block's own height, from this part of the block or an earlier part."""
    height = block.height
    gaps = [gap for gap in (*block.earlier_gaps, *block.gaps) if gap.last >= height]
    if len(gaps) > _MAX_CARRIED_GAPS:  # a single gap then stands for every coin and user
        gaps = [gaps[0]._replace(coin=None, user=None)]
    return tuple(dict.fromkeys(gap._replace(first=height, last=height) for gap in gaps))


def gaps_after(cursor: Cursor, block: EventBlock) -> list[Gap]:
    """Returns a block's gaps, cut down to what lies after the cursor."""
    if not cursor.height and cursor.index_in(block) != BEFORE:  # plain files gave a part of it
        cursor = Cursor.after(block, cursor.index_in(block))
    if not cursor.height:
        return block.gaps
    first = cursor.height + (cursor.last_index == END)
    earlier = [gap for gap in block.earlier_gaps if not _is_among(gap, block.gaps)]
    return [
        gap._replace(first=max(gap.first, first)) if gap.last else gap
        for gap in earlier + block.gaps
        if gap.last >= first or not gap.last
    ]


def _is_among(gap: Gap, others: list[Gap]) -> bool:
    """Returns whether another gap covers this gap's first height, coin and user."""
    return any(
        (other.coin, other.user) in ((None, None), (gap.coin, gap.user))
        and other.first <= gap.first <= other.last
        for other in others
    )


def cursor_past(gap: Gap, block: EventBlock) -> Cursor:
    """Returns the cursor just after one of a block's gaps.

    Where the gap ends in or just before the block, the cursor is given the block's time, since a
    height alone does not tell which chain a cursor belongs to.
    """
    if not gap.last:
        return Cursor.after(block)
    if block.height - gap.last in (0, 1):
        return Cursor.after(block, END if gap.last == block.height else BEFORE)
    return Cursor(gap.last, 0, END)


def is_out_of_reach(cursor: Cursor, block: EventBlock, now_ns: int) -> bool:
    """Returns whether a cursor's height is more than the chain of `block` can have reached by now.

    Only a cursor just after a gap, which has a height but no time, can give True. Unlike a height
    that a user asks to begin at, it names a block that has existed, so if it is too high it must
    belong to another chain. `now_ns` is the wall clock.
    """
    if cursor.time_ns or cursor.last_index != END or not block.height:
        return False
    elapsed_ns = max(now_ns - block.time_ns, 0) + _CLOCK_ERROR_NS
    return cursor.height - block.height > elapsed_ns // SHORTEST_BLOCK_NS


def date_gaps(block: EventBlock, previous: Cursor | None) -> None:
    """Sets the block times before and after each of a block's gaps, and sorts them by height.

    `previous` is the cursor after the block before, if there was one.
    """
    if block.gaps:
        dated = (_dated(gap, block, previous) for gap in block.gaps)
        block.gaps = sorted(dated, key=lambda gap: (gap.last, gap.first))


def _dated(gap: Gap, block: EventBlock, previous: Cursor | None) -> Gap:
    """Returns a copy of a gap with times that safely enclose its missing events."""
    # Where a block at the edge lacks events itself, the bound lies a millisecond beyond it.
    before_ns = block.time_ns + NS_PER_MS * (gap.last >= block.height)
    if 0 < block.height <= gap.first or not (previous and previous.time_ns):
        after_ns = block.time_ns - NS_PER_MS
    elif gap.first > previous.height:
        after_ns = previous.time_ns - NS_PER_MS * (not previous.height)
    else:
        blocks_back = previous.height - gap.first if gap.first else 0
        after_ns = previous.time_ns - NS_PER_MS - blocks_back * _LONGEST_BLOCK_NS
    return gap._replace(after_ns=max(after_ns, 0), before_ns=before_ns)
