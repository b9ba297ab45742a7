"""Defines the blocks that the book engine consumes, and the interface of their source."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from hlingest.book.placings import Placings
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.events import Diff
from hlingest.node.gap import Gap
from hlingest.node.paths import LayoutGuarantees, Stream
from hlingest.node.problems import Problem
from hlingest.read.stream import AnyReader, BlockPart


class LooseDiffs(NamedTuple):
    """The extra data needed to apply diffs of the plain layout, which belong to no known block.

    The statuses that placed their orders were delivered in earlier blocks, and wait in `placings`.
    """

    placings: Placings
    # The diffs without those that the snapshot already holds. None once reading is beyond it.
    sifted: Iterable[Diff] | None


class SnapshotOverlap(NamedTuple):
    """The last few blocks whose effects a snapshot already includes, read to check the snapshot."""

    statuses: list[BlockPart[Statuses]]
    diffs: list[BlockPart[Diffs]]


@dataclass(slots=True)
class Block:
    """The statuses and diffs of one block, with what is known to be missing from them."""

    height: int  # 0 where the source has none
    time_ns: int
    local_ns: int
    statuses: BlockPart[Statuses] | None = None
    diffs: BlockPart[Diffs] | None = None
    loose: LooseDiffs | None = None
    gaps: list[Gap] = field(default_factory=list)  # any book may have missed a change
    # Set if one stream lacks this block, although the other's events show that it must have it.
    half: Problem | None = None
    first_index: int = 0  # plain layout: how many statuses of the same time came before these
    may_be_cut: bool = False  # a stream ends here, and nothing marks the block's end
    overlap: SnapshotOverlap | None = None  # in place of events, at the snapshot's own height


class BlockSource(Protocol):
    """A producer of complete blocks from the bytes of the status and diff streams.

    Feed the readers that `wanted` names until `peek` gives a block, then `pop` that block.
    """

    guarantees: LayoutGuarantees
    readers: Mapping[Stream, AnyReader]

    def wanted(self) -> list[Stream]:
        """Returns the streams that the next block is waiting for, or none if no block will come."""

    def peek(self) -> Block | None:
        """Returns the next block without consuming it, or None if it is not complete yet."""

    def pop(self) -> Block:
        """Removes and returns the block that `peek` gave."""

    def end_here(self) -> None:
        """Ends the source for good, and drops the possibly incomplete block that `peek` gave."""

    def at_end_of_files(self, *, quiet: bool) -> None:
        """Tells the source that the files have no more bytes for now.

        It may then deliver events that it was holding back until more lines came. `quiet` means
        that the node has written nothing for a while.
        """

    def complete_to(self) -> int:
        """Returns the height up to which all blocks have been delivered, or 0 if that is unknown.

        It is unknown in the plain layout, which has no heights, and after a stream has ended.
        """

    def has_reached(self, height: int) -> bool:
        """Returns whether either stream has been read as far as the given height.

        Returns True in the plain layout, which has no heights.
        """

    def has_leftovers(self) -> bool:
        """Returns whether any events were left undelivered, as when one stream ends early."""
