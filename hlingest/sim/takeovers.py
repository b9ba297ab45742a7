"""Simulates the liquidations that bypass the book: backstop, ADL and sales of loan collateral.

Each is one trade with no status and no diff. Its two legs share an oid and pay no fee.
"""

from itertools import accumulate
from random import Random
from typing import NamedTuple

from hlingest.sim.book import SimBook
from hlingest.sim.formatting import ZERO_HASH, decimal, dollars, random_address, random_hash
from hlingest.sim.journal import Journal
from hlingest.sim.ledger import Ledger
from hlingest.sim.markets import activity_weights
from hlingest.sim.orders import ASK, BID
from hlingest.sim.traders import Traders

_BACKSTOP_LIQUIDATOR = "0x4" + "0" * 38 + "1"
_BORROW_LIQUIDATOR = "0x" + "b" * 40
_TAKEOVER_SHARE = 0.02  # of the blocks
_DELEVERAGING_SHARE = 0.3  # of the takeovers of positions
_ZERO_SIZE_SHARE = 0.2  # of the borrow liquidations
_DISCOUNT = 0.005  # from the mark price: what is left of the liquidated user's margin


class _Leg(NamedTuple):
    """One user's side of a liquidation trade."""

    user: str
    change: int  # negative for the seller
    direction: str
    crossed: bool


class Takeovers:
    """A generator of liquidations in which another user takes over a position or collateral."""

    def __init__(
        self, books: list[SimBook], journal: Journal, ledger: Ledger, traders: Traders, rng: Random
    ) -> None:
        self._books = books
        self._book_bounds = list(accumulate(activity_weights(len(books))))
        self._journal = journal
        self._ledger = ledger
        self._traders = traders
        self._rng = rng

    def run_block(self) -> None:
        """Adds a liquidation in a random market to the current block, now and then."""
        if self._rng.random() >= _TAKEOVER_SHARE:
            return
        [book] = self._rng.choices(self._books, cum_weights=self._book_bounds)
        if book.market.has_positions:
            self._take_position(book)
        elif book.market.kind == "spot":
            self._sell_collateral(book)

    def _take_position(self, book: SimBook) -> None:
        """Moves a random user's position to the backstop liquidator, or auto-deleverages it."""
        positions = self._ledger.open_positions(book.market)
        positions.pop(_BACKSTOP_LIQUIDATOR, None)
        if not positions:
            return
        user = self._rng.choice(list(positions))
        sz, leverage = positions[user].sz, self._rng.choice(("Cross", "Isolated"))
        direction = f"Liquidated {leverage} {'Long' if sz > 0 else 'Short'}"
        tx_hash = random_hash(self._rng)
        opponents = [other for other, held in positions.items() if held.sz * sz < 0]
        if opponents and self._rng.random() < _DELEVERAGING_SHARE:
            opponent = self._rng.choice(opponents)
            sz = min(sz, -positions[opponent].sz, key=abs)
            counterparty = _Leg(opponent, sz, "Auto-Deleveraging", crossed=True)
        else:
            counterparty = _Leg(_BACKSTOP_LIQUIDATOR, sz, direction, crossed=True)
            self._write_ledger_update(book, user, sz, leverage, tx_hash)
        liquidated = _Leg(user, -sz, direction, crossed=False)
        buyer, seller = (counterparty, liquidated) if sz > 0 else (liquidated, counterparty)
        self._trade(book, buyer, seller, user, tx_hash)

    def _sell_collateral(self, book: SimBook) -> None:
        """Writes a borrow liquidation, which sells a user's spot collateral to the liquidator."""
        user, direction = random_address(self._rng), "Partial Borrow Liquidation"
        is_empty = self._rng.random() < _ZERO_SIZE_SHARE
        sz = 0 if is_empty else self._rng.randint(1, book.market.usual_sz)
        buyer = _Leg(_BORROW_LIQUIDATOR, sz, direction, crossed=False)
        self._trade(book, buyer, _Leg(user, -sz, direction, crossed=True), user, ZERO_HASH)

    def _trade(
        self, book: SimBook, buyer: _Leg, seller: _Leg, liquidated_user: str, tx_hash: str
    ) -> None:
        market, mark_px = book.market, round(book.mark_px)
        px = round(mark_px * (1 - _DISCOUNT if seller.user == liquidated_user else 1 + _DISCOUNT))
        oid, tid = self._traders.next_oid(), self._rng.getrandbits(50) + 1
        for side, leg in ((BID, buyer), (ASK, seller)):
            start_sz, closed_pnl = 0, 0.0  # collateral is no part of a spot balance
            if market.has_positions:
                start_sz, closed_pnl = self._ledger.settle(market, leg.user, leg.change, px)
            fee_token = market.base_token if leg.user == _BORROW_LIQUIDATOR else "USDC"
            self._journal.fill(
                leg.user,
                f'"coin":"{market.coin}","px":"{decimal(px, market.px_places)}",'
                f'"sz":"{decimal(abs(leg.change), market.sz_places)}","side":"{side}",'
                f'"time":{self._journal.time_ms},'
                f'"startPosition":"{decimal(start_sz, market.sz_places)}",'
                f'"dir":"{leg.direction}","closedPnl":"{dollars(closed_pnl)}","hash":"{tx_hash}",'
                f'"oid":{oid},"crossed":{str(leg.crossed).lower()},"fee":"0.0","tid":{tid},'
                f'"liquidation":{{"liquidatedUser":"{liquidated_user}",'
                f'"markPx":"{decimal(mark_px, market.px_places)}","method":"backstop"}},'
                f'"feeToken":"{fee_token}","twapId":null',
            )

    def _write_ledger_update(
        self, book: SimBook, user: str, sz: int, leverage: str, tx_hash: str
    ) -> None:
        market = book.market
        value = market.value(round(book.mark_px), abs(sz))
        delta = {
            "type": "liquidation",
            "liquidatedNtlPos": dollars(value),
            "accountValue": dollars(value * _DISCOUNT),
            "leverageType": leverage,
            "liquidatedPositions": [{"coin": market.coin, "szi": decimal(sz, market.sz_places)}],
        }
        self._journal.ledger_update(tx_hash, [user], delta)
