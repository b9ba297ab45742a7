"""Encodes and loads checkpoints: one line of JSON, then the books and stops as a snapshot.

Every release has to read all earlier versions, which is tested with `fixtures/checkpoint-v*`.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, Literal, NamedTuple, TypeVar

import orjson
from pydantic import BaseModel, ValidationError

from hlingest.backend import Backend
from hlingest.book.quality import QUALITY_BY_LABEL, Qualities, Quality
from hlingest.engine.state import Spares, State
from hlingest.errors import InputError, UsageError
from hlingest.node.convert import status_json
from hlingest.node.events import Status
from hlingest.node.paths import FilePosition, Layout, Stream
from hlingest.node.problems import describe
from hlingest.node.schema import Limits, ValidStatus
from hlingest.read.plain import PlainProgress
from hlingest.read.plain_merge import PlainState
from hlingest.store.dump import dump
from hlingest.store.snapshot import SnapshotLoader

VERSION = 2
CURRENT_NAME, PREVIOUS_NAME = "checkpoint.zst", "checkpoint.previous.zst"
_READABLE = range(1, VERSION + 1)
_MAX_HEADER_BYTES = 256 << 20

_Label = Literal["exact", "approximate", "partial", "damaged"]


class _CheckpointVersion(BaseModel):
    """The header fields that every version of a checkpoint has."""

    format: Literal["hlingest-checkpoint"]
    version: int


class _Header(_CheckpointVersion):
    """A checkpoint's first line, which holds all the saved state but the books and stops."""

    layout: Layout
    height: int | None
    time_ns: int
    positions: dict[Stream, tuple[int, int]]  # hour and offset
    quality: _Label
    coin_quality: dict[str, _Label]
    # The filters that were in force. Books of the coins that they kept out were never built.
    allowed_coins: list[str]
    max_coin_length: int
    # Used only when books are inferred from statuses alone.
    early_endings: list[tuple[int, str]]
    # Used only in the plain layout.
    plain_start_ns: int
    plain_time_ns: int
    plain_lines: int
    snapshot_oid: int | None
    highest_oid: int
    placings: list[Any]  # statuses, as the node writes them
    # Since version 2.
    lists_stops: bool = True
    chain_start_ns: int = 0
    snapshot_coins: list[str] | None = None
    left_files: dict[Stream, tuple[int, int]] = {}  # hour and size


_Model = TypeVar("_Model", bound=_CheckpointVersion)


class Checkpoint(NamedTuple):
    """The engine's state, with the layout of the node's files that it was built from."""

    layout: Layout
    state: State


def encode_checkpoint(
    checkpoint: Checkpoint, limits: Limits, spares: Spares | None = None
) -> Iterator[bytes]:
    """Returns a checkpoint's bytes in chunks.

    The state is copied at once, and the copy is encoded only as the chunks are asked for.
    """
    state = checkpoint.state
    books = dump(state.height, state.freeze(spares), emptied_in_place=True)
    return chain(encode_header(checkpoint, limits), books)


def encode_header(checkpoint: Checkpoint, limits: Limits) -> Iterator[bytes]:
    """Returns a checkpoint's first line in chunks, from a copy of the state taken now."""
    layout, state = checkpoint
    plain = state.plain
    fields = {
        "format": "hlingest-checkpoint",
        "version": VERSION,
        "layout": layout,
        "height": state.height,
        "time_ns": state.time_ns,
        "positions": {stream.value: tuple(place) for stream, place in state.positions.items()},
        "left_files": {stream.value: tuple(end) for stream, end in state.left_files.items()},
        "quality": state.qualities.shared.label,
        "coin_quality": {coin: each.label for coin, each in state.qualities.single.items()},
        "allowed_coins": sorted(limits.allowed_coins),
        "max_coin_length": limits.max_coin_length,
        "early_endings": list(state.early_endings.items()),
        "plain_start_ns": plain.progress.start_ns,
        "plain_time_ns": plain.progress.time_ns,
        "plain_lines": plain.progress.lines,
        "snapshot_oid": plain.snapshot_oid,
        "highest_oid": plain.highest_oid,
        "lists_stops": state.lists_stops,
        "chain_start_ns": state.chain_start_ns,
        "snapshot_coins": None if state.snapshot_coins is None else sorted(state.snapshot_coins),
    }
    return _header(fields, plain.placings.freeze())


