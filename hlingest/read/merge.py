"""Joins the statuses and the diffs of a block by their height."""

from collections.abc import Mapping
from typing import Any

from hlingest.node.batches import B, Diffs, Statuses
from hlingest.node.events import OPEN
from hlingest.node.paths import Stream
from hlingest.node.problems import Problem
from hlingest.read.blocks import Block
from hlingest.read.heights import NEVER, HeightReader
from hlingest.read.stream import Part, Reader

_SYSTEM_USERS = ("0x" + "ff" * 20, "0x" + "fe" * 20)  # their orders have no statuses
# By tif, the statuses that only an order on the book can have.
_BOOK_STATUSES = {"Alo": (OPEN, "filled", "canceled"), "Gtc": ("canceled",)}


class HeightMerge:
    """A `BlockSource` that releases a height once every stream has passed it."""

    def __init__(
        self,
        statuses: HeightReader[Statuses] | None,
        diffs: HeightReader[Diffs] | None,
        max_skip: int,
    ) -> None:
        self._statuses, self._diffs = statuses, diffs
        self._readers: list[HeightReader[Any]] = [each for each in (statuses, diffs) if each]
        self.readers: Mapping[Stream, Reader] = {each.stream: each for each in self._readers}
        self.promises = self._readers[0].promises
        self._max_skip = 0 if self.promises.marked_ends else max_skip
        self._next: Block | None = None
        self._ended_unevenly = False  # a stream ended before a block that needs it

    def wanted(self) -> list[Stream]:
        height = None if self._ended_unevenly else self._next_height()
        return [each.stream for each in self._readers if each.floor() == height and not each.peek()]

    def peek(self) -> Block | None:
        if self._next is None and not self._ended_unevenly:
            self._next = block = self._join()
            if block and block.half and not block.losses:
                lacking = self._diffs if block.statuses else self._statuses
                if lacking and lacking.floor() == NEVER:
                    self._next, self._ended_unevenly = None, True
        return self._next

    def pop(self) -> Block:
        block, self._next = self._next, None
        assert block is not None
        return block

    def at_end_of_files(self, *, quiet: bool) -> None:
        for reader in self._readers if quiet else ():
            reader.lines.release_if_whole()

    def has_reached(self, height: int) -> bool:
        return any(reader.seen >= height for reader in self._readers)

    def has_leftovers(self) -> bool:
        return self._ended_unevenly or any(reader.peek() for reader in self._readers)

    def _join(self) -> Block | None:
        height = self._next_height()
        due = [reader for reader in self._readers if reader.floor() == height]
        if height is None or not all(reader.peek() for reader in due):
            return None
        statuses, diffs = _pop_if_due(self._statuses, due), _pop_if_due(self._diffs, due)
        parts: list[Part[Any]] = [part for part in (statuses, diffs) if part]
        block = Block(
            height,
            max(part.time_ns for part in parts),
            max(part.local_ns for part in parts),
            statuses,
            diffs,
            losses=[loss for reader in self._readers for loss in reader.take_losses(height)],
        )
        if len(due) < len(self._readers) and not self.promises.marked_ends:
            [part] = parts
            if cause := part.needs_other or needs_other_stream(part.events):
                block.half = Problem("gap", part.path, part.offset, f"height {height}: {cause}")
        return block

    def _next_height(self) -> int | None:
        """None once a stream has ended: what the other holds beyond that is half of each block."""
        floors = [reader.floor() for reader in self._readers]
        height = min(floors)
        for reader, floor in zip(self._readers, floors, strict=True):
            if floor == NEVER and height > reader.done + self._max_skip:
                return None
        return height


def _pop_if_due(reader: HeightReader[B] | None, due: list[HeightReader[Any]]) -> Part[B] | None:
    return reader.pop() if reader and reader in due else None


def needs_other_stream(events: Statuses | Diffs) -> str | None:
    """Streaming leaves out empty blocks. Says why the other stream's cannot be empty, if so."""
    if hasattr(events, "outline"):
        for name, _, oid, tif, is_trigger in events.outline():
            if name in _BOOK_STATUSES.get(tif or "", ()) and not is_trigger:
                return f"order {oid} is {name}, but the block has no diffs"
        return None
    for diff in events:
        if diff.kind == "new" and diff.user not in _SYSTEM_USERS:
            return f"order {diff.oid} is new, but the block has no statuses"
    return None
