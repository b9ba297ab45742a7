"""Joins the statuses and the diffs of a block."""

from dataclasses import dataclass, field

from hlingest.ingest.readers import NEVER, HeightReader, Part
from hlingest.node.paths import Layout, Stream
from hlingest.node.problems import Problem


@dataclass(slots=True)
class Block:
    height: int  # 0 in the plain layout
    time_ns: int
    local_ns: int
    parts: dict[Stream, Part]
    losses: list[Problem] = field(default_factory=list)  # any book may have missed a change


class HeightMerge:
    """Releases a height once every stream has passed it."""

    def __init__(self, layout: Layout, readers: list[HeightReader], max_skip: int) -> None:
        self._readers = readers
        self._max_skip = 0 if layout is Layout.BY_BLOCK else max_skip

    def wanted(self) -> list[Stream]:
        height = self._next_height()
        if height is None:
            return []
        return [each.stream for each in self._readers if each.floor() == height and not each.peek()]

    def next(self) -> Block | None:
        height = self._next_height()
        due = [reader for reader in self._readers if reader.floor() == height]
        if height is None or not all(reader.peek() for reader in due):
            return None
        parts = {reader.stream: reader.pop() for reader in due}
        return Block(
            height,
            max(part.time_ns for part in parts.values()),
            max(part.local_ns for part in parts.values()),
            parts,
            [loss for reader in self._readers for loss in reader.take_losses(height)],
        )

    def _next_height(self) -> int | None:
        """None once a stream has ended: what the other holds beyond that is half of each block."""
        floors = [reader.floor() for reader in self._readers]
        height = min(floors)
        for reader, floor in zip(self._readers, floors, strict=True):
            if floor == NEVER and height > reader.done + self._max_skip:
                return None
        return height
