"""Describes how a backend decodes one stream's lines, and what the decoded lines look like."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic

from hlingest.node.batches import B
from hlingest.node.novelties import BoundedNames
from hlingest.node.paths import LayoutGuarantees, Stream
from hlingest.node.problems import BadEvent
from hlingest.node.schema import Event, EventSchema, Limits
from hlingest.node.unknown_fields import Parts

# Filtered and invalid events still count in a block's numbering. This maps the index of a kept
# event to how many events were left out before it, with an entry wherever that number changes.
LeftOut = dict[int, int]


def left_out_after(first: LeftOut, first_count: int, second: LeftOut) -> LeftOut:
    """Returns the combined record of dropped events for two consecutive runs of lines.

    `first` and `second` each map an index among the kept events to how many filtered or invalid
    events were dropped before it. `first_count` is the number of events that the first run kept.
    """
    before = max(first.values(), default=0)
    return first | {first_count + index: before + count for index, count in second.items()}


def index_finder(left_out: LeftOut) -> Callable[[int], int]:
    """Returns a function that maps an event's index among those kept to its index in the block.

    The two differ because filtered and invalid events, which `left_out` records, still take up
    indexes in the block.
    """
    starts, counts = [-1, *left_out], [0, *left_out.values()]
    return lambda index: index + counts[bisect_right(starts, index) - 1]


@dataclass(slots=True)
class Run(Generic[B]):
    """The decoded events of consecutive lines that belong to one block."""

    end: int  # the index in the data just after the last line
    key: int  # the block's height, or in the plain layout its time in ns
    time_ns: int
    local_ns: int
    events: B
    filtered: int = 0  # how many events `allowed_coins` left out
    scanned: int = 0  # how many events the compiled scanner read without pydantic
    size: int = 0  # how many events the lines have, with the filtered and the bad ones
    opening: int = 0  # a checksum of the first line, to recognise a block that is written again
    needs_other: str | None = None  # see `needs_other_stream`; set where events are left out
    bad: list[tuple[int, BadEvent]] = field(default_factory=list)  # with the start of their line
    left_out: LeftOut = field(default_factory=dict)
    novelties: Counter[str] | None = None  # see `node.novelties`

    def extend(self, more: "Run[B]") -> None:
        """Appends the events and counts of the next lines of the same block."""
        if more.left_out:
            self.left_out = left_out_after(self.left_out, len(self.events), more.left_out)
        self.end, self.local_ns = more.end, more.local_ns
        self.events.extend(more.events)
        self.filtered += more.filtered
        self.scanned += more.scanned
        self.bad += more.bad
        self.note(more.novelties)

    def note(self, novelties: Mapping[str, int] | list[str] | None) -> None:
        """Adds to the run's counters of unknown fields and of fields that the scanner refused."""
        if novelties:
            self.novelties = self.novelties or Counter()
            self.novelties.update(novelties)


# A compiled scanner, called as `scan(guarantees, drops_coins, data, span, key)`. It decodes the
# span's lines as far as it can prove them valid, and only those of one block if `key` names one.
# If it can decode no line, it returns the name of the `slow_field` counter that says why.
Scan = Callable[[LayoutGuarantees, bool, bytes, range, int | None], Run[B] | str]


@dataclass(frozen=True)
class Codec(Generic[Event, B]):
    """The schema and the functions with which one stream's lines are decoded into batches."""

    stream: Stream
    limits: Limits
    schema: EventSchema[Event]
    batch: Callable[[list[Event]], B]  # makes a batch of events that pydantic has validated
    coin_of: Callable[[Event], str]  # empty for an event that belongs to no single coin
    bare_start: bytes  # how a line of the plain layout begins
    names: BoundedNames  # shared by a backend's codecs
    parts_of: Callable[[Event], Parts] = lambda event: ()
    time_of: Callable[[Event], int] = lambda event: 0  # groups plain lines into blocks
    drop_repeats: Callable[[B], list[int]] = lambda batch: []
    drops_other_coins: bool = True  # or else `allowed_coins` is for the caller to apply
    scan: Scan[B] | None = None
