"""Makes up orders: who sends them, at what price and for what size."""

from dataclasses import replace
from random import Random
from statistics import NormalDist

from hlingest.sim.book import SimBook
from hlingest.sim.ledger import Ledger
from hlingest.sim.orders import (
    ALO,
    ASK,
    BID,
    DIRECTION,
    GTC,
    LIQUIDATION,
    OPPOSITE,
    SimOrder,
    Terms,
    Trigger,
)
from hlingest.sim.profile import Profile

_FIRST_OID = 412_000_000_000
_MARKET_MAKERS = 8  # the first users of each book send all its quotes
_SLIPPAGE = 0.08
_HUGE_SZ = 100_000_000_000  # overflows 64 bits at eight decimals

# Tables to draw from: an entry is repeated as often as it is likely.
_SZ_FACTORS = tuple(3 ** NormalDist().inv_cdf((step + 0.5) / 128) for step in range(128))
_QUOTE_TERMS = (
    (ALO,) * 85
    + (GTC,) * 8
    + (replace(ALO, reduce_only=True),) * 6
    + (replace(GTC, via_builder=True),)
)
_DEPTH_TERMS = (
    (GTC,) * 68
    + (ALO,) * 20
    + (replace(GTC, reduce_only=True),) * 10
    + (replace(GTC, via_builder=True),) * 2
)
_STOP_MARKET = Terms(None, "Stop Market", reduce_only=True)
_TAKE_PROFIT_MARKET = Terms(None, "Take Profit Market", reduce_only=True)
_STOP_TERMS = (
    _STOP_MARKET,
    _STOP_MARKET,
    _TAKE_PROFIT_MARKET,
    Terms(None, "Stop Market"),
    Terms(None, "Stop Limit"),
    Terms(None, "Stop Limit", reduce_only=True),
    Terms(None, "Take Profit Limit", reduce_only=True),
    Terms(None, "Trailing Stop Market", reduce_only=True),
    replace(_STOP_MARKET, whole_position=True),
    replace(_TAKE_PROFIT_MARKET, whole_position=True),
)


