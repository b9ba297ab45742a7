"""The compiled engine."""

from collections.abc import Callable
from typing import Any

from hlingest.book.table import OrderTable
from hlingest.ingest.backend import Backend, Run
from hlingest.native import core
from hlingest.native.rules import Rules
from hlingest.node.batches import Statuses
from hlingest.node.convert import to_diff, to_status
from hlingest.node.paths import Layout, Stream
from hlingest.node.schema import Limits


class NativeBackend(Backend):
    name = "native"
    scans = True

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits)
        self._words = core.Words()
        self._scanner = core.Scanner(self._words, Rules(limits, self.schema))

    def table(self) -> OrderTable:
        return core.Table(self._words, self.limits.max_markets)

    def batch(self, stream: Stream, events: list[Any]) -> Any:
        if stream is Stream.STATUSES:
            return core.Statuses(self._words, map(to_status, events))
        return core.Diffs(self._words, map(to_diff, events)) if stream is Stream.DIFFS else events

    def scan_lines(
        self, layout: Layout, stream: Stream, data: bytes, start: int, end: int, key: int | None
    ) -> Run | None:
        events = self.batch(stream, [])
        end, key, time_ns, local_ns, filtered, validated = self._scanner.lines(
            events,
            data,
            start,
            end,
            layout.has_heights,
            layout is Layout.BY_BLOCK,
            -1 if key is None else key,
        )
        if end == start:
            return None
        return Run(end, key, time_ns, local_ns, events, filtered, len(events) - validated)

    def scan_entries(self, data: bytes, start: int) -> tuple[int, Statuses | None]:
        entries = core.Statuses(self._words)
        return self._scanner.entries(entries, data, start), entries

    def sorter(self, shard_of: Callable[[str], int], shards: int, for_books_only: bool) -> Any:
        return core.Sorter(self._words, shard_of, shards, for_books_only)

    def unpacker(self, texts: list[str]) -> Callable[[Stream, Any], Any]:
        unpack = core.Unpacker(self._words, texts).unpack
        kinds = {Stream.STATUSES: core.Statuses, Stream.DIFFS: core.Diffs}
        return lambda stream, parcel: unpack(kinds[stream], *parcel)
