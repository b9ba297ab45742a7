"""Judges what went wrong in a block, and lowers the quality of the books that it may spoil."""

from typing import Any

from hlingest.book.quality import Quality
from hlingest.book.table import Fault
from hlingest.ingest.readers import Part
from hlingest.ingest.state import State
from hlingest.ingest.tally import Tally
from hlingest.node.events import OPEN, Diff, is_rejection
from hlingest.node.numbers import same_as_floats, spell
from hlingest.node.paths import Stream
from hlingest.node.problems import BadEvent, Problem
from hlingest.node.schema import Limits

_SYSTEM_USERS = ("0x" + "ff" * 20, "0x" + "fe" * 20)  # their orders have no statuses
# By tif, the statuses that only an order on the book can have.
_BOOK_STATUSES = {"Alo": (OPEN, "filled", "canceled"), "Gtc": ("canceled",)}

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

    def diff_fault(self, fault: int, diff: Diff, had_sz: int, part: Part) -> None:
        if fault == Fault.MISSING_ANCHOR:
            self._tally.counts["missing_anchors"] += 1
        elif fault != Fault.WRONG_SIZE:
            self.order_fault(fault, diff.coin, diff.oid, part)
        elif not same_as_floats(had_sz, diff.old_sz):
            cause = f"order {diff.oid} has size {spell(had_sz)}, not {spell(diff.old_sz)}"
            self.contradiction(diff.coin, cause, part)

    def order_fault(self, fault: int, coin: str, oid: int, part: Part) -> None:
        cause = f"order {oid} {FAULT_CAUSES[Fault(fault)]}"
        if fault == Fault.TOO_MANY_MARKETS:
            self._tally.report(Problem("bad_event", part.path, part.offset, f"{coin}: {cause}"))
            self.lose(coin)
        else:
            self.contradiction(coin, cause, part)

    def half_a_block(self, part: Part, cause: str) -> None:
        if self._state.qualities.shared is not Quality.PARTIAL:  # streams start unevenly there
            self._tally.report(
                Problem("gap", part.path, part.offset, f"height {part.key}: {cause}")
            )
            self.lose(None)

    def contradiction(self, coin: str, cause: str, part: Part) -> None:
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


def needs_other_stream(stream: Stream, events: Any) -> str | None:
    """Streaming leaves out empty blocks. Says why the other stream's cannot be empty, if so."""
    if stream is Stream.DIFFS:
        for diff in events:
            if diff.kind == "new" and diff.user not in _SYSTEM_USERS:
                return f"order {diff.oid} is new, but the block has no statuses"
        return None
    for name, _, oid, tif, is_trigger in events.outline():
        if name in _BOOK_STATUSES.get(tif, ()) and not is_trigger:
            return f"order {oid} is {name}, but the block has no diffs"
    return None
