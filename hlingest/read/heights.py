"""Checks each line's block height against its time, for the by-block and streaming layouts.

Block time rises with height. A line that breaks this rule is held back, and the next height decides
what it was. A jump is a step ahead by many heights, and another chain is a restarted network.

| The next height                   | The held line was                                          |
|-----------------------------------|------------------------------------------------------------|
| Goes on from the last block       | A bad line                                                 |
| Continues from the held line, ahead | A real jump                                                |
| Goes on from it, in the last jump | Right, and the jump was a bad line: reading goes back      |
| Goes on from it, further back     | Another chain: reading ends                                |
"""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

from hlingest.backend.codec import Codec, Run
from hlingest.node.batches import B
from hlingest.node.gap import Gap
from hlingest.node.paths import BOOK_STREAMS
from hlingest.node.problems import Problem
from hlingest.node.schema import Event
from hlingest.node.times import NS_PER_MS, format_time
from hlingest.read.lines import Span
from hlingest.read.stream import BlockPart, StreamReader
from hlingest.read.tally import Tally

NEVER = 1 << 65  # beyond any height, even with the longest skip added
MAX_BLOCK_EVENTS = 1_000_000
OVERLAP_BLOCKS = 3  # a snapshot is checked against this many of the blocks that it holds
SHORTEST_BLOCK_NS = 20 * NS_PER_MS  # mainnet's take about 69 ms
_BLIND_STEPS = 1000  # how far heights are believed where times say nothing
_MAX_GAPS = 100
_QUIET_NS = 86_400_000 * NS_PER_MS  # no snapshot's newest order is older than a day


class Start(NamedTuple):
    """The block or snapshot after which a reader begins to deliver."""

    height: int | None = None
    time_ns: int = 0
    is_block_time: bool = False  # if False, `time_ns` is only a lower bound of the block's time
    chain_start_ns: int = 0  # lines before this time belong to an earlier chain
    # The time of the earlier chain's last block. It holds even if the new chain's time is wrong.
    old_chain_end_ns: int = 0


class _BlockStamp(NamedTuple):
    height: int
    time_ns: int


