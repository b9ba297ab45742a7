"""Reports input that contradicts the books, and lowers the quality of the books it may spoil."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from hlingest.book.quality import Quality
from hlingest.book.table import Fault
from hlingest.engine.checks import Failure
from hlingest.engine.state import State
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.checks import Check
from hlingest.node.events import Diff, is_rejection
from hlingest.node.gap import Gap
from hlingest.node.numbers import format_number, same_as_floats
from hlingest.node.problems import BadEvent, Problem
from hlingest.node.schema import Limits
from hlingest.read.stream import BlockPart
from hlingest.read.tally import Tally

BookPart = BlockPart[Statuses] | BlockPart[Diffs]

FAULT_CAUSES = {
    Fault.UNKNOWN_ORDER: "is not in the book",
    Fault.DOUBLED: "is in the book already",
    Fault.NO_SIDE: "has no side, and no status gives one",
    Fault.TOO_MANY_MARKETS: "would open more books than max_markets allows",
}


class Alarm(NamedTuple):
    """A record that a book was judged damaged only because consistency checks failed.

    A snapshot from this height or later can show whether the damage is real.
    """

    height: int
    checks: set[Check]


class Damage:
    """A tracker that reports bad input and lowers the quality of the books that it affects."""

    def __init__(self, state: State, limits: Limits, tally: Tally) -> None:
        self.alarms: dict[str | None, Alarm] = {}  # by coin; None stands for all
        self.listed_coins: Callable[[], Collection[str]] = tuple  # empty without a market list
        self.contradicted: set[str] = set()  # books that may have been wrong for long before
        self._state = state
        self._limits = limits
        self._tally = tally
        self._lowered: list[str | None] = []
        self._snapshot_lacks_markets = False

    def take_lowered(self) -> list[str | None]:
        """Returns and forgets the coins whose book quality fell since the last call.

        A None in the list means that the quality of all books fell.
        """
        lowered, self._lowered = self._lowered, []
        return lowered

    def lose(self, coin: str | None) -> None:
        """Declares a coin's book damaged for certain, or every book if the coin is None.

        It drops the `Alarm` records that cover the book, since those would let a later snapshot
        clear the damage as a false alarm.
        """
        for disproved in list(self.alarms) if coin is None else (coin, None):
            self.alarms.pop(disproved, None)
        self._lower(coin, Quality.DAMAGED)

    def fail_checks(self, failures: list[Failure], part: BookPart, *, all_coins: bool) -> None:
        """Reports failed consistency checks, and damages their coins' books, except partial ones.

        Each such book gets an `Alarm`, so that a snapshot can later clear it. With `all_coins`, the
        failures suggest a wider loss, so every book is declared damaged.
        """
        for check, coin, oid, cause in failures:
            if self._note_contradiction(coin, f"order {oid} {cause} (check {check})", part):
                self._alarm(None if all_coins else coin, check)

    def fail_snapshot(self, failures: list[Failure], part: BookPart) -> None:
        """Reports orders on which a snapshot and the events before it differ, and damages books.

        A difference in a market that the snapshot lists means that its height is wrong, and damages
        every book. A difference in a market that it lacks damages that book. Differences in books
        that are not exact are ignored.
        """
        for failure in failures:
            if self._state.qualities.of(failure.coin) is not Quality.EXACT:
                continue
            if self._is_in_snapshot(failure.coin):  # then the snapshot's height is wrong
                self.fail_checks([failure], part, all_coins=True)
            else:
                self.order_fault(Fault.UNKNOWN_ORDER, failure.coin, failure.oid, part)

    def doubt_unknown_markets(self, touched: list[str]) -> None:
        """Lowers to partial each book in `touched` that is absent from an incomplete snapshot.

        Once a snapshot is known to lack one market that had orders, any other market that it lacks
        may have had orders too.
        """
        if not self._snapshot_lacks_markets:
            return
        for coin in touched:
            if not self._is_in_snapshot(coin):
                self._lower(coin, Quality.PARTIAL)

    def bad_status(self, event: BadEvent, *, has_diffs: bool) -> None:
        """Declares a coin's book damaged because one of its statuses failed validation.

        A rejection does no damage. Nor does the status of an order that is not a stop, if the books
        are built from diffs (`has_diffs`). A status with the oid of a waiting stop always does.
        """
        is_rejected = is_rejection(event.status or "")
        is_left_to_diffs = has_diffs and event.is_trigger is False
        if event.oid in self._state.stops.oids or not (is_rejected or is_left_to_diffs):
            self.bad_event(event)

    def bad_event(self, event: BadEvent) -> None:
        """Declares damaged the book of an invalid event's coin, or all if the coin is unknown."""
        # A coin whose name is too long has no book here that could be wrong.
        if event.coin is None or len(event.coin) <= self._limits.max_coin_length:
            self.lose(event.coin)

    def diff_fault(self, fault: int, diff: Diff, had_sz: int, part: BookPart) -> None:
        """Reports a diff that could not be applied as written, which normally damages its book.

        `fault` is the `Fault` that says why, and `had_sz` the order's size in our book before the
        diff. If the diff queues its order ahead of an unknown one, that is counted but does no
        damage. A size that differs only by float rounding is ignored.
        """
        if fault == Fault.MISSING_ANCHOR:
            self._tally.counts["missing_anchors"] += 1
            if diff.coin in self.listed_coins():
                self._note_market_had_orders(diff.coin)
        elif fault != Fault.WRONG_SIZE:
            self.order_fault(fault, diff.coin, diff.oid, part)
        elif not same_as_floats(had_sz, diff.old_sz):
            had, expected = format_number(had_sz), format_number(diff.old_sz)
            cause = f"order {diff.oid} has size {had}, not {expected}"
            self.contradiction(diff.coin, cause, part)

    def order_fault(self, fault: int, coin: str, oid: int, part: BookPart) -> None:
        """Reports an order that could not be added, changed or removed, and damages its book.

        `fault` is the `Fault` that says why. A partial book is damaged only by exceeding
        `max_markets`. If an unknown order rests in another coin's book, that book is damaged too.
        """
        cause = f"order {oid} {FAULT_CAUSES[Fault(fault)]}"
        if fault == Fault.TOO_MANY_MARKETS:
            self._tally.report(Problem("bad_event", part.path, part.offset, f"{coin}: {cause}"))
            self.lose(coin)
            return
        if fault == Fault.UNKNOWN_ORDER and (owner := self._other_owner(coin, oid)):
            self.contradiction(owner, f"order {oid} is changed under another coin's name", part)
        self.contradiction(coin, cause, part)
        if fault == Fault.UNKNOWN_ORDER:
            self._note_market_had_orders(coin)

    def half_a_block(self, gap: Gap) -> None:
        """Reports a block that lacks its statuses or its diffs, and declares every book damaged.

        It does nothing if all books are partial, since the two streams may then begin at different
        blocks.
        """
        if self._state.qualities.shared is not Quality.PARTIAL:  # streams start unevenly there
            self._tally.report_gap(gap)
            self._alarm(None, Check.HALF_BLOCK)

    def contradiction(self, coin: str, cause: str, part: BookPart) -> None:
        """Reports an event that contradicts a book, which is then damaged unless it is partial.

        Every book is damaged if the starting snapshot has an order newer than the event's block.
        The snapshot then includes that block already, so its stated height was too low.
        """
        if self._state.qualities.of(coin) is Quality.EXACT:
            self.contradicted.add(coin)
        if not self._note_contradiction(coin, cause, part):
            return
        # A snapshot with an order as new as this block includes the block: its height is too low.
        is_too_low = 0 < part.time_ns < self._state.plain.progress.start_ns and self._state.height
        self.lose(None if is_too_low else coin)

    def _note_contradiction(self, coin: str, cause: str, part: BookPart) -> bool:
        """Counts or reports a contradiction, and returns whether it shows that the book is wrong.

        The result is False for a partial book, which is known to lack orders.
        """
        quality = self._state.qualities.of(coin)
        if quality is Quality.PARTIAL:  # it lacks orders, so this is to be expected
            self._tally.counts["unknown_diffs"] += 1
        elif quality is Quality.DAMAGED:
            self._tally.counts["contradiction"] += 1
        else:
            where = f" at height {part.key}" if self._state.height else ""
            cause = f"{coin}{where}: {cause}"
            self._tally.report(Problem("contradiction", part.path, part.offset, cause))
        return quality is not Quality.PARTIAL

    def _alarm(self, coin: str | None, check: Check) -> None:
        """Declares a book damaged, and records the failed check so that a snapshot can clear it.

        A coin of None stands for all books.
        """
        if self._lower(coin, Quality.DAMAGED):
            self.alarms[coin] = Alarm(self._state.height or 0, set())
        if coin in self.alarms:
            self.alarms[coin].checks.add(check)

    def _other_owner(self, coin: str, oid: int) -> str | None:
        """Returns the other coin whose book holds the order `oid`, or None if none is found.

        The search is normally skipped for partial and damaged books, as they lack too many orders.
        """
        table, qualities = self._state.table, self._state.qualities
        is_expected = qualities.of(coin) >= Quality.PARTIAL and table.count(coin)
        if is_expected or qualities.shared >= Quality.PARTIAL:
            return None
        return next((other for other in table.coins() if table.get(other, oid)), None)

    def _note_market_had_orders(self, coin: str) -> None:
        """Flags the snapshot as incomplete if it lacks `coin`, which is known to have had orders.

        The books of all the markets that the snapshot lacks then become partial.
        """
        listed = self.listed_coins()
        if self._snapshot_lacks_markets or self._is_in_snapshot(coin):
            return
        if not listed or coin in listed:
            self._snapshot_lacks_markets = True
            coins = {*filter(self._limits.allows, listed), *self._state.coins()}
            self.doubt_unknown_markets(sorted(coins))

    def _is_in_snapshot(self, coin: str) -> bool:
        return self._state.snapshot_coins is None or coin in self._state.snapshot_coins

    def _lower(self, coin: str | None, quality: Quality) -> bool:
        """Lowers the quality of a coin's book, and returns whether it fell.

        It lowers all books if `coin` is None, or if `max_markets` books are lowered already.
        """
        qualities = self._state.qualities
        if len(qualities.single) >= self._limits.max_markets:
            coin = None
        if has_fallen := qualities.lower(coin, quality):
            self._lowered.append(coin)
        return has_fallen
