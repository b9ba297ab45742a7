"""Reads the plain layout, in which each line is a bare event without a block height.

Statuses with the same time make up a block. Other events are delivered as they come. A rewind is a
restarted node writing old blocks again.

Only statuses can be recognised as repeats, by their block time. A loss means that events may be
missing.

| The next time     | Reading                             | After a rewind                     |
|-------------------|-------------------------------------|------------------------------------|
| Lower             | Skipped: a rewind, or in a snapshot | Skipped                            |
| Equal             | Joins the block                     | Skips the lines already delivered  |
| Higher, near, far | Delivers the block, and opens one   | The same; the rewind is over       |
| Lower, but unseen | Skipped, as a loss                  | The same                           |
| Unreadable        | A loss, delivered with the block    | The same                           |
"""

from collections import deque
from dataclasses import dataclass, replace
from typing import cast

from hlingest.backend.codec import Codec, Run
from hlingest.node.batches import B, Statuses
from hlingest.node.paths import FilePosition, LayoutGuarantees, Stream
from hlingest.node.problems import BadEvent, Problem
from hlingest.node.schema import Event
from hlingest.node.times import NS_PER_MS, NS_PER_S, format_time
from hlingest.read.lines import Span
from hlingest.read.stream import BlockPart, StreamReader
from hlingest.read.tally import Tally

_MAX_BLOCK_EVENTS = 50_000
_KEPT_TIMES = 500  # half a minute's blocks
_DIFF_RUN_BYTES = 32 << 10  # small, since all its diffs get the time of one block
_LONGEST_REWIND_NS = 3600 * NS_PER_S
_LONGEST_HALT_NS = 24 * 3600 * NS_PER_S  # of the chain, which a rewind may reach across


@dataclass
class PlainProgress:
    """The position up to which statuses in the plain layout have been delivered.

    Without heights, the position is a time and a count of the lines that have that time.
    """

    start_ns: int = 0  # anything earlier is in the snapshot
    time_ns: int = 0
    lines: int = 0  # delivered with that time


class PlainReader(StreamReader[B]):
    """A reader of one stream in the plain layout, which groups events by their time."""

    guarantees = LayoutGuarantees(heights=False, one_line_per_block=False)

    def __init__(
        self, codec: Codec[Event, B], tally: Tally, progress: PlainProgress | None = None
    ) -> None:
        super().__init__(codec, tally)
        self.highest_skipped_oid = 0
        self._read_to = replace(progress or PlainProgress())
        self._lines_to_skip = 0
        self._time_before_ns = 0  # of the block before the last
        self._recent_times_ns: deque[int] = deque(maxlen=_KEPT_TIMES)

    def at_end_of_files(self, *, quiet: bool) -> None:
        """Treats the open block as complete when the input runs out, since no line ends it."""
        super().at_end_of_files(quiet=quiet)
        if self.peek() is None and not self.lines.mid_line:
            self._close()

    def _read(self, span: Span) -> None:
        end = span.end
        if self.stream is Stream.DIFFS:
            end = span.data.find(b"\n", span.start + _DIFF_RUN_BYTES, end) + 1 or end
        run = self._decode(span, end)
        if run is None or self._skip_old(span, run):
            return
        if self.open and (run.key != self.open.key or not self.open.path):
            self._close()
        lines = len(run.events) + run.filtered
        if run.key == self._read_to.time_ns:
            self._read_to.lines += lines
        else:
            self._read_to.lines = lines
            self._time_before_ns, self._read_to.time_ns = self._read_to.time_ns, run.key
            self._recent_times_ns.append(run.key)
        part = self._accept(span, run)
        is_full = self.stream is not Stream.STATUSES or len(part.events) > _MAX_BLOCK_EVENTS
        if is_full and not self._ready:
            self._close()

    def _skip_old(self, span: Span, run: Run[B]) -> bool:
        """Skips lines older than the starting snapshot or read before, and returns whether it did.

        A line that comes too late, after later blocks were read, is skipped too, and reported as a
        loss.
        """
        read_to = self._read_to
        if 0 < run.key < read_to.start_ns:
            _, highest_oid = cast(Statuses, run.events).newest()  # only statuses have a start
            self.highest_skipped_oid = max(self.highest_skipped_oid, highest_oid)
        elif not self._is_rewound(run.key):
            if not self._lines_to_skip or run.key != read_to.time_ns:
                self._lines_to_skip = 0
                return False
            self._lines_to_skip -= 1
            span.start = span.data.index(b"\n", span.start) + 1
            return True
        elif self._is_late(run.key):
            cause = f"a line of {format_time(run.key)} comes after later blocks"
            problem = Problem("bad_line", span.file.path, span.offset(span.start), cause)
            self._tally.report(problem)
            self._lose(problem, BadEvent(cause, ""))
        elif not self._lines_to_skip:
            self._tally.counts["rewinds"] += 1
        self._lines_to_skip = read_to.lines
        span.start = run.end
        return True

    def _is_late(self, time_ns: int) -> bool:
        """Returns whether an out-of-order line is of a recent block that was never read."""
        times = self._recent_times_ns
        return bool(times) and times[0] < time_ns and time_ns not in times

    def _is_rewound(self, time_ns: int) -> bool:
        """Returns whether a line's time shows that a restarted node is writing old blocks again."""
        if not time_ns % NS_PER_MS:  # statuses with only `timestampMs` need not be in order
            return False
        # After one wild time, the lines go on from the block before it. A rewind goes further back.
        is_further_back = time_ns < self._time_before_ns + bool(self._lines_to_skip)
        reach_ns = _LONGEST_HALT_NS if is_further_back else _LONGEST_REWIND_NS
        return 0 < self._read_to.time_ns - time_ns < reach_ns

    def _lose(self, problem: Problem, event: BadEvent) -> None:
        if self.open is None:  # a part without a path carries only the loss
            self.open = BlockPart(0, 0, 0, self._no_events(), "", 0, FilePosition(0, 0))
        self.open.bad.append(event)
        if len(self.open.bad) >= _MAX_BLOCK_EVENTS or self.stream is not Stream.STATUSES:
            self._close()
