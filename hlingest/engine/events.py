"""A block's events of one stream: each has a place, and what is missing is said."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from hlingest.backend.codec import index_finder
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.cursor import END
from hlingest.node.gap import Gap
from hlingest.node.paths import FilePosition, Stream
from hlingest.node.problems import BadEvent
from hlingest.read.blocks import Block


@dataclass(slots=True)
class EventBlock:
    """A block's events of one stream, or as many as the files have shown so far."""

    height: int
    time_ns: int
    last_index: int
    gaps: list[Gap]
    end: FilePosition  # of their last line, or before that where it is not known
    # For a cursor inside a block: the gaps of its earlier parts. Where no part is known to be
    # the last, the next block has them.
    earlier_gaps: tuple[Gap, ...] = field(default=(), kw_only=True)

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def memory_bytes(self) -> int:
        """Roughly how much memory the block holds on to."""
        return (len(self) + 10) * 1500

    @property
    def last_event_index(self) -> int:
        """The index of the last event that it holds, or -1 if it holds none."""
        raise NotImplementedError

    @property
    def known_to_ns(self) -> int:
        """The time up to which the stream has no events beyond these, as far as is known."""
        return self.time_ns

    def counts(self) -> dict[str, int]:
        """Returns what the block adds to the counters, if its reader has not counted it."""
        return {}

    def drop_through(self, index: int) -> None:
        """Leaves out the events up to that index, where the kind of block allows it."""


@dataclass(slots=True)
class StatusBlock(EventBlock):
    statuses: Statuses
    diffs: Diffs
    index_of: Callable[[int], int]  # from a status's index in the batch
    # With statuses alone: what each order that traded on arrival had left, by oid.
    inferred_left: dict[int, int] | None

    def __len__(self) -> int:
        return len(self.statuses) + len(self.diffs)

    @property
    def memory_bytes(self) -> int:
        return (len(self) + 10) * 200


def status_block(
    block: Block, statuses: Statuses, diffs: Diffs, inferred_left: dict[int, int] | None = None
) -> StatusBlock:
    """Gives the statuses of a block of the books their places."""
    part, first = block.statuses, block.first_index
    gaps = gaps_of(Stream.STATUSES, block.height, block.gaps, part.bad if part else ())
    if block.half:
        lacking = Stream.DIFFS if part else Stream.STATUSES
        gaps.append(Gap(lacking, block.height, block.height, block.half))
    find = index_finder(part.left_out if part else {})
    last_index = END if block.height else first + find(len(statuses)) - 1
    end = either.end if (either := part or block.diffs) else FilePosition(0, 0)
    return StatusBlock(
        *(block.height, block.time_ns, last_index, gaps, end),
        *(statuses, diffs, lambda index: first + find(index), inferred_left),
    )


def gaps_of(stream: Stream, height: int, found: list[Gap], bad: Iterable[BadEvent]) -> list[Gap]:
    """Returns the gaps that a block's subscribers are told of: the reader's, and bad events."""
    gaps = [gap for gap in found if not gap.is_stray]
    unreadable = {(event.coin, event.user): event for event in bad if not event.is_stray}
    for (coin, user), event in unreadable.items():
        gap = Gap.because(f"an event is unreadable: {event.cause}", stream, height, height)
        gaps.append(gap._replace(coin=coin, user=user))
    return gaps
