"""A block's statuses or fills as events: each has a place, and what is missing is said."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from hlingest.backend.codec import index_finder
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.paths import Stream
from hlingest.node.problems import BadEvent
from hlingest.read.blocks import Block
from hlingest.read.stream import Loss

END = (1 << 32) - 1  # an index beyond any event's: the block is complete


class Gap(NamedTuple):
    """Events of these heights may be missing; both are 0 where the files have none."""

    stream: Stream
    first: int
    last: int
    cause: str
    coin: str | None = None  # where it is known whose they are
    user: str | None = None


@dataclass(slots=True)
class EventBlock:
    """A block's events of one stream, or as many as the files have shown so far."""

    height: int
    time_ns: int
    last_index: int
    gaps: list[Gap]


@dataclass(slots=True)
class StatusBlock(EventBlock):
    statuses: Statuses
    diffs: Diffs
    index_of: Callable[[int], int]  # from a status's index in the batch
    # With statuses alone: what each order that traded on arrival had left, by oid.
    inferred_left: dict[int, int] | None

    def __len__(self) -> int:
        return len(self.statuses) + len(self.diffs)


def status_block(
    block: Block, statuses: Statuses, diffs: Diffs, inferred_left: dict[int, int] | None = None
) -> StatusBlock:
    part, first = block.statuses, block.first_index
    gaps = gaps_of(Stream.STATUSES, block.height, block.losses, part.bad if part else ())
    if block.half:
        lacking = Stream.DIFFS if part else Stream.STATUSES
        gaps.append(Gap(lacking, block.height, block.height, block.half.cause))
    find = index_finder(part.left_out if part else {})
    last_index = END if block.height else first + find(len(statuses)) - 1
    return StatusBlock(
        *(block.height, block.time_ns, last_index, gaps),
        *(statuses, diffs, lambda index: first + find(index), inferred_left),
    )


def gaps_of(stream: Stream, height: int, losses: list[Loss], bad: Iterable[BadEvent]) -> list[Gap]:
    gaps = [
        Gap(loss.stream, loss.first, loss.last, loss.problem.cause)
        for loss in losses
        if not loss.is_stray
    ]
    unreadable = {(event.coin, event.user): event for event in bad if not event.is_stray}
    return gaps + [
        Gap(stream, height, height, f"an event is unreadable: {event.cause}", *whose)
        for whose, event in unreadable.items()
    ]