class Traders:
    """A factory of random orders. Each gets the next oid, and `now_ms` as its timestamp."""

    def __init__(self, profile: Profile, ledger: Ledger, rng: Random) -> None:
        self.now_ms = 0
        self._ledger = ledger
        self._rng = rng
        self._random = rng.random
        self._oid = _FIRST_OID
        # Children count as stops, and must leave room for the others.
        self._parent_share = min(0.05, profile.stops / max(1, profile.resting_orders) / 4)

    def next_oid(self) -> int:
        self._oid += 1
        return self._oid

    def quote(self, book: SimBook, side: str | None = None) -> SimOrder:
        """Returns a new order from a market maker, priced near the top of the book."""
        random = self._random
        side = side or (BID if random() < 0.5 else ASK)
        px = self._passive_px(book, side, int(random() * random() * book.quote_ticks))
        user = book.users[int(random() * _MARKET_MAKERS)]
        terms = _QUOTE_TERMS[int(random() * len(_QUOTE_TERMS))]
        return self._order(book, user, side, px, terms, cloid_share=0.9)

    def deep_order(self, book: SimBook) -> SimOrder:
        """Returns a new order far from the best prices, sometimes with stops attached."""
        random = self._random
        side = BID if random() < 0.5 else ASK
        distance = 0.5 * random() ** 4
        ticks = int((0.5 + 2 * random()) * book.quote_ticks + distance * book.mark_px)
        terms = _DEPTH_TERMS[int(random() * len(_DEPTH_TERMS))]
        px = self._passive_px(book, side, ticks)
        order = self._order(book, self._any_user(book), side, px, terms, cloid_share=0.25)
        if distance > 0.3 and book.market.coin == "kPEPE" and random() < 0.3:
            order.resize(_HUGE_SZ + order.sz)
            order.orig_sz_text = order.sz_text
        elif random() < self._parent_share:
            kinds = (_STOP_MARKET, _TAKE_PROFIT_MARKET) if random() < 0.4 else (_STOP_MARKET,)
            order.children = tuple(self._child(book, order, terms) for terms in kinds)
        return order

    def taker(self, book: SimBook, terms: Terms) -> SimOrder:
        """Returns a new order priced at or through the best price of the other side.

        Its side is random, but is more often the one whose trades move the book toward the mark
        price.
        """
        best_ask = book.sides[ASK].best_px()
        buy_share = 0.85 if best_ask is not None and best_ask <= book.mark_px else 0.35
        side = BID if self._random() < buy_share else ASK
        touch_px = book.sides[OPPOSITE[side]].best_px() or round(book.mark_px)
        ticks = round(touch_px * _SLIPPAGE) if terms.order_type == "Market" else self._few_ticks()
        px = max(1, touch_px + DIRECTION[side] * ticks)
        cloid_share = 0.7 if terms.order_type == "Limit" else 0.0
        return self._order(book, self._any_user(book), side, px, terms, cloid_share)

    def forced_close(self, book: SimBook) -> SimOrder | None:
        """Returns a liquidation order for all or part of the position with the worst entry price.

        A side is chosen at random, and then the long bought highest or the short sold lowest is
        hit. Returns None if nobody holds a position on that side.
        """
        order = self.taker(book, LIQUIDATION)
        direction = DIRECTION[order.side]
        positions = {user: self._ledger.position(book.market, user) for user in book.users}
        holders = [user for user, held in positions.items() if held.sz * direction < 0]
        if not holders:
            return None
        user = min(holders, key=lambda holder: positions[holder].entry_px * direction)
        return replace(order, user=user, sz=min(order.sz, abs(positions[user].sz)))

    def doomed_order(self, book: SimBook, terms: Terms, crossing: bool) -> SimOrder:
        """Returns a new order for the exchange to reject, priced to cross if `crossing` is set."""
        random = self._random
        side = BID if random() < 0.5 else ASK
        ticks = int(random() * book.quote_ticks)
        px = self._passive_px(book, OPPOSITE[side] if crossing else side, ticks)
        user = book.users[int(random() * _MARKET_MAKERS)]
        return self._order(book, user, side, px, terms, cloid_share=0.9)

    def stop(self, book: SimBook, close_share: float) -> SimOrder:
        """Returns a new stop order of a random type.

        With probability `close_share` it is a few ticks from the mark price, and so will soon fire.
        """
        terms = _STOP_TERMS[int(self._random() * len(_STOP_TERMS))]
        user = self._any_user(book)
        side = BID if self._random() < 0.5 else ASK
        if terms.whole_position and not book.market.has_positions:
            terms = _STOP_MARKET
        if terms.whole_position:
            side = ASK if self._ledger.position(book.market, user).sz > 0 else BID
        ticks = self._few_ticks() if self._random() < close_share else self._many_ticks(book)
        return self._stop(book, user, side, terms, ticks, 0 if terms.whole_position else None)

    def _child(self, book: SimBook, parent: SimOrder, terms: Terms) -> SimOrder:
        """Returns a stop loss or a take profit to attach to a parent order."""
        ticks = self._many_ticks(book)
        if terms is _STOP_MARKET:  # beyond the parent's own price
            ticks += abs(parent.px - round(book.mark_px))
        return self._stop(book, parent.user, OPPOSITE[parent.side], terms, ticks, parent.sz)

    def _stop(
        self, book: SimBook, user: str, side: str, terms: Terms, ticks: int, sz: int | None
    ) -> SimOrder:
        above = (side == BID) != terms.order_type.startswith("Take Profit")
        trigger_px = max(1, round(book.mark_px) + (1 + ticks if above else -1 - ticks))
        if terms.order_type.endswith("Market"):
            allowance = round(trigger_px * _SLIPPAGE)
        else:
            allowance = self._few_ticks() - self._few_ticks()
        px = max(1, trigger_px + DIRECTION[side] * allowance)
        stop = self._order(book, user, side, px, terms, 0.2, sz)
        stop.arm(Trigger(trigger_px, above))
        return stop

    def _order(
        self,
        book: SimBook,
        user: str,
        side: str,
        px: int,
        terms: Terms,
        cloid_share: float,
        sz: int | None = None,
    ) -> SimOrder:
        market = book.market
        if sz is None:
            sz = 1 + int(market.usual_sz * _SZ_FACTORS[int(self._random() * len(_SZ_FACTORS))])
        cloid_json = "null"
        if self._random() < cloid_share:
            cloid_json = f'"0x{self._rng.getrandbits(128).to_bytes(16).hex()}"'
        return SimOrder(market, user, side, px, sz, terms, self.next_oid(), self.now_ms, cloid_json)

    def _passive_px(self, book: SimBook, side: str, ticks: int) -> int:
        """Returns a price at which an order on `side` would rest without trading.

        It starts from the mark price, or from just short of the other side's best price if the mark
        would cross. Then it moves `ticks` price steps further from the other side.
        """
        px = int(book.mark_px)
        if side == BID:
            best_ask = book.sides[ASK].best_px()
            if best_ask is not None and best_ask <= px:
                px = best_ask - 1
            return px - ticks if px > ticks else 1
        best_bid = book.sides[BID].best_px()
        if best_bid is not None and best_bid > px:
            px = best_bid
        return px + 1 + ticks

    def _any_user(self, book: SimBook) -> str:
        return book.users[int(self._random() * len(book.users))]

    def _few_ticks(self) -> int:
        return int(self._random() * 5)

    def _many_ticks(self, book: SimBook) -> int:
        return int(book.mark_px * (0.003 + 0.2 * self._random() ** 2))
