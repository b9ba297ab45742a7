"""Defines the blocks of numbered events that subscribers get, with the gaps in them."""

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
    """One stream's events in one block, or as many of them as the files have shown so far."""

    height: int
    time_ns: int
    last_index: int  # the last index that this part covers, or `END` if the block is complete
    gaps: list[Gap]
    end: FilePosition  # the end of the events' last line, or an earlier position if unknown
    # For a cursor inside a block: the gaps of its earlier parts. Where no part is known to be
    # the last, the next block has them.
    earlier_gaps: tuple[Gap, ...] = field(default=(), kw_only=True)

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def memory_bytes(self) -> int:
        """A rough estimate of the memory that the block occupies, in bytes."""
        return (len(self) + 10) * 1500

    @property
    def last_event_index(self) -> int:
        """The index of the block's last event, or -1 if it has no events."""
        raise NotImplementedError

    @property
    def known_to_ns(self) -> int:
        """The block time up to which the stream has no further events, once these are delivered."""
        return self.time_ns

    def counts(self) -> dict[str, int]:
        """Returns the block's numbers of events by kind, for the metrics.

        The result is empty for a stream whose events are already counted as they are read.
        """
        return {}

    def drop_through(self, index: int) -> None:
        """Removes the events up to and including an index, if this kind of block supports that."""


@dataclass(slots=True)
class StatusBlock(EventBlock):
    """The order statuses of one block, with the block's diffs."""

    statuses: Statuses
    diffs: Diffs
    index_of: Callable[[int], int]  # maps a status's index in the batch to that in the block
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
    """Builds the `StatusBlock` for a block that the book engine read, with indexes and gaps."""
    part, first = block.statuses, block.first_index
    gaps = gaps_of(Stream.STATUSES, block.height, block.gaps, part.bad if part else ())
    if block.half:
        lacking = Stream.DIFFS if part else Stream.STATUSES
        gaps.append(Gap(lacking, block.height, block.height, block.half))
    find = index_finder(part.left_out if part else {})
    last_index = END if block.height else first + find(len(statuses)) - 1
    end = either.end if (either := part or block.diffs) else FilePosition(0, 0)
    return StatusBlock(
        height=block.height,
        time_ns=block.time_ns,
        last_index=last_index,
        gaps=gaps,
        end=end,
        statuses=statuses,
        diffs=diffs,
        index_of=lambda index: first + find(index),
        inferred_left=inferred_left,
    )


def gaps_of(stream: Stream, height: int, found: list[Gap], bad: Iterable[BadEvent]) -> list[Gap]:
    """Returns the gaps to tell subscribers of: those in `found`, and those for the `bad` events.

    `found` comes from the reader. Unreadable events give one gap for each distinct pair of coin and
    user. Stray text that does not look like an event gives no gap.
    """
    gaps = [gap for gap in found if not gap.is_stray]
    unreadable = {(event.coin, event.user): event for event in bad if not event.is_stray}
    for (coin, user), event in unreadable.items():
        gap = Gap.because(f"an event is unreadable: {event.cause}", stream, height, height)
        gaps.append(gap._replace(coin=coin, user=user))
    return gaps
