"""Defines `manifest.json`, which describes a dataset, and `resume.json`, which `--append` reads.

Every later release has to read each version of these files, which the datasets in
`fixtures/backfill-v*` test.
"""

from typing import Annotated, Final, Literal, NamedTuple

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    PlainSerializer,
    ValidationError,
)

from hlingest.backfill.format_table import Format
from hlingest.errors import InputError, UsageError
from hlingest.node.cursor import Cursor
from hlingest.node.paths import Layout, Stream
from hlingest.node.problems import Problem, describe
from hlingest.node.times import format_time, parse_time

VERSION = 2
MANIFEST, RESUME = "manifest.json", "resume.json"
CLOSING: Final = "closing.json"

BOOK_STREAMS, FILL_STREAMS = ("statuses", "diffs"), ("fills", "node_trades")

Label = Literal["exact", "approximate", "partial", "damaged"]
StoredTime = Annotated[
    int,
    BeforeValidator(lambda value: parse_time(value) if isinstance(value, str) else value),
    PlainSerializer(lambda value: format_time(value) + "Z", when_used="json"),
]
NamedProblem = Annotated[Problem, PlainSerializer(Problem._asdict)]


def _inside(path: str) -> str:
    if not path or any(part in ("", ".", "..") for part in path.split("/")):
        raise ValueError("is not a path inside the dataset")
    return path


InnerPath = Annotated[str, AfterValidator(_inside)]


class BlockRef(BaseModel):
    """A block's height and time. The height is None in the plain layout, which has no heights."""

    height: int | None
    time: StoredTime

    @property
    def rank(self) -> tuple[int, int]:
        """The key that sorts blocks from oldest to newest."""
        return self.time, self.height or 0

    def __str__(self) -> str:
        height = f"height {self.height}, " if self.height else ""
        return height + format_time(self.time)[:23]


class Range(BaseModel):
    """A span of blocks, including both ends. `a | b` is the smallest span that covers both."""

    first: BlockRef
    last: BlockRef

    def __or__(self, other: "Range | None") -> "Range":
        ends = [end for each in (self, other) if each for end in (each.first, each.last)]
        ends.sort(key=lambda end: end.rank)
        return Range(first=ends[0], last=ends[-1])


class Written(BaseModel):
    """An output file of a dataset, as the manifest lists it."""

    dataset: str  # the table that the file belongs to, such as `trades`
    path: InnerPath
    rows: int
    coin: str | None = Field(default=None, exclude_if=lambda value: value is None)
    first: BlockRef | None = Field(default=None, exclude_if=lambda value: value is None)
    # A Tardis file's highest `local_timestamp`, which no later row may fall below.
    last_local_us: int | None = Field(default=None, exclude_if=lambda value: value is None)
    # The file's path in the work folder, until the run is committed.
    staged: str | None = Field(default=None, exclude_if=lambda value: value is None)


class Input(BaseModel):
    """An input file that was read, as the manifest lists it."""

    stream: str
    path: str
    bytes: int


class Unread(BaseModel):
    """An input file or snapshot that was skipped, with the reason."""

    path: str
    reason: str


class GapRecord(BaseModel):
    """A span of blocks that is missing from the input, as the manifest stores it."""

    first_height: int | None
    last_height: int | None
    after_time: StoredTime | None = None  # of the blocks around it
    before_time: StoredTime | None = None
    streams: list[str] = list(BOOK_STREAMS)  # version 1 knew no others
    file: str
    offset: int
    cause: str

    @property
    def is_in_books(self) -> bool:
        return any(name in self.streams for name in BOOK_STREAMS)

    @property
    def is_in_fills(self) -> bool:
        return any(name in self.streams for name in FILL_STREAMS)


class Inexact(Range):
    """A span of blocks in which the book of one coin, or of all coins, is not known to be exact."""

    coin: str | None  # None for all coins
    quality: Label


class Opening(BlockRef):
    """A block just before which the dataset stores a full copy of all resting orders and stops.

    A reader can rebuild the books from that copy, without earlier rows.
    """

    after_height: int | None  # of the last block that the copy includes
    after_time: StoredTime | None = None
    stops_unknown: bool


