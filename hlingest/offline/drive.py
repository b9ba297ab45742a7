"""Feeds an engine from files that have an end."""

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
    """The counts of a whole run, and its first problems."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.problems: list[Problem] = []

    def absorb(self, tally: Tally) -> None:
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
    """Applies blocks up to the end of the files, or the first that is past. It can go on later."""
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
                if not _pull(engine.source.readers[stream], chunks[stream], more_follows):
                    return
        else:
            return


def drive_events(
    engine: NumberingEngine[Event, Numbered],
    chunks: Iterator[Chunk | Break],
    more_follows: bool = False,
) -> Iterator[Numbered]:
    """Yields the blocks of a stream beside the books, up to the end of its files."""
    while True:
        yield from iter(engine.next, None)
        if engine.reader.finished or not _pull(engine.reader, chunks, more_follows):
            return


def shortfalls(engine: Engine, until: Moment | None) -> Iterator[str]:
    """What to warn of, once an engine has stopped."""
    state = engine.state
    if not engine.peek():
        if any(reader.other_chain_ns for reader in engine.source.readers.values()):
            yield f"another chain follows height {state.height}, and is left out; read it by itself"
        elif engine.cut_height and not _goes_on(engine):
            yield f"the files end inside block {engine.cut_height}, which is left out"
        elif state.height and not state.time_ns:
            yield f"the files have no block after height {state.height}, the snapshot's"
        elif engine.source.has_leftovers():
            yield f"one stream ends at height {state.height}; the rest of the other is left out"
        if until and until.of(state.height or 0, state.time_ns) < until.value:
            yield "the files end before --until"


def _goes_on(engine: Engine) -> bool:
    return any(reader.peek() or reader.open for reader in engine.source.readers.values())


def _pull(
    reader: AnyReader, chunks: Iterator[Chunk | Span | Break], more_follows: bool = False
) -> bool:
    """False if the reader has to wait for more."""
    if chunk := next(chunks, None):
        reader.lines.feed(chunk)
    elif more_follows:
        return False
    else:
        reader.finish()
    return True
