"""The parts in which engines differ: how events are held, and the order table."""

from typing import Any

from hlingest.book.python_table import PythonTable
from hlingest.book.table import OrderTable
from hlingest.node.batches import PythonDiffs, PythonStatuses
from hlingest.node.paths import Stream
from hlingest.node.schema import Limits, Schema


class Backend:
    """The Python engine."""

    name = "python"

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
