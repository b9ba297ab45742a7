"""How a backend turns one stream's lines into a batch."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic

from hlingest.node.batches import B
from hlingest.node.paths import Promises, Stream
from hlingest.node.problems import BadEvent
from hlingest.node.schema import Event, EventSchema, Limits


@dataclass(slots=True)
class Run(Generic[B]):
    """Consecutive lines of one block. The key is its height, or for plain statuses its time."""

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

    def extend(self, more: "Run[B]") -> None:
        self.end, self.local_ns = more.end, more.local_ns
        self.events.extend(more.events)
        self.filtered += more.filtered
        self.scanned += more.scanned
        self.bad += more.bad


@dataclass(frozen=True)
class Codec(Generic[Event, B]):
    stream: Stream
    limits: Limits
    schema: EventSchema[Event]
    batch: Callable[[list[Event]], B]  # of events that pydantic has validated
    coin_of: Callable[[Event], str]
    time_of: Callable[[Event], int] = lambda event: 0  # what parts bare lines into blocks
    drop_repeats: Callable[[B], int] = lambda batch: 0
    # Takes data[start:end] as far as it can prove the lines valid; of that block, if given a key.
    scan: Callable[[Promises, bytes, int, int, int | None], Run[B] | None] | None = None
