"""How a backend turns one stream's lines into a batch."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic

from hlingest.node.batches import B
from hlingest.node.novelties import BoundedNames
from hlingest.node.paths import Promises, Stream
from hlingest.node.problems import BadEvent
from hlingest.node.schema import Event, EventSchema, Limits
from hlingest.node.unknown_fields import Parts

# Filtered and invalid events keep their place in the block's order. By the index of an event that
# was kept, this has how many were left out before it, wherever that number changes.
LeftOut = dict[int, int]


def left_out_after(first: LeftOut, first_count: int, second: LeftOut) -> LeftOut:
    """Of two runs in a row, of which the first has kept that many events."""
    before = max(first.values(), default=0)
    return first | {first_count + index: before + count for index, count in second.items()}


def index_finder(left_out: LeftOut) -> Callable[[int], int]:
    """From an event's index among those kept to its index in the block."""
    starts, counts = [-1, *left_out], [0, *left_out.values()]
    return lambda index: index + counts[bisect_right(starts, index) - 1]


@dataclass(slots=True)
class Run(Generic[B]):
    """Consecutive lines of one block. The key is its height, or in plain files its time."""

    end: int
    key: int
    time_ns: int
    local_ns: int
    events: B
    filtered: int = 0
    scanned: int = 0  # the events that pydantic did not see
    size: int = 0  # its events, with the filtered and the bad ones
    opening: int = 0  # a digest of its first event
    needs_other: str | None = None  # see `needs_other_stream`; set where events are left out
    bad: list[tuple[int, BadEvent]] = field(default_factory=list)  # with the start of their line
    left_out: LeftOut = field(default_factory=dict)
    novelties: Counter[str] | None = None  # see `node.novelties`

    def extend(self, more: "Run[B]") -> None:
        if more.left_out:
            self.left_out = left_out_after(self.left_out, len(self.events), more.left_out)
        self.end, self.local_ns = more.end, more.local_ns
        self.events.extend(more.events)
        self.filtered += more.filtered
        self.scanned += more.scanned
        self.bad += more.bad
        self.note(more.novelties)

    def note(self, novelties: Mapping[str, int] | list[str] | None) -> None:
        if novelties:
            self.novelties = self.novelties or Counter()
            self.novelties.update(novelties)


# Takes a span of lines as far as it can prove them valid; of that block, if it is given a key.
# The flag says whether to drop other coins. If it takes none, it returns the `slow_field` counter.
Scan = Callable[[Promises, bool, bytes, range, int | None], Run[B] | str]


@dataclass(frozen=True)
class Codec(Generic[Event, B]):
    stream: Stream
    limits: Limits
    schema: EventSchema[Event]
    batch: Callable[[list[Event]], B]  # of events that pydantic has validated
    coin_of: Callable[[Event], str]  # empty for an event that is of no one coin
    bare_start: bytes  # how a line of the plain layout begins
    names: BoundedNames  # shared by a backend's codecs
    parts_of: Callable[[Event], Parts] = lambda event: ()
    time_of: Callable[[Event], int] = lambda event: 0  # what parts bare lines into blocks
    drop_repeats: Callable[[B], list[int]] = lambda batch: []
    drops_other_coins: bool = True  # or else `allowed_coins` is for the caller to apply
    scan: Scan[B] | None = None
