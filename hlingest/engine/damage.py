"""Judges what went wrong in a block, and lowers the quality of the books that it may spoil."""

from hlingest.book.quality import Quality
from hlingest.book.table import Fault
from hlingest.engine.state import State
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.events import Diff, is_rejection
from hlingest.node.numbers import same_as_floats, spell
from hlingest.node.problems import BadEvent, Problem
from hlingest.node.schema import Limits
from hlingest.read.stream import Part
from hlingest.read.tally import Tally

BookPart = Part[Statuses] | Part[Diffs]

FAULT_CAUSES = {
    Fault.UNKNOWN_ORDER: "is not in the book",
    Fault.DOUBLED: "is in the book already",
    Fault.NO_SIDE: "has no side, and no status gives one",
    Fault.TOO_MANY_MARKETS: "would open more books than max_markets allows",
}


class Damage:
    def __init__(self, state: State, limits: Limits, tally: Tally) -> None:
        self._state = state
        self._limits = limits
        self._tally = tally
        self._lowered: list[str | None] = []

    def take_lowered(self) -> list[str | None]:
        """The coins whose quality fell since the last call. None stands for all."""
        lowered, self._lowered = self._lowered, []
        return lowered

    def lose(self, coin: str | None) -> None:
        qualities = self._state.qualities
        if len(qualities.single) >= self._limits.max_markets:
            coin = None
        if qualities.lower(coin, Quality.DAMAGED):
            self._lowered.append(coin)

    def bad_status(self, event: BadEvent, *, has_diffs: bool) -> None:
        is_rejected = is_rejection(event.status or "")
        is_left_to_diffs = has_diffs and event.is_trigger is False
        if event.oid in self._state.stops.oids or not (is_rejected or is_left_to_diffs):
            self.bad_event(event)

    def bad_event(self, event: BadEvent) -> None:
        # A coin whose name is too long has no book here that could be wrong.
        if event.coin is None or len(event.coin) <= self._limits.max_coin_length:
            self.lose(event.coin)

    def diff_fault(self, fault: int, diff: Diff, had_sz: int, part: BookPart) -> None:
        if fault == Fault.MISSING_ANCHOR:
            self._tally.counts["missing_anchors"] += 1
        elif fault != Fault.WRONG_SIZE:
            self.order_fault(fault, diff.coin, diff.oid, part)
        elif not same_as_floats(had_sz, diff.old_sz):
            cause = f"order {diff.oid} has size {spell(had_sz)}, not {spell(diff.old_sz)}"
            self.contradiction(diff.coin, cause, part)

    def order_fault(self, fault: int, coin: str, oid: int, part: BookPart) -> None:
        cause = f"order {oid} {FAULT_CAUSES[Fault(fault)]}"
        if fault == Fault.TOO_MANY_MARKETS:
            self._tally.report(Problem("bad_event", part.path, part.offset, f"{coin}: {cause}"))
            self.lose(coin)
        else:
            self.contradiction(coin, cause, part)

    def half_a_block(self, problem: Problem) -> None:
        if self._state.qualities.shared is not Quality.PARTIAL:  # streams start unevenly there
            self._tally.report(problem)
            self.lose(None)

    def contradiction(self, coin: str, cause: str, part: BookPart) -> None:
        quality = self._state.qualities.of(coin)
        if quality is Quality.PARTIAL:  # it lacks orders, so this is to be expected
            self._tally.counts["unknown_diffs"] += 1
        elif quality is Quality.DAMAGED:
            self._tally.counts["contradiction"] += 1
        else:
            where = f" at height {part.key}" if self._state.height else ""
            cause = f"{coin}{where}: {cause}"
            self._tally.report(Problem("contradiction", part.path, part.offset, cause))
            self.lose(coin)
