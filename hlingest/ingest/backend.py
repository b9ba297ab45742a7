"""The parts in which engines differ: scanning, how events are held, and the order table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hlingest.book.python_table import PythonTable
from hlingest.book.table import OrderTable
from hlingest.node.batches import PythonDiffs, PythonStatuses, Statuses
from hlingest.node.paths import Layout, Stream
from hlingest.node.problems import BadEvent
from hlingest.node.schema import Limits, Schema


@dataclass(slots=True)
class Run:
    """Consecutive lines of one block. The key is its height, or for plain statuses its time."""

    end: int
    key: int
    time_ns: int
    local_ns: int
    events: Any
    filtered: int = 0
    scanned: int = 0  # the events that pydantic did not see
    needs_other: str | None = None  # see `needs_other_stream`; set where events are left out
    bad: list[tuple[int, BadEvent]] = field(default_factory=list)  # with the start of their line

    def extend(self, more: "Run") -> None:
        self.end, self.local_ns = more.end, more.local_ns
        self.events.extend(more.events)
        self.filtered += more.filtered
        self.scanned += more.scanned
        self.bad += more.bad


class Sorter:
    """Splits batches by coin, into parcels that can be pickled."""

    def __init__(self, shard_of: Callable[[str], int], shards: int) -> None:
        self._shard_of = shard_of
        self._shards = shards

    def split(self, batch: Any) -> list[Any]:
        parcels: list[list[Any]] = [[] for _ in range(self._shards)]
        for event in batch.events:
            parcels[self._shard_of(event.get("order", event)["coin"])].append(event)
        return parcels

    def texts(self) -> list[str]:
        """What `Backend.unpacker` needs for all the parcels so far."""
        return []


class Backend:
    """The Python engine, which is the reference."""

    name = "python"
    scans = False

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.schema = Schema(limits)

    def table(self) -> OrderTable:
        return PythonTable(self.limits.max_markets)

    def batch(self, stream: Stream, events: list[Any]) -> Any:
        """Events that pydantic has validated, as this engine's batch."""
        if stream is Stream.FILLS:
            return events
        return PythonStatuses(events) if stream is Stream.STATUSES else PythonDiffs(events)

    def scan_lines(
        self, layout: Layout, stream: Stream, data: bytes, start: int, end: int, key: int | None
    ) -> Run | None:
        """Lines that can be proved valid without pydantic; of that block, if a key is given."""
        return None

    def scan_entries(self, data: bytes, start: int) -> tuple[int, Statuses | None]:
        """The same for a run of snapshot entries: their end, and them as `open` statuses."""
        return start, None

    def sorter(self, shard_of: Callable[[str], int], shards: int, for_books_only: bool) -> Any:
        """For books only, a status may lose the fields that books and stops do not use."""
        return Sorter(shard_of, shards)

    def unpacker(self, texts: list[str]) -> Callable[[Stream, Any], Any]:
        """Gives a function from a sorter's parcel to a batch."""
        return self.batch
