"""Joins the statuses and the diffs of a block by their height."""

from collections.abc import Mapping
from typing import Any

from hlingest.node.batches import B, Diffs, Statuses
from hlingest.node.events import OPEN, SYSTEM_USERS
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.node.problems import Problem
from hlingest.read.blocks import Block, SnapshotOverlap
from hlingest.read.heights import NEVER, HeightReader
from hlingest.read.stream import AnyReader, BlockPart

# By tif, the statuses that only an order on the book can have.
_BOOK_STATUSES = {"Alo": (OPEN, "filled", "canceled"), "Gtc": ("canceled",)}


class HeightMerge:
    """A `BlockSource` that joins a block's statuses and diffs once both are completely read."""

    def __init__(
        self,
        statuses: HeightReader[Statuses] | None,
        diffs: HeightReader[Diffs] | None,
        max_skip: int,
        overlap_to: int | None,
    ) -> None:
        """Creates a merge that joins statuses and diffs by height. One of the readers may be None.

        In the streaming layout, `max_skip` missing heights in a row count as lost blocks. The
        blocks up to `overlap_to`, the starting snapshot's height, are delivered as one
        `SnapshotOverlap`.
        """
        self._statuses, self._diffs = statuses, diffs
        self._readers: list[HeightReader[Any]] = [each for each in (statuses, diffs) if each]
        self.readers: Mapping[Stream, AnyReader] = {each.stream: each for each in self._readers}
        self.guarantees = self._readers[0].guarantees
        self._max_skip = 0 if self.guarantees.one_line_per_block else max_skip
        self._next: Block | None = None
        self._is_ended = False
        self._is_start_refuted = False
        self._overlap_to = overlap_to
        self._overlap = SnapshotOverlap([], [])
        self._overlap_time_ns = 0
        self._gaps: list[Gap] = []  # for the next block

    def wanted(self) -> list[Stream]:
        height = None if self._is_ended else self._next_height()
        return [each.stream for each in self._readers if each.floor() == height and not each.peek()]

    def peek(self) -> Block | None:
        if self._next is None and not self._is_ended:
            self._next = (
                self._join() if self._overlap_to is None else self._overlap_up_to(self._overlap_to)
            )
            if self._next is None and self._readers[0].finished:
                self._check_start_height()
        return self._next

    def end_here(self) -> None:
        self._next, self._is_ended = None, True

    def pop(self) -> Block:
        block, self._next = self._next, None
        assert block is not None
        return block

    def at_end_of_files(self, *, quiet: bool) -> None:
        for reader in self._readers:
            reader.at_end_of_files(quiet=quiet)
        if self.peek() is None:
            self._check_start_height()

    def complete_to(self) -> int:
        height = self._next.height if self._next else self._next_height()
        return 0 if height is None else height - 1

    def has_reached(self, height: int) -> bool:
        return any(reader.seen >= height for reader in self._readers)

    def has_leftovers(self) -> bool:
        return self._is_ended or any(reader.peek() for reader in self._readers)

    def _check_start_height(self) -> None:
        """Queues an empty block with a gap, once, if the starting snapshot's height is too high.

        The heights and times in the files show that: see `HeightReader.refute_start`.
        """
        if not self._is_start_refuted and (gap := self._readers[0].refute_start()):
            self._is_start_refuted = True
            self._next = Block(gap.last, 0, 0, gaps=[gap], overlap=SnapshotOverlap([], []))

    def _overlap_up_to(self, last: int) -> Block | None:
        """Returns the last blocks up to the starting snapshot's height, `last`, joined into one.

        The engine checks the snapshot against their events. Returns None while more lines are
        needed. If those blocks are missing or incomplete, it returns the next ordinary block
        instead.
        """
        while (height := self._next_height()) is not None and height <= last:
            if not (block := self._join()):
                return None
            self._overlap.statuses.extend(filter(None, [block.statuses]))
            self._overlap.diffs.extend(filter(None, [block.diffs]))
            self._overlap_time_ns = block.time_ns if height == last else 0
            parts: list[BlockPart[Any]] = [*self._overlap.statuses, *self._overlap.diffs]
            # By block, what is lost lies before the block. Streaming, it may be part of it.
            if block.gaps and self.guarantees.one_line_per_block:
                self._overlap = SnapshotOverlap(
                    self._overlap.statuses[-1:], self._overlap.diffs[-1:]
                )
            elif block.gaps or block.half:
                self._overlap = SnapshotOverlap([], [])
            if any(part.bad for part in parts) or not self._is_in_every_stream(block):
                self._overlap = SnapshotOverlap([], [])
        # The snapshot may be ahead of these lines by blocks that are not in the files.
        self._gaps += [gap for reader in self._readers for gap in reader.take_gaps(last)]
        reached = all(reader.seen >= last for reader in self._readers)
        has_hole = self._gaps or not (reached or self._overlap_time_ns)
        self._gaps = [gap for gap in self._gaps if gap.last > last]
        overlap, self._overlap, self._overlap_to = self._overlap, SnapshotOverlap([], []), None
        if has_hole or not any(overlap):
            return self._join()
        return Block(last, self._overlap_time_ns, 0, overlap=overlap)

    def _is_in_every_stream(self, block: Block) -> bool:
        """Returns whether every stream has this block.

        Streaming files omit empty blocks, so there a block always counts as present.
        """
        parts = (block.statuses is not None) + (block.diffs is not None)
        return parts == len(self._readers) or not self.guarantees.one_line_per_block

    def _join(self) -> Block | None:
        """Removes the next height's events from each reader, and returns them as one block.

        Returns None if a reader needs more lines first, or if a stream has ended.
        """
        if not any(reader.peek() for reader in self._readers):  # the usual answer, when live
            return None
        height = self._next_height()
        due = [reader for reader in self._readers if reader.floor() == height]
        if height is None or not all(reader.peek() for reader in due):
            return None
        statuses, diffs = _pop_if_due(self._statuses, due), _pop_if_due(self._diffs, due)
        parts: list[BlockPart[Any]] = [part for part in (statuses, diffs) if part]
        gaps = [gap for reader in self._readers for gap in reader.take_gaps(height)]
        if self._overlap_to is None:
            gaps, self._gaps = self._gaps + gaps, []
        else:
            self._gaps += [gap for gap in gaps if gap.last > self._overlap_to]
        block = Block(
            height,
            max(part.time_ns for part in parts),
            max(part.local_ns for part in parts),
            statuses,
            diffs,
            gaps=gaps,
        )
        if not self.guarantees.one_line_per_block:
            block.may_be_cut = any(
                each.finished and each.floor() == NEVER for each in self._readers
            )
        if len(due) < len(self._readers) and not self.guarantees.one_line_per_block:
            [part] = parts
            if cause := part.needs_other or needs_other_stream(part.events):
                block.half = Problem("gap", part.path, part.offset, f"height {height}: {cause}")
        return block

    def _next_height(self) -> int | None:
        """Returns the lowest height that any stream may still deliver.

        Returns None beyond the end of either stream, since each later block would lack its statuses
        or its diffs.
        """
        floors = [reader.floor() for reader in self._readers]
        height = min(floors)
        for reader, floor in zip(self._readers, floors, strict=True):
            max_skip = 0 if reader.other_chain_ns else self._max_skip
            if floor == NEVER and height > reader.done + max_skip:
                return None
        return height


def _pop_if_due(
    reader: HeightReader[B] | None, due: list[HeightReader[Any]]
) -> BlockPart[B] | None:
    return reader.pop() if reader and reader in due else None


def needs_other_stream(events: Statuses | Diffs) -> str | None:
    """Returns a message if a block's statuses prove that it must have diffs, or the reverse.

    Returns None if the events prove nothing. The streaming layout omits empty blocks, so only this
    tells a lost block from an empty one.
    """
    if hasattr(events, "outline"):
        for name, _, oid, tif, is_trigger in events.outline():
            if name in _BOOK_STATUSES.get(tif or "", ()) and not is_trigger:
                return f"order {oid} is {name}, but the block has no diffs"
        return None
    for diff in events:
        if diff.kind == "new" and diff.user not in SYSTEM_USERS:
            return f"order {diff.oid} is new, but the block has no statuses"
    return None
