"""`manifest.json`, for people and programs, and `resume.json`, for the next `--append`.

Every later release has to read each version. `fixtures/backfill-v*` hold it to that.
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
    """A block. The plain layout has no heights."""

    height: int | None
    time: StoredTime

    @property
    def rank(self) -> tuple[int, int]:
        return self.time, self.height or 0

    def __str__(self) -> str:
        return f"height {self.height}, " * bool(self.height) + format_time(self.time)[:23]


class Range(BaseModel):
    first: BlockRef
    last: BlockRef

    def __or__(self, other: "Range | None") -> "Range":
        block_refs = [
            block_ref for each in (self, other) if each for block_ref in (each.first, each.last)
        ]
        block_refs.sort(key=lambda block_ref: block_ref.rank)
        return Range(first=block_refs[0], last=block_refs[-1])


class Written(BaseModel):
    dataset: str
    path: InnerPath
    rows: int
    coin: str | None = Field(default=None, exclude_if=lambda value: value is None)
    first: BlockRef | None = Field(default=None, exclude_if=lambda value: value is None)
    # Of a Tardis file: its highest `local_timestamp`, which no later row may fall below.
    last_local_us: int | None = Field(default=None, exclude_if=lambda value: value is None)
    # In the work folder, until the run is committed.
    staged: str | None = Field(default=None, exclude_if=lambda value: value is None)


class Input(BaseModel):
    stream: str
    path: str
    bytes: int


class Unread(BaseModel):
    path: str
    reason: str


class GapRecord(BaseModel):
    """A gap, as a manifest stores it."""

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
    coin: str | None  # None for all
    quality: Label


class Opening(BlockRef):
    """A block before which all orders and stops are stored."""

    after_height: int | None
    after_time: StoredTime | None = None
    stops_unknown: bool


class SnapshotCheck(BaseModel):
    snapshot: str
    height: int
    result: Literal["equal", "healed", "differs"]
    differences: list[str] = []


class DatasetOptions(BaseModel, serialize_by_alias=True, validate_by_name=True):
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
    format: Literal["hlingest-backfill"]
    version: int


class Manifest(_ManifestVersion):
    hlingest: str
    run_id: str
    output: Format
    layout: Layout
    options: DatasetOptions
    first: BlockRef | None = None
    last: BlockRef | None = None
    streams: dict[str, Range] = {}
    # Of `liquidations` and `funding`, which an older dataset lacks: the first block they cover.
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
        """All that may be replaced or deleted."""
        others = [MANIFEST, self.closing_snapshot, RESUME if self.version > 1 else None]
        return {*filter(None, others), *(file.path for file in self.files)}


class StoredCursor(NamedTuple):
    """How the cursor of the last event that has been dealt with is stored: as a list of four."""

    height: int  # this or the time is 0 if unknown
    time_ns: int
    last_index: int
    is_read: bool = True  # or else only inferred, and the files need not go on from it

    @classmethod
    def of(cls, cursor: Cursor, *, is_read: bool = True) -> "StoredCursor":
        return cls(*cursor, is_read)

    @property
    def cursor(self) -> Cursor:
        return Cursor(self.height, self.time_ns, self.last_index)


class Resume(BaseModel):
    streams: list[Stream] = []  # of the books
    header: str | None = None  # a checkpoint's first line, whose books are in closing.json
    is_last_block_open: bool = False  # nothing showed that it was complete
    needs_opening: bool = True
    contradicted: list[str] = []  # since the last snapshot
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
