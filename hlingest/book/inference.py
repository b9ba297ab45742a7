"""Infers book changes from order statuses alone, for nodes that write no book diffs.

An "ending" is a status that ends an order, such as `filled`, `canceled` or a rejection.
"""

from collections import Counter
from collections.abc import Callable

from hlingest.book.table import Fault, OrderTable
from hlingest.node.batches import Statuses
from hlingest.node.events import (
    IMMEDIATE_TIFS,
    OPEN,
    TRIGGERED,
    Order,
    Status,
    fired,
    is_rejection,
    unannounced_taker,
)

_REMEMBERED_ENDINGS = 10_000

_FindEnding = Callable[[int], Status | None]  # returns the status that ends an oid in this block


class Inference:
    """A matching engine that keeps the order table up to date from order statuses alone."""

    def __init__(
        self, table: OrderTable, early_endings: dict[int, str], counts: Counter[str]
    ) -> None:
        self._table = table
        self._counts = counts
        # The size that each taker of the last block had left after its trades, by oid.
        self.left_after_trading: dict[int, int] = {}
        # Endings of unknown orders, by oid. They are kept in case the `open` comes just after.
        self._early_endings = early_endings

    def apply(self, statuses: Statuses) -> list[tuple[int, Order]]:
        """Applies a block's statuses to the books, and returns each `Fault` met with its order."""
        ending_of, table = statuses.ending_finder(), self._table
        rejections = set(filter(is_rejection, statuses.names()))
        traded: set[int] = set()  # orders whose ending will find nothing, for a known reason
        self.left_after_trading = {}
        faults = []
        index, count = -1, len(statuses)
        while (index := table.follow(statuses, index + 1, rejections, self._early_endings)) < count:
            status = statuses[index]
            name, order = status.name, status.order
            if name == OPEN:
                if order.is_trigger:
                    continue
            elif name == TRIGGERED:
                # A stop that is rejected as it fires never trades.
                if (ending := ending_of(order.oid)) and is_rejection(ending.name):
                    continue
                stop, order = order, fired(order, status.time_ns)
                if stop.order_type.endswith("Market"):
                    order = self._trade_market_stop(stop, order, ending_of, traded)
            else:
                never_rested = order.is_trigger or order.oid in traded or name in rejections
                if table.remove(order.coin, order.oid) or never_rested:
                    continue
                if taker := unannounced_taker(status):
                    self._trade(taker._replace(sz=taker.sz - status.order.sz), ending_of, traded)
                else:
                    self._remember_early_ending(order.oid, name)
                continue
            if self._place(order, ending_of, traded) == Fault.TOO_MANY_MARKETS:
                faults.append((int(Fault.TOO_MANY_MARKETS), order))
        for coin in self._table.crossed():
            self._uncross(coin)
        return faults

    def _remember_early_ending(self, oid: int, ending: str) -> None:
        """Stores the status that ended an unknown order, in case the order's `open` comes later.

        The oldest such statuses are forgotten when there are too many.
        """
        self._counts["unknown_endings"] += 1
        self._early_endings[oid] = ending
        if len(self._early_endings) > 2 * _REMEMBERED_ENDINGS:
            for old in list(self._early_endings)[:_REMEMBERED_ENDINGS]:
                del self._early_endings[old]

    def _trade_market_stop(
        self, stop: Order, order: Order, ending_of: _FindEnding, traded: set[int]
    ) -> Order:
        """Matches a fired market stop against the book, and returns the order that is left.

        `order` is what `stop` became when it fired. Whatever its own limit, it can trade up to 10%
        beyond its trigger price.
        """
        ending, trigger_px = ending_of(order.oid), stop.trigger_px or stop.px
        reach_px = trigger_px + trigger_px // 10 if order.is_bid else trigger_px - trigger_px // 10
        if stop.is_trailing:  # its prices moved without a status; the best price is near them
            best = self._table.first(order.coin, not order.is_bid)
            best_px = best.px if best else trigger_px
            reach_px = best_px + best_px // 10 if order.is_bid else best_px - best_px // 10
        reach_px = max(reach_px, order.px) if order.is_bid else min(reach_px, order.px)
        # A stop for a whole position has no size until its ending.
        sz = order.sz or (ending.order.orig_sz if ending else 0)
        untraded = min(ending.order.sz, sz) if ending else 0
        left = untraded + self._trade(
            order._replace(px=reach_px, sz=sz - untraded), ending_of, traded
        )
        if left != sz:
            self.left_after_trading[order.oid] = left
        return order._replace(sz=0 if ending else left)

    def _place(self, order: Order, ending_of: _FindEnding, traded: set[int]) -> int:
        """Matches a new order against the book, and adds the remainder if that can rest.

        Returns the `Fault` of adding it, or `Fault.NONE`. The oids of orders that are left off the
        book or used up as makers are added to `traded`.
        """
        ending = self._early_endings.pop(order.oid, None)
        if self._table.get(order.coin, order.oid) or ending not in (None, "filled"):
            return Fault.NONE
        left = order.sz if order.tif == "Alo" else self._trade(order, ending_of, traded)
        if left != order.sz:
            self.left_after_trading[order.oid] = left
        if left and not ending and order.tif not in IMMEDIATE_TIFS:
            return self._table.add(order._replace(sz=left))
        traded.add(order.oid)
        return Fault.NONE

    def _trade(self, taker: Order, ending_of: _FindEnding, traded: set[int]) -> int:
        """Matches a taker against resting orders, shrinking or removing those that it fills.

        Returns the taker's unfilled size. The oids of the removed orders are added to `traded`.
        """
        left = taker.sz
        while left and (maker := self._table.first(taker.coin, not taker.is_bid)):
            if maker.px > taker.px if taker.is_bid else maker.px < taker.px:
                break
            # If the maker is cancelled in this block, its ending says how much did not trade.
            ending = ending_of(maker.oid)
            untraded = ending.order.sz if ending and ending.name != "filled" else 0
            offered = max(0, maker.sz - untraded)
            if offered >= left and maker.sz > left:
                self._table.resize(maker.coin, maker.oid, maker.sz - left)
                return 0
            self._table.remove(maker.coin, maker.oid)
            traded.add(maker.oid)
            left -= offered
        return left

    def _uncross(self, coin: str) -> None:
        """Removes the older of the best bid and best ask until a coin's book no longer crosses.

        Post-only (`Alo`) orders are added without matching. The exchange accepted such an order, so
        any older order that it crosses must have left the book without our seeing it.
        """
        first = self._table.first
        while (bid := first(coin, True)) and (ask := first(coin, False)) and bid.px >= ask.px:
            self._counts["uncrossed_orders"] += 1
            older = min(bid, ask, key=lambda order: (order.timestamp, order.oid))
            self._table.remove(coin, older.oid)
