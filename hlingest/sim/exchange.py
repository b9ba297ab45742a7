"""The simulated matching engine, which executes orders and records the events that they cause."""

from dataclasses import replace
from random import Random

from hlingest.sim.book import Pool, SimBook
from hlingest.sim.formatting import random_hash
from hlingest.sim.journal import Journal
from hlingest.sim.ledger import Cause, Ledger
from hlingest.sim.orders import DIRECTION, FIRED_TRIGGER, OPPOSITE, SimOrder
from hlingest.sim.profile import Profile

_REJECTED_ON_FIRING_SHARE = 0.15
_LATE_REMOVE_SHARE = 0.5


class Exchange:
    """A matching engine that places, matches and cancels orders, and records the events caused."""

    def __init__(self, profile: Profile, journal: Journal, ledger: Ledger, rng: Random) -> None:
        self._profile = profile
        self._journal = journal
        self._ledger = ledger
        self._rng = rng
        self._late_removes: list[SimOrder] = []

    def write_late_removes(self) -> None:
        """Writes the `remove` diffs that were held back for orders filled in the previous block.

        If the profile sets `late_removes`, some filled orders get that diff one block late.
        """
        for order in self._late_removes:
            self._journal.removed(order)
        self._late_removes.clear()

    def post(
        self, book: SimBook, order: SimOrder, pool: Pool, ahead_of: SimOrder | None = None
    ) -> None:
        """Adds an order to the book without matching it, along with any stops attached to it.

        The order must not cross the book. It joins `pool`, a set from which orders are later picked
        at random, and is queued before `ahead_of` if that order is given.
        """
        self._journal.status(order, "open", self._new_hash())
        book.add(order, pool, ahead_of)
        self._journal.added(order, ahead_of)
        for child in order.children:
            self.post_stop(book, child)

    def cancel(self, book: SimBook, order: SimOrder, status: str = "canceled") -> None:
        book.remove(order)
        self._journal.status(order, status)
        self._journal.removed(order)
        if order.children:
            for child in order.waiting_children():
                self.cancel_stop(book, child)

    def reject(self, order: SimOrder, status: str) -> None:
        self._journal.status(order, status)

    def resize(self, order: SimOrder, sz: int) -> None:
        old_sz_text = order.sz_text
        order.resize(sz)
        self._journal.resized(order, old_sz_text)

    def take(self, book: SimBook, order: SimOrder) -> None:
        """Matches an incoming order against the book, and records the resulting events.

        The unfilled size of a Gtc order rests on the book. Any other order has its unfilled size
        cancelled, or is rejected if it can match nothing.
        """
        tif = order.terms.tif
        if tif != "Gtc" and not book.sides[OPPOSITE[order.side]].first_within(order.px):
            unmatched = "iocCancelRejected" if tif == "Ioc" else "marketOrderNoLiquidityRejected"
            self.reject(order, unmatched)
            return
        mark_px = round(book.mark_px) if tif == "LiquidationMarket" else None
        cause = Cause(self._new_hash(), liquidation_mark_px=mark_px)
        self._journal.status(order, "open", cause.tx_hash)
        self._match(book, order, cause)
        self._conclude(book, order, book.quotes)

    def take_twap_slice(self, book: SimBook, order: SimOrder, twap_id: int) -> None:
        """Matches one slice of a TWAP against the book. The slice itself gets no status."""
        self._match(book, order, Cause(twap_id=twap_id))

    def post_stop(self, book: SimBook, stop: SimOrder) -> None:
        self._journal.status(stop, "open", self._new_hash())
        book.add_stop(stop)

    def cancel_stop(self, book: SimBook, stop: SimOrder, status: str = "canceled") -> None:
        book.remove_stop(stop)
        self._journal.status(stop, status)

    def fire_due_stops(self, book: SimBook) -> None:
        """Triggers each of the book's stops whose trigger the mark price has reached.

        A whole-position stop is cancelled instead if the profile turns off `hidden_changes`, the
        changes to a book that order statuses cannot show.
        """
        while stop := book.due_stop():
            if stop.terms.whole_position and not self._profile.hidden_changes:
                # Its size is in no status, so it must not trade.
                self.cancel_stop(book, stop, "reduceOnlyCanceled")
            else:
                self._fire(book, stop)

    def _fire(self, book: SimBook, order: SimOrder) -> None:
        """Triggers a stop: turns it into a Gtc order and matches that order against the book.

        The order is rejected instead if it has no size, and now and then at random.
        """
        book.remove_stop(order)
        self._journal.status(order, "triggered")
        order.trigger_json = FIRED_TRIGGER
        order.terms = replace(order.terms, tif="Gtc")
        order.timestamp_ms = self._journal.time_ms
        if order.terms.whole_position:
            held = self._ledger.position(book.market, order.user).sz
            order.resize(max(0, -DIRECTION[order.side] * held))
        if not order.sz or self._rng.random() < _REJECTED_ON_FIRING_SHARE:
            self.reject(
                order, "reduceOnlyRejected" if order.terms.reduce_only else "oracleRejected"
            )
            return
        self._match(book, order, Cause(self._new_hash()))
        if order.terms.whole_position:
            order.orig_sz_text = order.sz_text
        self._conclude(book, order, book.depth)

    def _match(self, book: SimBook, taker: SimOrder, cause: Cause) -> None:
        makers = book.sides[OPPOSITE[taker.side]]
        while taker.sz and (maker := makers.first_within(taker.px)):
            if maker.user == taker.user:
                self.cancel(book, maker, "selfTradeCanceled")
                continue
            sz = min(taker.sz, maker.sz)
            self._ledger.trade(taker, maker, sz, cause)
            taker.resize(taker.sz - sz)
            self.resize(maker, maker.sz - sz)
            if not maker.sz:
                self._remove_filled(book, maker)

    def _remove_filled(self, book: SimBook, maker: SimOrder) -> None:
        book.remove(maker)
        self._journal.status(maker, "filled")
        if self._profile.late_removes and self._rng.random() < _LATE_REMOVE_SHARE:
            self._late_removes.append(maker)
        else:
            self._journal.removed(maker)

    def _conclude(self, book: SimBook, taker: SimOrder, pool: Pool) -> None:
        """Ends a taker order after matching: reports it filled, or disposes of its unfilled size.

        A Gtc order then rests on the book and joins `pool`. Any other order is cancelled.
        """
        if not taker.sz:
            self._journal.status(taker, "filled")
        elif taker.terms.tif == "Gtc":
            book.add(taker, pool)
            self._journal.added(taker)
        else:
            self._journal.status(taker, "canceled")

    def _new_hash(self) -> str:
        return random_hash(self._rng)
