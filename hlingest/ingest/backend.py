"""The parts in which engines differ: scanning, how events are held, and the order table."""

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
    bad: list[tuple[int, BadEvent]] = field(default_factory=list)  # with the start of their line

    def extend(self, more: "Run") -> None:
        self.end, self.local_ns = more.end, more.local_ns
        self.events.extend(more.events)
        self.filtered += more.filtered
        self.scanned += more.scanned
        self.bad += more.bad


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