def _header(fields: dict[str, object], placings: Iterable[Status]) -> Iterator[bytes]:
    yield orjson.dumps(fields)[:-1] + b',"placings":['
    for index, status in enumerate(placings):
        separator = b"," if index else b""
        yield separator + orjson.dumps(status_json(status))
    yield b"]}\n"


class CheckpointProgress(BaseModel):
    """The height and the file positions that the daemon had reached at a checkpoint."""

    height: int | None
    positions: dict[Stream, FilePosition]


def read_progress(chunks: Iterable[bytes], name: str) -> CheckpointProgress:
    """Reads the height and file positions from a checkpoint's first line, without its books."""
    head = bytearray()
    for chunk in chunks:
        head += chunk
        if b"\n" in chunk or len(head) > _MAX_HEADER_BYTES:
            break
    try:
        return CheckpointProgress.model_validate_json(head.partition(b"\n")[0])
    except ValidationError as error:
        raise InputError(f"{name} is not a checkpoint: {describe(error)}") from error


class CheckpointLoader:
    """An incremental reader of a checkpoint. Call `feed` with each chunk, then `finish`."""

    def __init__(self, backend: Backend, name: str, keeps: Callable[[str], bool] = bool) -> None:
        self._backend = backend
        self._name = name
        self._head = bytearray()
        self._version: int | None = None
        self._books = SnapshotLoader(backend, name, keeps)
        self.tally = self._books.tally

    def feed(self, data: bytes) -> None:
        if self._version is None:
            line, newline, data = data.partition(b"\n")
            self._head += line
            if not newline and len(self._head) < _MAX_HEADER_BYTES:
                return
            self._version = self._parse(_CheckpointVersion).version
        # Another version is still read to its end, where the checksum tells if it is only corrupt.
        if self._version in _READABLE:
            self._books.feed(data)

    def finish(self) -> Checkpoint:
        if self._version not in (None, *_READABLE):
            raise UsageError(
                f"{self._name} has version {self._version}, and this hlingest reads up to "
                f"{VERSION}; upgrade hlingest, or move the file away"
            )
        header, state = self._parse(_Header), self._books.finish()
        state.height, state.time_ns = header.height, header.time_ns
        state.positions = {
            stream: FilePosition(*place) for stream, place in header.positions.items()
        }
        state.left_files = {stream: FilePosition(*end) for stream, end in header.left_files.items()}
        state.early_endings = dict(header.early_endings)
        state.lists_stops, state.chain_start_ns = header.lists_stops, header.chain_start_ns
        coins = header.snapshot_coins
        state.snapshot_coins = None if coins is None else frozenset(coins)
        state.qualities = self._qualities(header, unreadable=self._books.unreadable)
        state.plain = PlainState(
            state.plain.placings,
            PlainProgress(header.plain_start_ns, header.plain_time_ns, header.plain_lines),
            header.snapshot_oid,
            header.highest_oid,
        )
        state.plain.placings.add(self._backend.statuses.batch(list(self._placings(header))))
        return Checkpoint(header.layout, state)

    def _parse(self, model: type[_Model]) -> _Model:
        try:
            return model.model_validate_json(self._head)
        except ValidationError as error:
            raise InputError(f"{self._name} is not a checkpoint: {describe(error)}") from error

    def _placings(self, header: _Header) -> Iterator[ValidStatus]:
        """Yields the checkpoint's saved statuses of placed orders that still await a `new` diff.

        Only the plain layout has these. A status is dropped if it fails validation under the
        present settings, whose limits may be lower than when it was saved.
        """
        for status in header.placings:
            with suppress(ValidationError):  # the limits may be lower now
                yield self._backend.schema.statuses.event.validate_python(status)

    def _qualities(self, header: _Header, unreadable: set[str]) -> Qualities:
        """Returns the books' saved qualities, lowered where the checkpoint lacks orders.

        The coins in `unreadable`, which had an invalid order, become damaged. Coins that today's
        settings allow, but that were filtered out when the checkpoint was saved, become partial.
        """
        limits = self._backend.limits
        qualities = Qualities(QUALITY_BY_LABEL[header.quality])
        for coin, label in header.coin_quality.items():
            if limits.allows(coin):
                qualities.lower(coin, QUALITY_BY_LABEL[label])
        for coin in unreadable:
            qualities.lower(coin, Quality.DAMAGED)
        qualities.widen(header.allowed_coins, limits.allowed_coins)
        if limits.max_coin_length > header.max_coin_length:
            qualities.lower(None, Quality.PARTIAL)
        return qualities
