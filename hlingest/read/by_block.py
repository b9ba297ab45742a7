"""Reads the by-block layout, in which the node writes one line for each block, even an empty one.

The reader compares each line's height with that of the last block delivered.

| The next line         | What it does                                                |
|-----------------------|-------------------------------------------------------------|
| Lower or equal height | Skipped unread: the node is writing blocks again            |
| The next height       | Delivered at once                                           |
| Beyond the next       | A gap is reported, and the block is delivered               |
| At odds with its time | Held until the next line proves or disproves it: `heights`  |
| Unreadable            | Reported; the next height shows whether a block is missing  |
"""

import re

from hlingest.backend.codec import Run
from hlingest.node.batches import B
from hlingest.node.paths import LayoutGuarantees
from hlingest.node.problems import BadEvent, Problem
from hlingest.node.times import TIME_PATTERN, parse_time
from hlingest.read.decoder import ENVELOPE_START
from hlingest.read.heights import HeightReader
from hlingest.read.lines import Span

_ENVELOPE = re.compile(
    rb'[^\[]{0,200}?"block_time":"(?P<time>%b)","block_number":(?P<height>[0-9]{1,18}),'
    % TIME_PATTERN[1:-1].encode()
)


class ByBlockReader(HeightReader[B]):
    """A reader of one stream in the by-block layout, where each line is a whole block."""

    guarantees = LayoutGuarantees(heights=True, one_line_per_block=True)

    @property
    def last_height(self) -> int:
        return self.done

    def _decode(self, span: Span, end: int) -> Run[B] | None:
        """Decodes the next line, but leaves its events unparsed if its block was delivered before.

        The height and time at the start of the line are enough to recognise such a block.
        """
        if not span.decoded and (match := _ENVELOPE.match(span.data, span.start, end)):
            height, time_ns = int(match["height"]), parse_time(match["time"].decode())
            if height <= self.done and self._is_plainly_old(height, time_ns):
                line_end = span.data.index(b"\n", span.start) + 1
                if span.data.find(ENVELOPE_START, span.start + 1, line_end) < 0:
                    return Run(line_end, height, time_ns, 0, self._no_events(), size=1)
        if run := super()._decode(span, end):
            run.size = 1  # a rewind is counted in lines
        return run

    def _on_new(self, span: Span, run: Run[B]) -> None:
        self._check_gap(span, run.key, 0, None)
        self._accept(span, run)
        self.done = run.key
        self._close()

    def _lose(self, problem: Problem, event: BadEvent) -> None:
        """Records no loss for an unreadable line: the next height shows if a block is missing."""
