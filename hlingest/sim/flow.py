"""Chooses what traders do in each simulated block, and how often."""

from collections.abc import Callable
from itertools import accumulate
from random import Random

from hlingest.sim.book import SimBook
from hlingest.sim.exchange import Exchange
from hlingest.sim.formatting import random_address
from hlingest.sim.ledger import Ledger
from hlingest.sim.markets import activity_weights
from hlingest.sim.orders import ALO, GTC, IOC, LIQUIDATION, MARKET, SYSTEM_USER
from hlingest.sim.profile import Profile
from hlingest.sim.traders import Traders

# Tables to draw from: an entry is repeated as often as it is likely.
_REJECTIONS = (
    (("badAloPxRejected", ALO, True),) * 14
    + (("perpMarginRejected", ALO, False),) * 2
    + (("iocCancelRejected", IOC, False),) * 2
    + (("perpMarginRejected", IOC, True), ("minTradeNtlRejected", GTC, False))
)
_DEPTH_ENDINGS = ("canceled",) * 18 + ("marginCanceled", "scheduledCancel")
_STOP_ENDINGS = ("canceled",) * 4 + ("reduceOnlyCanceled", "siblingFilledCanceled")
_TAKER_TERMS = (GTC, GTC, IOC, IOC, MARKET)

_MARK_STEP_TICKS = 1.5
_MARK_PULL = 0.0002  # back toward the opening price, so that long runs stay plausible


class OrderFlow:
    """A generator of random trading activity: placing, cancelling, rejecting and trading."""

    def __init__(
        self,
        profile: Profile,
        books: list[SimBook],
        exchange: Exchange,
        traders: Traders,
        ledger: Ledger,
        rng: Random,
    ) -> None:
        self._profile = profile
        self._books = books
        self._exchange = exchange
        self._traders = traders
        self._ledger = ledger
        self._rng = rng
        self._random = rng.random
        shares = self._action_shares()
        self._actions = list(shares)
        self._action_bounds = list(accumulate(shares.values()))
        self._book_bounds = list(accumulate(activity_weights(len(books))))

    def run_block(self) -> None:
        """Performs one block's worth of random actions, each on a book chosen at random."""
        if self._random() < self._profile.empty_block_share:
            return
        count = round(self._profile.statuses_per_block * self._rng.uniform(0.6, 1.4))
        actions = self._rng.choices(self._actions, cum_weights=self._action_bounds, k=count)
        books = self._rng.choices(self._books, cum_weights=self._book_bounds, k=count)
        for action, book in zip(actions, books, strict=True):
            action(book)

    def _action_shares(self) -> dict[Callable[[SimBook], None], float]:
        """Maps each method that simulates an action, such as a trade, to its relative frequency.

        An action writes about one order status.
        """
        takers = self._profile.taker_share
        shares: dict[Callable[[SimBook], None], float] = {
            self._churn_quotes: 0.54,
            self._reject: 0.33,
            self._churn_depth: 0.06,
            self._modify: 0.025,
            self._churn_stops: self._profile.stop_share,
            self._move_mark: 0.01 + 2 * takers,
            self._take: takers,
            self._liquidate: takers / 25,
            self._convert_dust: takers / 10,
        }
        if self._profile.hidden_changes:
            shares[self._slice_twap] = takers / 4
            shares[self._shrink_reduce_only] = takers / 4
            shares[self._jump_queue] = takers / 4
            shares[self._post_system_order] = takers / 4
        return shares

    def _churn_quotes(self, book: SimBook) -> None:
        if order := book.quotes.surplus(self._random(), self._random()):
            self._exchange.cancel(book, order)
        else:
            self._exchange.post(book, self._traders.quote(book), book.quotes)

    def _churn_depth(self, book: SimBook) -> None:
        if order := book.depth.surplus(self._random(), self._random()):
            self._exchange.cancel(book, order, self._rng.choice(_DEPTH_ENDINGS))
        else:
            self._exchange.post(book, self._traders.deep_order(book), book.depth)

    def _churn_stops(self, book: SimBook) -> None:
        if stop := book.stops.surplus(self._random(), self._random()):
            self._exchange.cancel_stop(book, stop, self._rng.choice(_STOP_ENDINGS))
        elif book.stops.target:
            self._exchange.post_stop(book, self._traders.stop(book, close_share=0.25))

    def _reject(self, book: SimBook) -> None:
        status, terms, crossing = _REJECTIONS[int(self._random() * len(_REJECTIONS))]
        self._exchange.reject(self._traders.doomed_order(book, terms, crossing), status)

    def _modify(self, book: SimBook) -> None:
        """Replaces a random order near the best prices with a new one from the same user.

        The new order is placed first, and then the old one is cancelled.
        """
        if old := book.quotes.pick(self._random()):
            new = self._traders.quote(book, old.side)
            new.user, new.terms, new.cloid_json = old.user, old.terms, old.cloid_json
            self._exchange.post(book, new, book.quotes)
            self._exchange.cancel(book, old)

    def _move_mark(self, book: SimBook) -> None:
        pull = (book.market.opening_px - book.mark_px) * _MARK_PULL
        book.mark_px += self._rng.gauss(pull, _MARK_STEP_TICKS)
        self._exchange.fire_due_stops(book)

    def _take(self, book: SimBook) -> None:
        self._exchange.take(book, self._traders.taker(book, self._rng.choice(_TAKER_TERMS)))

    def _liquidate(self, book: SimBook) -> None:
        if not book.market.has_positions:
            return
        if not self._profile.account_events:
            self._exchange.take(book, self._traders.taker(book, LIQUIDATION))
        elif order := self._traders.forced_close(book):
            self._exchange.take(book, order)

    def _convert_dust(self, book: SimBook) -> None:
        if book.market.kind == "spot":
            stranger = random_address(self._rng)
            oid = self._traders.next_oid()
            self._ledger.convert_dust(book.market, stranger, round(book.mark_px), oid)

    def _slice_twap(self, book: SimBook) -> None:
        twap_id = self._rng.randrange(1_700_000, 1_800_000)
        self._exchange.take_twap_slice(book, self._traders.taker(book, MARKET), twap_id)

    def _shrink_reduce_only(self, book: SimBook) -> None:
        for _ in range(10):  # about one order in ten is reduce-only
            order = book.depth.pick(self._random())
            if order and order.terms.reduce_only and order.sz > 1:
                self._exchange.resize(order, self._rng.randrange(1, order.sz))
                return

    def _jump_queue(self, book: SimBook) -> None:
        """Places an order ahead of a resting order at the same price."""
        if anchor := book.quotes.pick(self._random()):
            order = self._traders.quote(book, anchor.side)
            order.px, order.px_text, order.terms = anchor.px, anchor.px_text, ALO
            self._exchange.post(book, order, book.quotes, ahead_of=anchor)

    def _post_system_order(self, book: SimBook) -> None:
        """Places an order from `SYSTEM_USER`, an account whose orders get diffs but no statuses."""
        order = self._traders.quote(book)
        order.user, order.terms, order.cloid_json = SYSTEM_USER, ALO, "null"
        self._exchange.post(book, order, book.quotes)
