"""Defines the `Job`: a backfill's request and plan, which is pickled and sent to the workers."""

import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from hlingest.backend import Backend, choose_backend
from hlingest.backfill.dataset.manifest import Resume
from hlingest.backfill.format_table import Format
from hlingest.config import Settings
from hlingest.files import unfinished_path
from hlingest.inputs.input_opener import InputOpener
from hlingest.inputs.kinds import FileKind
from hlingest.node.paths import HourFile, Layout, LayoutGuarantees, Stream
from hlingest.offline.moments import Moment

# The format version of an unfinished run's work files. Work of another version is done again.
WORK_VERSION = 3
# The format version of the decoded events, which only a run with shards stores.
SHARES_VERSION = 2


class BackfillRequest(NamedTuple):
    """The arguments of the `backfill` command, as the user typed them."""

    paths: list[str]
    out: str
    snapshot: str | None
    format: Format
    start: str | None
    end: str | None
    statuses: bool
    append: bool
    requester_pays: bool
    settings: Settings


class Window(NamedTuple):
    """The range of blocks that `--from` and `--to` ask for. An end is None if it has no limit."""

    start: Moment | None
    end: Moment | None

    def is_before(self, height: int, time_ns: int) -> bool:
        return self.start is not None and self.start.of(height, time_ns) < self.start.value

    def is_past(self, height: int, time_ns: int) -> bool:
        return self.end is not None and self.end.of(height, time_ns) > self.end.value


class SnapshotFile(NamedTuple):
    """The path of a snapshot of the books, with its block height if that is known."""

    path: str
    height: int | None


class Era(NamedTuple):
    """A span of time whose fills, or whose misc_events, come from one kind of file."""

    kind: FileKind
    files: list[HourFile]
    from_ms: float
    until_ms: float

    @property
    def label(self) -> str:
        return self.kind.stream.label if self.kind.stream else "node_trades"

    @property
    def layout(self) -> Layout:
        return self.kind.layout or Layout.PLAIN


@dataclass
class Job:
    """Everything that a backfill's tasks need: the request, the input files and their division."""

    request: BackfillRequest
    window: Window
    work: Path
    input_opener: InputOpener
    engine: str
    layout: Layout
    resume: Resume  # empty for a new dataset
    start: SnapshotFile | None  # with `--append`, the dataset's closing snapshot
    snapshots: list[SnapshotFile] = field(default_factory=list)  # those after `start`, in order
    files: dict[Stream, list[HourFile]] = field(default_factory=dict)  # the statuses and diffs
    segments: list[int] = field(default_factory=list)  # the last hour of each segment
    eras: list[Era] = field(default_factory=list)  # of the fills
    misc_eras: list[Era] = field(default_factory=list)
    shards: int = 1  # groups of coins, each with books of its own
    placed_coins: dict[str, int] = field(default_factory=dict)  # the shard of each busy coin

    @property
    def settings(self) -> Settings:
        return self.request.settings

    @property
    def guarantees(self) -> LayoutGuarantees:
        return self.layout.guarantees

    def backend(self) -> Backend:
        return choose_backend(self.engine, self.settings.limits)

    def shard_of(self, coin: str) -> int:
        return self.placed_coins.get(coin, zlib.crc32(coin.encode()) % self.shards)

    def new_staged(self) -> Path:
        """Returns an unused path for an output file in the work folder.

        Every call gives a new name, since a task can run twice.
        """
        (self.work / "staged").mkdir(exist_ok=True)
        return self.work / "staged" / unfinished_path(Path("file")).name.lstrip(".")
