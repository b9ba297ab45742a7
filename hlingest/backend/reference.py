"""Implements the pure Python backend, which is the reference that the compiled one must match."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from operator import methodcaller
from typing import Any, Protocol

from hlingest.backend.codec import Codec
from hlingest.book.python_table import PythonTable
from hlingest.book.table import OrderTable
from hlingest.node.batches import Diffs, PythonDiffs, PythonStatuses, Statuses
from hlingest.node.convert import status_time
from hlingest.node.misc_events import MiscEvent, misc_event_schema, time_ms_of
from hlingest.node.novelties import BoundedNames
from hlingest.node.paths import Stream
from hlingest.node.schema import Fill, Limits, ValidDiff, ValidStatus, schema_for
from hlingest.node.times import NS_PER_MS
from hlingest.node.twaps import TwapStatus, twap_schema
from hlingest.node.unknown_fields import (
    parts_of_diff,
    parts_of_fill,
    parts_of_status,
    with_encodable_unknowns,
)

# Turns a shard's batch, as `ShardSplitter.split` made it, back into statuses or diffs.
Unpacker = Callable[[Stream, Any], Statuses | Diffs]


class ShardSplitter(Protocol):
    """A splitter that divides batches of events by coin among the shards of a backfill."""

    def split(self, batch: Statuses | Diffs) -> Sequence[object]:
        """Splits a batch by coin, and returns one batch for each shard, ready to be pickled."""

    def texts(self) -> list[str]:
        """Returns the table of strings that the batches split so far refer to instead of holding.

        `Backend.unpacker` needs it to read those batches.
        """


class Backend:
    """The pure Python engine's decoders for all streams, and its factory of order tables.

    The compiled engine's backend is a subclass.
    """

    name = "python"

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.schema = schema = schema_for(limits)
        self.names = names = BoundedNames()
        self.statuses: Codec[ValidStatus, Statuses] = Codec(
            Stream.STATUSES,
            limits,
            schema.statuses,
            PythonStatuses,
            _status_coin,
            b'{"time":',
            names,
            parts_of_status,
            status_time,
            methodcaller("drop_repeats"),
        )
        self.diffs: Codec[ValidDiff, Diffs] = Codec(
            Stream.DIFFS,
            limits,
            schema.diffs,
            PythonDiffs,
            lambda diff: diff["coin"],
            b'{"user":',
            names,
            parts_of_diff,
            drop_repeats=methodcaller("drop_repeats"),
        )
        self.fills: Codec[Fill, list[Fill]] = Codec(
            Stream.FILLS,
            limits,
            schema.fills,
            lambda fills: list(map(with_encodable_unknowns, fills)),
            lambda fill: fill[1]["coin"],
            b'["0x',
            names,
            parts_of_fill,
            lambda fill: fill[1]["time"] * NS_PER_MS,
            drops_other_coins=False,
        )
        self.twaps: Codec[TwapStatus, list[TwapStatus]] = Codec(
            Stream.TWAPS,
            limits,
            twap_schema(),
            list,
            lambda status: status["state"]["coin"],
            b'{"time":',
            names,
            drops_other_coins=False,
        )

    @cached_property
    def misc_events(self) -> Codec[MiscEvent, list[MiscEvent]]:
        return Codec(
            Stream.MISC_EVENTS,
            self.limits,
            misc_event_schema(self.limits),
            list,
            lambda event: "",
            b'{"time":',
            self.names,
            time_of=lambda event: time_ms_of(event) * NS_PER_MS,
            drops_other_coins=False,
        )

    def table(self) -> OrderTable:
        """Returns a new, empty order table."""
        return PythonTable(self.limits.max_markets)

    def book_codec(self, stream: Stream) -> Codec[Any, Statuses] | Codec[Any, Diffs]:
        """Returns the codec of the statuses or of the diffs."""
        return self.statuses if stream is Stream.STATUSES else self.diffs

    def scan_entries(self, data: bytes, start: int) -> tuple[int, Statuses | None, Iterable[str]]:
        """Parses as many of a snapshot's orders in `data[start:]` as the compiled scanner can.

        Returns the index at which it stopped, the orders as `open` statuses, and a counter's name
        for each unknown field. The Python backend has no scanner, so it reads none.
        """
        return start, None, ()

    def shard_splitter(
        self, shard_of: Callable[[str], int], shards: int, for_books_only: bool
    ) -> ShardSplitter:
        """Returns a `ShardSplitter`, which divides events by coin among a backfill's shards.

        `shard_of` gives a coin's shard, and `shards` is their number. With `for_books_only`, a
        status may lose the fields that books and stops do not use.
        """
        return _PythonShardSplitter(shard_of, shards)

    def unpacker(self, texts: list[str]) -> Unpacker:
        """Returns a function that turns a shard's split-off batch back into statuses or diffs.

        `texts` is the result of `ShardSplitter.texts`: the strings that the batches refer to.
        """
        return lambda stream, shard_batch: self.book_codec(stream).batch(shard_batch)


class _PythonShardSplitter:
    def __init__(self, shard_of: Callable[[str], int], shards: int) -> None:
        self._shard_of = shard_of
        self._shards = shards

    def split(self, batch: Statuses | Diffs) -> Sequence[object]:
        assert isinstance(batch, PythonStatuses | PythonDiffs)
        shard_batches: list[list[object]] = [[] for _ in range(self._shards)]
        for event in batch.events:
            coin = event["order"]["coin"] if "order" in event else event["coin"]
            shard_batches[self._shard_of(coin)].append(event)
        return shard_batches

    def texts(self) -> list[str]:
        return []


def _status_coin(status: ValidStatus) -> str:
    return status["order"]["coin"]
