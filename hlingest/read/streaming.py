"""The streaming layout: one line an event. Nothing marks a block's end, or an empty block.

| The next line | Between blocks       | In a block                    | After a rewind   |
|---------------|----------------------|-------------------------------|------------------|
| Lower height  | Skipped              | Drops the block, now owed     | Skipped          |
| Equal height  | Skipped              | Joins the block               | Opens it again   |
| Next height   | Opens a block        | Delivers the block, opens one | A gap; opens one |
| Far height    | A gap; opens a block | Delivers the block; a gap     | A gap; opens one |

An unreadable line is a loss, unless a rewind follows and writes its block again.
A far height is more than `max_streaming_skip` ahead.
"""

from hlingest.node.batches import B
from hlingest.node.paths import Promises, Stream
from hlingest.node.problems import BadEvent, Problem
from hlingest.read.heights import HeightReader
from hlingest.read.lines import Span

_MAX_BLOCK_EVENTS = 1_000_000


class StreamingReader(HeightReader[B]):
    promises = Promises(heights=True, marked_ends=False)

    _doubt: Problem | None = None
    _owed: int | None = None  # the height of a block that a rewind cut short

    def _read(self, span: Span) -> None:
        if not (run := self._decode(span, span.end)):
            return
        self._note_height(run.key)
        if run.key <= self.done:
            self._go_back()
            span.start = run.end
            return
        self._settle_doubt()
        if self.open and run.key != self.open.key:
            self._close()
        if not self.open:
            owed, self._owed = self._owed, None
            is_far = 0 <= self.done < run.key - self._limits.max_streaming_skip
            if is_far or owed not in (None, run.key):
                self._report_gap(span, run.key)
            self.done = run.key - 1
        part = self._accept(span, run)
        if len(part.events) > _MAX_BLOCK_EVENTS:
            cause = f"block {part.key} has more than {_MAX_BLOCK_EVENTS} events"
            problem = Problem("bad_line", part.path, part.offset, cause)
            self._tally.report(problem)
            self._losses.append((part.key, problem))
            part.events = self._no_events()

    def _go_back(self) -> None:
        """A restarted node writes blocks again, and with them the one it left unfinished."""
        self._doubt = None
        if self.open:
            self._losses = [loss for loss in self._losses if loss[0] < self.open.key]
            self._owed, self.open = self.open.key, None

    def _lose(self, problem: Problem, event: BadEvent) -> None:
        self._doubt = self._doubt or problem

    def _settle_doubt(self) -> None:
        if self._doubt and self.stream is not Stream.FILLS:
            self._losses = [*self._losses[:8], (self.done + 1, self._doubt)]
        self._doubt = None

    def _close(self) -> None:
        self._settle_doubt()
        if self.open:
            self.done = self.open.key
        super()._close()
