"""The by-block layout: one line a block, empty blocks too. Its one state is the last height.

| The next line         | What it does                                        |
|-----------------------|-----------------------------------------------------|
| Lower or equal height | Skipped unread: the node is writing blocks again    |
| The next height       | Delivered at once                                   |
| A far height          | A gap is reported, and the block is delivered       |
| Unreadable            | Nothing: the next height shows whether any are gone |
"""

import re

from hlingest.node.batches import B
from hlingest.node.paths import Promises
from hlingest.node.problems import BadEvent, Problem
from hlingest.read.decoder import ENVELOPE_START
from hlingest.read.heights import HeightReader
from hlingest.read.lines import Span

_HEIGHT = re.compile(rb'[^\[]{0,200}?"block_number":([0-9]{1,18}),')


class ByBlockReader(HeightReader[B]):
    promises = Promises(heights=True, marked_ends=True)

    @property
    def complete_to(self) -> int:
        return self.done

    def _read(self, span: Span) -> None:
        if self._skip_unread(span) or not (run := self._decode(span, span.end)):
            return
        self._note_height(run.key)
        if run.key <= self.done:
            span.start = run.end
            return
        if 0 <= self.done < run.key - 1:
            self._report_gap(span, run.key)
        self._accept(span, run)
        self.done = run.key
        self._close()

    def _skip_unread(self, span: Span) -> bool:
        """Skips an old block by its envelope alone."""
        match = _HEIGHT.match(span.data, span.start, span.end)
        if not match or int(match[1]) > self.done:
            return False
        end = span.data.index(b"\n", span.start) + 1
        if span.data.find(ENVELOPE_START, span.start + 1, end) > 0:
            return False
        self._note_height(int(match[1]))
        span.start = end
        return True

    def _lose(self, problem: Problem, event: BadEvent) -> None:
        pass
