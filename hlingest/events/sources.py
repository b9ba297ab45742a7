"""Lists the streams that have an event log, each with the class that makes blocks of its lines."""

from collections.abc import Callable, Mapping
from typing import Protocol

from hlingest.backend import Backend
from hlingest.engine.events import EventBlock, status_block
from hlingest.engine.fills import FillEngine
from hlingest.engine.misc_events import MiscEventEngine
from hlingest.engine.state import State
from hlingest.engine.twaps import TwapEngine
from hlingest.following.driver import BlockMaker
from hlingest.node.paths import BOOK_STREAMS, Layout, Stream
from hlingest.read.heights import Start
from hlingest.read.layouts import open_blocks
from hlingest.read.stream import AnyReader
from hlingest.read.tally import Tally


class EventSource(BlockMaker, Protocol):
    """An object that turns the lines fed to its readers into blocks of one stream's events."""

    tally: Tally
    readers: Mapping[Stream, AnyReader]

    def next(self) -> EventBlock | None:
        """Returns the next block, or None if the readers need more lines."""


class StatusSource:
    """A source of blocks of order statuses, read as the books' engine does but without books."""

    def __init__(self, backend: Backend, layout: Layout, start: Start, *, with_diffs: bool) -> None:
        self.tally = Tally()
        self._backend = backend
        books = State(backend.table(), height=start.height, chain_start_ns=start.chain_start_ns)
        streams = BOOK_STREAMS if with_diffs else [Stream.STATUSES]
        self._blocks = open_blocks(backend, layout, streams, books, self.tally)
        self.readers = self._blocks.readers

    def wanted(self) -> list[Stream]:
        return self._blocks.wanted()

    def at_end_of_files(self, *, quiet: bool) -> None:
        self._blocks.at_end_of_files(quiet=quiet)

    def next(self) -> EventBlock | None:
        while self._blocks.peek():
            if not (block := self._blocks.pop()).overlap:
                statuses = block.statuses.events if block.statuses else None
                diffs = block.diffs.events if block.diffs else None
                return status_block(
                    block,
                    self._backend.statuses.batch([]) if statuses is None else statuses,
                    self._backend.diffs.batch([]) if diffs is None else diffs,
                )
        return None


# The streams that are followed beside the books. The statuses come live from the books' engine.
# No block's end is inferred: if a gap follows, the node may have died in the middle of that block.
SIDE_STREAMS: dict[Stream, Callable[[Backend, Layout, Start], EventSource]] = {
    Stream.FILLS: lambda backend, *where: FillEngine(backend.fills, *where, infers_ends=False),
    Stream.TWAPS: lambda backend, *where: TwapEngine(backend.twaps, *where, infers_ends=False),
    Stream.MISC_EVENTS: lambda backend, *where: MiscEventEngine(
        backend.misc_events, *where, infers_ends=False
    ),
}
