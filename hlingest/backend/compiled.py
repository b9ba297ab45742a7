"""The compiled engine."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from hlingest.backend.codec import Codec, Run
from hlingest.backend.reference import Backend, Sorter, Unpacker
from hlingest.book.table import OrderTable
from hlingest.native import core
from hlingest.native.rules import Rules
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.convert import to_diff, to_status
from hlingest.node.paths import Promises, Stream
from hlingest.node.schema import Event, Limits

Scanned = TypeVar("Scanned", Statuses, Diffs)


class NativeBackend(Backend):
    name = "native"

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits)
        self._words = words = core.Words()
        self._scanner = core.Scanner(words, Rules(limits, self.schema))
        self.statuses = self._scanning(
            self.statuses, lambda events: core.Statuses(words, map(to_status, events))
        )
        self.diffs = self._scanning(
            self.diffs, lambda events: core.Diffs(words, map(to_diff, events))
        )

    def table(self) -> OrderTable:
        return core.Table(self._words, self.limits.max_markets)

    def scan_entries(self, data: bytes, start: int) -> tuple[int, Statuses | None]:
        entries = core.Statuses(self._words)
        return self._scanner.entries(entries, data, start), entries

    def sorter(self, shard_of: Callable[[str], int], shards: int, for_books_only: bool) -> Sorter:
        return core.Sorter(self._words, shard_of, shards, for_books_only)

    def unpacker(self, texts: list[str]) -> Unpacker:
        unpack = core.Unpacker(self._words, texts).unpack
        return lambda stream, parcel: (
            unpack(core.Statuses, *parcel)
            if stream is Stream.STATUSES
            else unpack(core.Diffs, *parcel)
        )

    def _scanning(
        self, codec: Codec[Event, Scanned], batch: Callable[[list[Event]], Scanned]
    ) -> Codec[Event, Scanned]:
        scan_lines = self._scanner.lines

        def scan(
            promises: Promises, data: bytes, start: int, end: int, key: int | None
        ) -> Run[Scanned] | None:
            events = batch([])
            end, key, time_ns, local_ns, filtered, validated, left_out = scan_lines(
                events, data, start, end, *promises, -1 if key is None else key
            )
            if end == start:
                return None
            scanned = len(events) - validated
            return Run(end, key, time_ns, local_ns, events, filtered, scanned, left_out=left_out)

        return replace(codec, batch=batch, scan=scan)
