"""What the two layouts with heights share."""

from hlingest.backend.codec import Codec
from hlingest.node.batches import B
from hlingest.node.paths import Stream
from hlingest.node.problems import Problem
from hlingest.node.schema import Event
from hlingest.read.lines import Span
from hlingest.read.stream import StreamReader
from hlingest.read.tally import Tally

NEVER = 1 << 65  # beyond any height, and any skip from it


class HeightReader(StreamReader[B]):
    def __init__(self, codec: Codec[Event, B], tally: Tally, after: int | None) -> None:
        super().__init__(codec, tally)
        self.done = -1 if after is None else after  # nothing up to here will be delivered any more
        self.seen = -1  # the highest height in the files so far
        self._last_read = -1
        self._losses: list[tuple[int, Problem]] = []  # with the first height that they may spoil

    def floor(self) -> int:
        """The lowest height that may still be delivered."""
        if part := self.peek() or self.open:
            return part.key
        return NEVER if self.finished else self.done + 1

    def take_losses(self, height: int) -> list[Problem]:
        due = [problem for since, problem in self._losses if since <= height]
        if due:
            self._losses = [loss for loss in self._losses if loss[0] > height]
        return due

    def _note_height(self, height: int) -> None:
        if height < self._last_read:
            self._tally.counts["rewinds"] += 1
        self.seen, self._last_read = max(self.seen, height), height

    def _report_gap(self, span: Span, height: int) -> None:
        if self.stream is not Stream.FILLS:
            cause = f"heights {self.done + 1} to {height - 1} are missing"
            problem = Problem("gap", span.file.path, span.offset(span.start), cause)
            self._tally.report(problem)
            self._losses.append((self.done + 1, problem))
