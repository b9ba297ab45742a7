"""Implements the backend that uses the compiled scanner, batches and order table."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from hlingest.backend.codec import Codec, Run, Scan
from hlingest.backend.reference import Backend, ShardSplitter, Unpacker
from hlingest.book.table import OrderTable
from hlingest.native import core
from hlingest.native.rules import Rules
from hlingest.node.batches import B, Statuses
from hlingest.node.convert import to_diff, to_status
from hlingest.node.paths import LayoutGuarantees, Stream
from hlingest.node.schema import Event, Limits
from hlingest.node.unknown_fields import counters_of, with_encodable_unknowns


class NativeBackend(Backend):
    """The backend that uses compiled code, and leaves to pydantic only what its scanner refuses."""

    name = "native"

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits)
        self._words = words = core.Words()
        self._scanner = core.Scanner(words, Rules(limits, self.schema))
        self.statuses = replace(
            self.statuses,
            batch=lambda events: core.Statuses(words, map(to_status, events)),
            scan=self._scan(self.statuses, to_status, lambda _: core.Statuses(words)),
        )
        self.diffs = replace(
            self.diffs,
            batch=lambda events: core.Diffs(words, map(to_diff, events)),
            scan=self._scan(self.diffs, to_diff, lambda _: core.Diffs(words)),
        )
        scan_fills = self._scan(
            self.fills, with_encodable_unknowns, lambda drops: core.Fills(words, not drops)
        )
        self.fills = replace(self.fills, scan=scan_fills)

    def table(self) -> OrderTable:
        return core.Table(self._words, self.limits.max_markets)

    def scan_entries(self, data: bytes, start: int) -> tuple[int, Statuses | None, Iterable[str]]:
        entries = core.Statuses(self._words)
        end, novelties = self._scanner.entries(entries, data, start)
        return end, entries, novelties

    def shard_splitter(
        self, shard_of: Callable[[str], int], shards: int, for_books_only: bool
    ) -> ShardSplitter:
        return core.ShardSplitter(self._words, shard_of, shards, for_books_only)

    def unpacker(self, texts: list[str]) -> Unpacker:
        unpack = core.Unpacker(self._words, texts).unpack
        return lambda stream, shard_batch: (
            unpack(core.Statuses, *shard_batch)
            if stream is Stream.STATUSES
            else unpack(core.Diffs, *shard_batch)
        )

    def _scan(
        self,
        codec: Codec[Event, B],
        convert: Callable[[Event], object],
        new_batch: Callable[[bool], Any],
    ) -> Scan[B]:
        """Builds the function that decodes one stream's lines with the compiled scanner.

        `new_batch` makes an empty batch, and is told whether coins that are not allowed are
        dropped.
        """
        scan_lines = self._scanner.lines

        def validate(text: bytes) -> tuple[object, str, list[str]] | None:
            try:
                event = codec.schema.event.validate_json(text)
            except ValidationError:
                return None
            return convert(event), codec.coin_of(event), counters_of(codec.parts_of(event))

        def scan(
            guarantees: LayoutGuarantees,
            drops_coins: bool,
            data: bytes,
            span: range,
            key: int | None,
        ) -> Run[B] | str:
            batch, wanted_key = new_batch(drops_coins), -1 if key is None else key
            found = scan_lines(
                batch, validate, data, span.start, span.stop, *guarantees, wanted_key
            )
            if isinstance(found, str):
                return found
            end, key, time_ns, local_ns, filtered, validated, left_out, novelties = found
            events = batch.as_list() if codec.stream is Stream.FILLS else batch
            run: Run[B] = Run(end, key, time_ns, local_ns, events, filtered, len(batch) - validated)
            run.left_out, run.novelties = left_out, Counter(novelties) if novelties else None
            return run

        return scan
