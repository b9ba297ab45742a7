"""Reads the streaming layout, in which each line holds one event and its block's height.

Nothing marks a block's end, and an empty block leaves no line. A rewind is a restarted node writing
old blocks again.

A block is open until a line with a higher height comes. It counts as interrupted after a line with
a lower height, or an unreadable one.

| The next line | Open                           | Interrupted                                     |
|---------------|--------------------------------|-------------------------------------------------|
| Lower height  | Skipped; now interrupted       | Skipped: a rewind                               |
| Equal height  | Joins the block                | Its first line: starts it anew. Others join it. |
| Next height   | Delivers the block, opens one  | The same; after a rewind, with a loss           |
| Far height    | The same, with a gap in both   | The same                                        |
| Unreadable    | In doubt, and now interrupted  | In doubt                                        |

A block in doubt gets a gap (a loss), unless the node writes it anew. A far height is more than
`max_streaming_skip` ahead. A line whose height does not fit its time is first held back (see
`heights`), and counts as unreadable if that height proves wrong.
"""

from bisect import bisect_left
from collections import deque
from itertools import islice

from hlingest.backend.codec import Codec, Run
from hlingest.node.batches import B
from hlingest.node.paths import BOOK_STREAMS, LayoutGuarantees, hour_start_s
from hlingest.node.problems import BadEvent, Problem
from hlingest.node.schema import Event
from hlingest.read.heights import MAX_BLOCK_EVENTS, NEVER, HeightReader, Start
from hlingest.read.lines import Span
from hlingest.read.stream import BlockPart
from hlingest.read.tally import Tally

_KEPT_BLOCKS = 4  # to tell a line that comes late from a copy
_COMPARED_EVENTS = 100


def _skips_an_hour(part: BlockPart[B], span: Span) -> bool:
    """Returns whether a whole hourly file is missing between a block and the next lines.

    That shows a gap even in a sparse stream: many blocks in a row can be without fills, but not a
    whole hour of blocks.
    """
    hours = (part.end.hour, span.file.hour)
    return all(hours) and hour_start_s(hours[1]) - hour_start_s(hours[0]) > 3600


class StreamingReader(HeightReader[B]):
    """A reader of one stream in the streaming layout, which gathers lines into blocks by height."""

    guarantees = LayoutGuarantees(heights=True, one_line_per_block=False)

    def __init__(
        self, codec: Codec[Event, B], tally: Tally, start: Start, overlap: int = 0
    ) -> None:
        super().__init__(codec, tally, start, overlap)
        self._doubt: Problem | None = None  # an unreadable line that may yet become a gap
        self._is_doubt_stray = False
        self._opening = 0  # the checksum of the open block's first line
        self._superseded: B | None = None  # the open block's events before it started anew
        self._file_end = self._earlier_file_end = ("", 0)  # a file's path, and its last height
        self._delivered: deque[BlockPart[B]] = deque(maxlen=_KEPT_BLOCKS)

    @property
    def last_height(self) -> int | None:
        is_sound = not (self._doubt or self._held or self._old_events)
        return self.open.key if self.open and is_sound else None

    @property
    def is_in_doubt(self) -> bool:
        return bool(self._doubt and not self._is_doubt_stray)

    def _on_new(self, span: Span, run: Run[B]) -> None:
        part = self.open
        if part and run.key == part.key:
            if (self._old_events or self._doubt) and run.opening == self._opening:
                self._start_anew(part)
        else:
            if part and self._old_events > 1:  # it may have been cut, and was not written again
                self._report_gap(span, part.key, run.key, part)
            elif self.stream in BOOK_STREAMS or (part and _skips_an_hour(part, span)):
                self._check_gap(span, run.key, self._limits.max_streaming_skip - 1, part)
            self._settle_doubt(run.key)
            self._close()
            self.done, self._opening = run.key - 1, run.opening
        part = self._accept(span, run)
        if span.file.path != self._file_end[0]:
            self._earlier_file_end = self._file_end
        self._file_end = (span.file.path, run.key)
        if len(part.events) > MAX_BLOCK_EVENTS:
            self._lose_from(part, f"block {part.key} has more than {MAX_BLOCK_EVENTS} events")
            part.events = self._no_events()

    def _on_old(self, span: Span, run: Run[B]) -> None:
        """Reports a gap if a late line has events that its already delivered block lacked.

        Only the first line after newer ones is checked, since further old lines show a rewind. If a
        rewind comes before any block is open, an unreadable line before it is no longer counted as
        a loss, since it lay among blocks that are not needed.
        """
        if not self.open and self._old_events + run.size > 1:
            self._doubt = None  # the unreadable line lay among blocks that are not needed
        if self._old_events or not self._delivered or run.key < self._delivered[0].key:
            return
        delivered_events = [
            event for part in self._delivered if part.key == run.key for event in part.events
        ]
        if any(event not in delivered_events for event in islice(run.events, _COMPARED_EVENTS)):
            cause = f"a line of height {run.key} comes after its block"
            problem = Problem("bad_line", span.file.path, span.offset(span.start), cause)
            self._tally.report(problem)
            self._add_gap(run.key, self.done + 1, problem)

    def _on_bad_height(self, problem: Problem) -> None:
        self._lose(problem, BadEvent(problem.cause, ""))

    def _lose(self, problem: Problem, event: BadEvent) -> None:
        path, last_height = self._earlier_file_end
        if path and problem.file == path:
            # The previous file has grown since it was left, by lines of its last block or later.
            self._add_gap(last_height, self.done + 1, problem)
        elif not self._doubt or (self._is_doubt_stray and not event.is_stray):
            self._doubt, self._is_doubt_stray = problem, event.is_stray

    def _start_anew(self, part: BlockPart[B]) -> None:
        """Discards the open block, because a restarted node is writing it again from its start.

        The discarded events are kept until the block closes, to be compared with the new ones.
        """
        self._drop_repeats(part.events)
        if self._superseded is None or len(part.events) > len(self._superseded):
            self._superseded = part.events
        self.open = self._doubt = None

    def _settle_doubt(self, next_height: int) -> None:
        """Records a gap up to `next_height` if an unreadable line's block was not written again."""
        if self._doubt:
            self._add_gap(self.done + 1, next_height, self._doubt, self._is_doubt_stray)
        self._doubt = None

    def _close(self) -> None:
        if part := self.open:
            if repeats := self._drop_repeats(part.events):
                self._tally.counts["repeated_lines"] += len(repeats)
                shifts = part.left_out.items()
                part.left_out = {index - bisect_left(repeats, index): n for index, n in shifts}
            if self._superseded is not None:
                before, self._superseded = list(self._superseded), None
                if list(part.events)[: len(before)] != before:
                    self._lose_from(part, f"block {part.key} was written again, but differently")
            self.done = part.key
            self._delivered.append(part)
        super()._close()

    def _close_last(self) -> None:
        if not self.other_chain_ns:
            self._settle_doubt(NEVER)
        self._close()

    def _lose_from(self, part: BlockPart[B], cause: str) -> None:
        """Reports that a block may lack events, and records a gap at its height."""
        problem = Problem("bad_line", part.path, part.offset, cause)
        self._tally.report(problem)
        self._add_gap(part.key, part.key, problem)