class HeightReader(StreamReader[B]):
    """The base class of the readers whose lines carry heights.

    It skips blocks that were written twice, holds back lines whose height is implausible, and
    records the gaps.
    """

    def __init__(
        self, codec: Codec[Event, B], tally: Tally, start: Start, overlap: int = 0
    ) -> None:
        """Sets up reading of the blocks that come after `start`, the books' block or snapshot.

        `overlap` is how many blocks up to the start are delivered too, if the files have them.
        """
        super().__init__(codec, tally)
        self._start = start
        self._start_height = -1 if start.height is None else start.height
        self.done = max(
            self._start_height - overlap, -1
        )  # nothing up to here will be delivered any more
        self.seen = -1  # the highest height in the files so far
        self._chain_start_ns = start.chain_start_ns
        # The last two blocks read. Until one is read, `_last` stands for the last line skipped.
        self._last: _BlockStamp | None = None
        self._before_last: _BlockStamp | None = None
        if start.is_block_time and start.height is not None:
            self._last = self._before_last = _BlockStamp(start.height, start.time_ns)
        # Whether time rises with height, once known. Made-up files can give all blocks one time.
        self._clock_runs: bool | None = None
        self._held: list[tuple[Span, Run[B]]] = []
        self._is_held_reported = False
        self._held_to_reread = 0  # held lines that were accepted, and are queued again
        self._old_events = 0  # consecutive events of blocks that were delivered before
        self._open_events = 0
        self._gaps: list[Gap] = []

    def floor(self) -> int:
        """Returns the lowest height that this reader may still deliver, decoding lines to find out.

        Returns `NEVER` once the stream has ended and every block has been delivered.
        """
        if part := self.peek():
            return part.key
        if self.open and self._before_last and (self._held or self._open_events < 2):
            return min(self._before_last.height + 1, self.open.key)  # a line may be misnumbered
        if self.open:
            return self.open.key
        return NEVER if self.finished else self.done + 1

    def take_gaps(self, height: int) -> list[Gap]:
        due = [gap for gap in self._gaps if gap.first <= height]
        if due:
            self._gaps = [gap for gap in self._gaps if gap.first > height]
        return due

    def refute_start(self) -> Gap | None:
        """Reports and returns a gap if the files show the starting snapshot's height is too high.

        That is so if the chain, even at its fastest from the last line read, would reach that
        height more than a day after the snapshot's newest order was placed. Otherwise this returns
        None.
        """
        last, start = self._last, self._start
        if not last or self._before_last or not start.time_ns:
            return None
        steps = self._start_height - last.height
        is_late = last.time_ns + steps * SHORTEST_BLOCK_NS > start.time_ns + _QUIET_NS
        if steps <= _BLIND_STEPS or not is_late:
            return None
        cause = (
            f"the snapshot's height, {self._start_height}, cannot be right: the files are at "
            f"height {last.height} at {format_time(last.time_ns)}"
        )
        self._tally.report(problem := Problem("contradiction", "", 0, cause))
        return Gap(self.stream, self._start_height, self._start_height, problem)

    def at_end_of_files(self, *, quiet: bool) -> None:
        super().at_end_of_files(quiet=quiet)
        if not self.peek():
            self._chain_start_ns = 0  # a wrong start time would hide the real chain for ever
            if self._held and not self._is_held_reported:
                self._believe_held()

    @abstractmethod
    def _on_new(self, span: Span, run: Run[B]) -> None:
        """Adds lines with a trusted height to their block, and closes any complete block."""

    def _on_old(self, span: Span, run: Run[B]) -> None:
        """Lets a subclass report a loss when lines come for a block that was already delivered."""

    def _on_bad_height(self, problem: Problem) -> None:
        """Lets a subclass record a loss when a line is dropped for its implausible height.

        The block to which the line really belongs is unknown.
        """

    def _read(self, span: Span) -> None:
        if not (run := self._decode(span, span.end)):
            return
        stamp = _BlockStamp(run.key, run.time_ns)
        if self.other_chain_ns or self._is_of_old_chain(run.time_ns):
            pass
        elif self._held_to_reread:
            self._held_to_reread -= 1
            self._take(span, run)
        elif self._is_wild_and_old(stamp):
            self._on_bad_height(self._report(span, run))
        elif self._held and self._settle_held(span, run):
            return  # the held lines come first
        elif self._fits(stamp):
            self._take(span, run)
        else:
            self._hold(span, run)
        span.start = run.end

    def _take(self, span: Span, run: Run[B]) -> None:
        """Passes on lines whose height is trusted, and updates the record of the last blocks read.

        Lines of a delivered block go to `_on_old`, and all others to `_on_new`.
        """
        stamp, last = _BlockStamp(run.key, run.time_ns), self._last
        self._chain_start_ns, self.seen = 0, max(self.seen, run.key)
        if run.key <= self.done:
            self._on_old(span, run)
            self._note_old(stamp, run.size)
            return
        if stamp != last or not self._before_last:
            self._open_events = 0
            if last and stamp.height > last.height and stamp.time_ns >= last.time_ns:
                self._clock_runs = self._clock_runs or stamp.time_ns > last.time_ns
            self._before_last, self._last = last or _BlockStamp(self._start_height, 0), stamp
        self._on_new(span, run)
        self._open_events += run.size
        self._old_events = 0

    def _note_old(self, stamp: _BlockStamp, size: int) -> None:
        """Counts `size` events that were skipped because their block had been delivered already.

        Two or more such events in a row are counted as one rewind of the node.
        """
        if self._before_last is None:
            self._last = stamp
        elif self._old_events < 2 <= self._old_events + size and self.seen > stamp.height:
            self._tally.counts["rewinds"] += 1
        self._old_events += size

    def _is_of_old_chain(self, time_ns: int) -> bool:
        return time_ns < self._chain_start_ns or 0 < time_ns <= self._start.old_chain_end_ns

    def _is_wild_and_old(self, stamp: _BlockStamp) -> bool:
        """Returns whether a line's height is far ahead though its time is before reading's start.

        The start is the block or snapshot that the books continue from. Such a height is wrong,
        however many lines have it.
        """
        is_far = stamp.height > max(self._start_height, self.seen) + _BLIND_STEPS
        return is_far and self._start_height >= 0 and stamp.time_ns < self._start.time_ns

    def _is_plainly_old(self, height: int, time_ns: int) -> bool:
        """Returns whether a line of an already delivered height can be skipped undecoded."""
        return not self._held and self._fits(_BlockStamp(height, time_ns))

    def _fits(self, stamp: _BlockStamp) -> bool:
        """Returns whether a line's height and time are plausible after the blocks read so far.

        In general, a higher height needs enough time to have passed for the blocks in between, the
        same height needs the same time, and a lower height needs an earlier time.
        """
        last, before = self._last, self._before_last
        if last is None:  # the first line: only a start can vouch for it
            reach = 1 if self.guarantees.one_line_per_block else self._limits.max_streaming_skip
            return self._start_height >= 0 and stamp.height <= self._start_height + reach
        if stamp.height > last.height:
            return self._follows(last, stamp)
        if before is None:
            return True
        if stamp.height == last.height:
            return stamp.time_ns == last.time_ns or (not self.open and stamp.time_ns < last.time_ns)
        if stamp.time_ns == last.time_ns:
            return self._clock_runs is False and stamp.height <= self.done
        return stamp.time_ns < max(last.time_ns, before.time_ns) and stamp.height <= self.done

    def _follows(self, last: _BlockStamp, stamp: _BlockStamp) -> bool:
        """Returns whether the chain could have got from the block `last` to the higher `stamp`.

        That depends on whether their block times are far enough apart for the heights between them.
        """
        steps = stamp.height - last.height
        if steps == 1 and (self.guarantees.one_line_per_block or stamp.time_ns != last.time_ns):
            return True
        if stamp.time_ns == last.time_ns:
            return self._clock_runs is False and steps <= _BLIND_STEPS
        return steps <= 1 + (stamp.time_ns - last.time_ns) // SHORTEST_BLOCK_NS

    def _hold(self, span: Span, run: Run[B]) -> None:
        """Sets aside lines with an implausible height, until a later line proves or refutes it."""
        self._held.append((replace(span, end=run.end, decoded=run), run))
        if len(self._held) == 1:
            self._is_held_reported = False
            if not self._is_merely_unproven(_BlockStamp(run.key, run.time_ns)):
                self._report_held()
        elif self._held_events > MAX_BLOCK_EVENTS:
            self._reject_held()

    @property
    def _held_events(self) -> int:
        return sum(run.size for _, run in self._held)

    def _is_merely_unproven(self, stamp: _BlockStamp) -> bool:
        """Returns whether nothing read so far either confirms or contradicts a line's height.

        Such a line is set aside without being reported, and is accepted if the files end after it.
        """
        last, start = self._last, self._start
        if last:
            is_near = 0 < stamp.height - last.height <= _BLIND_STEPS
            return is_near and stamp.time_ns == last.time_ns and not self._clock_runs
        if self._start_height < 0 or stamp.height - self._start_height <= _BLIND_STEPS:
            return True
        return start.time_ns > 0 and self._follows(
            _BlockStamp(self._start_height, start.time_ns), stamp
        )

    def _settle_held(self, span: Span, run: Run[B]) -> bool:
        """Accepts or drops the lines held for a doubtful height, going by the next line, `run`.

        If the held lines belong to another chain, it ends reading instead. Returns True if the next
        line must not be consumed now: the held lines are queued again before it, or reading has
        ended.
        """
        stamp, last = _BlockStamp(run.key, run.time_ns), self._last
        held = _BlockStamp(self._held[0][1].key, self._held[0][1].time_ns)
        if stamp == held:
            return False
        is_near = stamp.height - held.height <= self._limits.max_streaming_skip
        goes_on = stamp.height > held.height and stamp.time_ns >= held.time_ns
        is_ahead = last is None or held.height > last.height
        # Of two first heights, trust the one that several lines have, or else the lower. But if
        # they are far apart and have one time, either may be the wild one.
        is_lower = stamp.height > held.height and (is_near or stamp.time_ns != held.time_ns)
        if last is None and (is_lower or self._held_events > 1):
            self._believe_held()
            return True
        if not (goes_on and (is_near or self._follows(held, stamp))):
            self._reject_held()
        elif not self._fits(stamp):
            if last and not self._before_last and last.time_ns <= held.time_ns < stamp.time_ns:
                self._doubt_skipped_line(last, held)
            if is_ahead or (self._before_last and held.height > self._before_last.height):
                self._believe_held()
                return True
            if last and held.time_ns == last.time_ns:  # a line of the last block, on this chain
                self._reject_held()
                return False
            self._end_chain()
            return True
        elif is_ahead and (last is None or last.time_ns < held.time_ns < stamp.time_ns):
            self._believe_held()  # the blocks came faster than usual
            return True
        else:
            self._reject_held()
        return False

    def _doubt_skipped_line(self, skipped: _BlockStamp, held: _BlockStamp) -> None:
        """Adds a gap if a line that was skipped as already delivered may have been a new one.

        Its height may have been wrongly low. `skipped` is that line's height and time, and `held`
        those of the next line, whose height did not follow from it.
        """
        if skipped.time_ns == held.time_ns:
            self._add_gap(held.height, held.height, self._report_held())
        elif self.done + 1 < held.height and not self.guarantees.one_line_per_block:
            self._add_gap(self.done + 1, held.height - 1, self._report_held())

    def _believe_held(self) -> None:
        """Accepts the lines held for a doubtful height, and queues them to be read again.

        If they show that the last block's height was too high, reading goes back to their height,
        and the heights in between become a gap.
        """
        height = self._held[0][1].key
        if self._last and height <= self._last.height and self._before_last:
            self._add_gap(height, self._last.height, self._report_held())
            self.open, self._last, self.seen = None, self._before_last, height
            self.done = height - 1
        self._held_to_reread = len(self._held)
        self.lines.spans.extendleft(span for span, _ in reversed(self._held))
        self._held = []

    def _reject_held(self) -> None:
        self._on_bad_height(self._report_held())
        self._held = []

    def _report_held(self) -> Problem:
        problem = self._report(*self._held[0], is_unreported=not self._is_held_reported)
        self._is_held_reported = True
        return problem

    def _report(self, span: Span, run: Run[B], *, is_unreported: bool = True) -> Problem:
        """Returns a `Problem` for a line whose height is implausible after the blocks before it.

        With `is_unreported`, the problem is also added to the tally.
        """
        cause = f"height {run.key} at {format_time(run.time_ns)} does not fit"
        if self._last:
            cause += f" after height {self._last.height} at {format_time(self._last.time_ns)}"
        problem = Problem("bad_line", span.file.path, span.offset(span.start), cause)
        if is_unreported:
            self._tally.report(problem)
        return problem

    def _end_chain(self) -> None:
        """Reports that the lines held for a doubtful height are another chain's. Reading ends."""
        span, run = self._held[0]
        cause = (
            f"another chain begins: height {run.key} has a later time, {format_time(run.time_ns)}, "
            f"than height {max(self.seen, self._start_height)}"
        )
        self._tally.report(Problem("other_chain", span.file.path, span.offset(span.start), cause))
        self.other_chain_ns, self.finished, self._held = run.time_ns, True, []
        self.open = None  # nothing shows that it was complete
        self.lines.spans.clear()

    def _end(self) -> None:
        if self._held and not self._is_held_reported:
            self._believe_held()
            self.peek()
        elif self._is_held_another_chain():
            self._end_chain()
        else:
            if self._held:
                self._reject_held()
            self._close_last()

    def _is_held_another_chain(self) -> bool:
        """Returns whether the lines of doubtful height left at the input's end are another chain's.

        No later line can confirm them, so they count as another chain's if several events have the
        same height, lower than the last blocks', with a later time.
        """
        if not (self._held_events > 1 and self._last and self._before_last):
            return False
        run = self._held[0][1]
        return run.key < self._before_last.height and run.time_ns > self._last.time_ns

    def _close_last(self) -> None:
        """Lets a subclass deliver the last block, once no more lines will come."""

    def _check_gap(
        self, span: Span, height: int, most_skipped: int, cut: BlockPart[B] | None
    ) -> None:
        """Records a gap if more than `most_skipped` heights are missing before `height`.

        `cut` is the previous block, where the layout does not mark a block's end. That block may
        have lost its last lines, so the gap includes it.
        """
        reached = max(cut.key if cut else self.done, self._start_height)
        last_line = reached
        if self._before_last and not self.guarantees.one_line_per_block:
            # A start inside a hole does not make the hole any shorter.
            last_line = min(reached, self._before_last.height)
        if reached >= 0 and height > reached + 1 and height - last_line > most_skipped + 1:
            self._report_gap(span, reached + 1, height, cut)
        elif (
            self.guarantees.one_line_per_block and self.done + 1 < height <= self._start_height + 1
        ):
            unreported = Problem("gap", span.file.path, 0, "")  # the start holds those blocks
            self._add_gap(self.done + 1, height - 1, unreported)

    def _report_gap(self, span: Span, first: int, height: int, cut: BlockPart[B] | None) -> None:
        """Reports and records a gap for the missing heights from `first` to just before `height`.

        `cut` is the previous block if it may have lost its last lines, and the gap then includes
        it.
        """
        cause = f"heights {first} to {height - 1} are missing"
        if self.stream not in BOOK_STREAMS:
            cause += f" from the {self.stream.label}"
        problem = Problem("gap", span.file.path, span.offset(span.start), cause)
        before, after = (stamp.time_ns if stamp else 0 for stamp in (self._before_last, self._last))
        times = (before or self._start.time_ns, after)
        self._tally.report_gap(Gap(self.stream, first, height - 1, problem, *times))
        self._add_gap(cut.key if cut else self.done + 1, height - 1, problem)

    def _add_gap(self, first: int, last: int, problem: Problem, is_stray: bool = False) -> None:
        """Stores a gap from height `first` to `last`, for `take_gaps` to return.

        If too many gaps are waiting, the new one is merged with the previous one.
        """
        if len(self._gaps) >= _MAX_GAPS:  # nobody has asked for a long time
            first = min(first, self._gaps.pop().first)
        self._gaps.append(Gap(self.stream, first, last, problem, is_stray=is_stray))