class SnapshotCheck(BaseModel):
    """The result of comparing the rebuilt books with one of the node's snapshots."""

    snapshot: str
    height: int
    result: Literal["equal", "healed", "differs"]
    differences: list[str] = []


class DatasetOptions(BaseModel, serialize_by_alias=True, validate_by_name=True):
    """The command-line options that a dataset was written with."""

    snapshot: str | None = None
    start: int | str | None = Field(
        default=None, validation_alias="from", serialization_alias="from"
    )
    end: int | str | None = Field(default=None, validation_alias="to", serialization_alias="to")
    coins: list[str]
    depth: int
    depth_interval_s: float
    statuses: bool = False


class _ManifestVersion(BaseModel):
    """The fields that every version of the manifest has, which are checked before the rest."""

    format: Literal["hlingest-backfill"]
    version: int


class Manifest(_ManifestVersion):
    """The contents of `manifest.json`: a dataset's options, coverage, quality, inputs and files."""

    hlingest: str
    run_id: str
    output: Format
    layout: Layout
    options: DatasetOptions
    first: BlockRef | None = None
    last: BlockRef | None = None
    streams: dict[str, Range] = {}
    # The first block that `liquidations` and `funding` cover, since older datasets lack them.
    tables_since: dict[str, BlockRef] = {}
    events: int = 0
    rows: dict[str, int] = {}
    closing_snapshot: Literal["closing.json"] | None = None
    quality: Label | None = None
    coin_quality: dict[str, Label] = {}
    inexact: list[Inexact] = []
    gaps: list[GapRecord] = []
    checks: list[SnapshotCheck] = []
    error_count: int = 0
    errors: list[NamedProblem] = []
    skipped: list[Unread] = []
    inputs: list[Input] = []
    openings: list[Opening] = []
    files: list[Written] = []

    def own_paths(self) -> set[str]:
        """Returns the paths of the dataset's own files. A run may replace or delete no others."""
        others = [MANIFEST, self.closing_snapshot, RESUME if self.version > 1 else None]
        return {*filter(None, others), *(file.path for file in self.files)}


class StoredCursor(NamedTuple):
    """The position in a stream of the last event processed, stored as a JSON list of its fields."""

    height: int  # this or the time is 0 if unknown
    time_ns: int
    last_index: int
    is_read: bool = True  # False if only inferred, so the files need not continue from it

    @classmethod
    def of(cls, cursor: Cursor, *, is_read: bool = True) -> "StoredCursor":
        return cls(*cursor, is_read)

    @property
    def cursor(self) -> Cursor:
        return Cursor(self.height, self.time_ns, self.last_index)


class Resume(BaseModel):
    """The contents of `resume.json`: the state that `--append` needs to continue a dataset."""

    streams: list[Stream] = []  # those that the books were built from
    header: str | None = None  # a checkpoint's first line, whose books are in closing.json
    is_last_block_open: bool = False  # nothing showed that the last block was complete
    needs_opening: bool = True  # the next rows must begin with a full copy of the books
    contradicted: list[str] = []  # coins that an event has contradicted since the last snapshot
    next_seq: dict[str, dict[str, int]] = {}
    recent_problems: list[Problem] = []
    fills: StoredCursor | None = None
    funding: StoredCursor | None = None  # in the misc_events
    finished: list[tuple[str, int]] = []  # paths and sizes of inputs that hold nothing new


def parse_manifest(data: bytes, name: str) -> Manifest:
    try:
        if (version := _ManifestVersion.model_validate_json(data).version) > VERSION:
            raise UsageError(
                f"{name} has version {version}, and this hlingest reads up to {VERSION}; upgrade it"
            )
        return Manifest.model_validate_json(data)
    except ValidationError as error:
        raise UsageError(f"{name} is not a manifest of hlingest's: {describe(error)}") from error


def parse_resume(data: bytes, name: str) -> Resume:
    try:
        return Resume.model_validate_json(data)
    except ValidationError as error:
        raise InputError(f"{name} is damaged: {describe(error)}") from error
