"""What the engine sees of the files: blocks, and what their source can promise."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from hlingest.book.placings import Placings
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.events import Diff
from hlingest.node.gap import Gap
from hlingest.node.paths import Promises, Stream
from hlingest.node.problems import Problem
from hlingest.read.stream import AnyReader, BlockPart


class LooseDiffs(NamedTuple):
    """Diffs that are no block of the chain's, so their statuses came in other blocks."""

    placings: Placings
    sifted: Iterable[Diff] | None  # without those that the snapshot holds, while there may be some


class SnapshotOverlap(NamedTuple):
    """The last blocks that a snapshot holds already, without a hole. It can be checked by them."""

    statuses: list[BlockPart[Statuses]]
    diffs: list[BlockPart[Diffs]]


@dataclass(slots=True)
class Block:
    height: int  # 0 where the source has none
    time_ns: int
    local_ns: int
    statuses: BlockPart[Statuses] | None = None
    diffs: BlockPart[Diffs] | None = None
    loose: LooseDiffs | None = None
    gaps: list[Gap] = field(default_factory=list)  # any book may have missed a change
    half: Problem | None = None  # one stream lacks this block, and by the other's events cannot
    first_index: int = 0  # of its statuses among those of their time, where that is all they have
    may_be_cut: bool = False  # a stream ends here, and nothing marks the block's end
    overlap: SnapshotOverlap | None = None  # in place of events, at the snapshot's own height


class BlockSource(Protocol):
    """Feed the readers that are `wanted` until `peek` gives a block, then `pop` it."""

    promises: Promises
    readers: Mapping[Stream, AnyReader]

    def wanted(self) -> list[Stream]:
        """The streams that hold up the next block. Empty once there will be none."""

    def peek(self) -> Block | None: ...
    def pop(self) -> Block: ...

    def end_here(self) -> None:
        """Leaves out the block that `peek` gave, which may be cut, and all after it."""

    def at_end_of_files(self, *, quiet: bool) -> None:
        """Nothing more to read for now, and if `quiet`, nothing has come for a while."""

    def complete_to(self) -> int:
        """No block up to this height is still to come; 0 without heights."""

    def has_reached(self, height: int) -> bool:
        """False while the files are known to end before that height."""

    def has_leftovers(self) -> bool:
        """Once no block comes any more: whether one stream goes on beyond the other's end."""
