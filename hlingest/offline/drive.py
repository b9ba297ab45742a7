"""Feeds an engine from finished files, and yields the blocks that it applies."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping

from hlingest.engine.books import Engine, Update
from hlingest.engine.numbering import Numbered, NumberingEngine
from hlingest.node.paths import Break, Chunk, Stream
from hlingest.node.problems import Problem
from hlingest.node.schema import Event
from hlingest.offline.moments import Moment
from hlingest.read.blocks import Block
from hlingest.read.lines import Span
from hlingest.read.stream import AnyReader
from hlingest.read.tally import Tally

_KEPT_PROBLEMS = 100


class Totals:
    """The counters of a whole run, and the first problems that the run met."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.problems: list[Problem] = []

    def absorb(self, tally: Tally) -> None:
        """Moves a tally's counts and problems into these totals, leaving the tally without them.

        Problems beyond the first `_KEPT_PROBLEMS` are dropped.
        """
        counts, problems = tally.drain()
        self.counts.update(counts)
        self.problems += problems[: _KEPT_PROBLEMS - len(self.problems)]


def drive(
    engine: Engine,
    chunks: Mapping[Stream, Iterator[Chunk | Span | Break]],
    is_past: Callable[[int, int], bool] = lambda height, time_ns: False,
    more_follows: bool = False,
    before_block: Callable[[Block], object] = bool,
) -> Iterator[Update]:
    """Feeds the book engine from files, and yields the update of each block that it applies.

    It stops at the end of the files, or before the first block for which `is_past(height, time_ns)`
    is true. A later call can continue from that point. `more_follows` says that more chunks may
    come later, so the readers are not told that their input has ended. `before_block` is called
    with each block whose update will be yielded, just before the block changes the books.
    """
    while True:
        if block := engine.peek():
            if block.overlap:
                engine.apply()
                continue
            if is_past(block.height, block.time_ns):
                return
            before_block(block)
            yield engine.apply()
        elif wanted := engine.source.wanted():
            for stream in wanted:
                if not _feed_next_chunk(
                    engine.source.readers[stream], chunks[stream], more_follows
                ):
                    return
        else:
            return


def drive_events(
    engine: NumberingEngine[Event, Numbered],
    chunks: Iterator[Chunk | Break],
    more_follows: bool = False,
) -> Iterator[Numbered]:
    """Feeds the engine of an event stream, such as the fills, and yields its blocks of events.

    `more_follows` says that more chunks may come later, so the reader is not told that its input
    has ended.
    """
    while True:
        yield from iter(engine.next, None)
        if engine.reader.finished or not _feed_next_chunk(engine.reader, chunks, more_follows):
            return


def shortfalls(engine: Engine, until: Moment | None) -> Iterator[str]:
    """Yields warnings about input that a stopped engine left unused, or that ended too early."""
    state = engine.state
    if not engine.peek():
        if any(reader.other_chain_ns for reader in engine.source.readers.values()):
            yield f"another chain follows height {state.height}, and is left out; read it by itself"
        elif engine.cut_height and not _has_pending_blocks(engine):
            yield f"the files end inside block {engine.cut_height}, which is left out"
        elif state.height and not state.time_ns:
            yield f"the files have no block after height {state.height}, the snapshot's"
        elif engine.source.has_leftovers():
            yield f"one stream ends at height {state.height}; the rest of the other is left out"
        if until and until.of(state.height or 0, state.time_ns) < until.value:
            yield "the files end before --until"


def _has_pending_blocks(engine: Engine) -> bool:
    """Returns whether any of the engine's readers still holds a whole or a partly read block."""
    return any(reader.peek() or reader.open for reader in engine.source.readers.values())


def _feed_next_chunk(
    reader: AnyReader, chunks: Iterator[Chunk | Span | Break], more_follows: bool = False
) -> bool:
    """Gives a reader its next chunk of a file, or tells the reader that its input has ended.

    If there is no chunk but `more_follows` is set, does neither and returns False, since the reader
    has to wait.
    """
    if chunk := next(chunks, None):
        reader.lines.feed(chunk)
    elif more_follows:
        return False
    else:
        reader.finish()
    return True
