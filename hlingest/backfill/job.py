"""What a backfill is to do, in a form that travels to the workers."""

import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from hlingest.backend import Backend, choose_backend
from hlingest.backfill.sources import Source
from hlingest.config import Settings
from hlingest.node.paths import BOOK_STREAMS, HourFile, Layout, Promises, Stream
from hlingest.offline.moments import Moment

VERSION = 1  # of the datasets and their manifest; fixtures/backfill-v1 holds it
WORK_VERSION = 2  # of what an unfinished run keeps; work of another version is done again

Format = Literal["parquet", "tardis"]
BOOK_DATASETS = ("order_events", "depth", "bbo", "stop_events")


class Request(NamedTuple):
    source: Source
    out: Path
    format: Format
    start: Moment | None
    end: Moment | None
    statuses: bool
    settings: Settings

    def is_before(self, height: int, time_ns: int) -> bool:
        return self.start is not None and self.start.of(height, time_ns) < self.start.value

    def is_past(self, height: int, time_ns: int) -> bool:
        return self.end is not None and self.end.of(height, time_ns) > self.end.value


@dataclass
class Job:
    request: Request
    engine: str
    layout: Layout
    files: dict[Stream, list[HourFile]]
    snapshot_height: int | None
    segments: list[int]  # the last hour of each; the books are saved between two
    shards: int = 1  # groups of coins, each with books of its own
    placed_coins: dict[str, int] = field(default_factory=dict)

    @property
    def work(self) -> Path:
        return self.request.out / ".work"

    @property
    def promises(self) -> Promises:
        return self.layout.promises

    @property
    def book_streams(self) -> list[Stream]:
        return [stream for stream in BOOK_STREAMS if stream in self.files]

    def backend(self) -> Backend:
        return choose_backend(self.engine, self.request.settings.limits)

    def shard_of(self, coin: str) -> int:
        return self.placed_coins.get(coin, zlib.crc32(coin.encode()) % self.shards)

    def segment_files(self, stream: Stream, segment: int) -> list[HourFile]:
        after = self.segments[segment - 1] if segment else -1
        return [file for file in self.files[stream] if after < file.hour <= self.segments[segment]]
