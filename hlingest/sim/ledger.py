"""Tracks the simulated users' positions, and writes the fills that change them."""

from collections import defaultdict
from random import Random
from typing import NamedTuple

from hlingest.sim.formatting import ZERO_HASH, decimal, dollars
from hlingest.sim.journal import Journal
from hlingest.sim.markets import Market
from hlingest.sim.orders import BID, BUILDER, BUILDER_FEE, DIRECTION, SimOrder

_TAKER_FEE = 0.00045
_MAKER_FEE = -0.00003


class SimPosition(NamedTuple):
    """A user's position in one market: its signed size and its average entry price."""

    sz: int  # negative when short; a balance in markets without positions
    entry_px: float


class Cause(NamedTuple):
    """The origin of a trade, as its fills report it: a transaction, a TWAP or a liquidation."""

    tx_hash: str = ZERO_HASH
    twap_id: int | None = None
    liquidation_mark_px: int | None = None


class Ledger:
    """The positions of all simulated users, by coin and user."""

    def __init__(self, journal: Journal, rng: Random) -> None:
        self._journal = journal
        self._rng = rng
        self._positions: dict[str, dict[str, SimPosition]] = defaultdict(dict)

    def open_accounts(self, market: Market, users: list[str]) -> None:
        """Gives each user a random opening position or balance in a market."""
        for user in users:
            if market.has_positions:
                sz = round(self._rng.uniform(-3, 3) * market.usual_sz)
            else:  # enough never to run out
                sz = round(self._rng.uniform(1e5, 2e5) * market.usual_sz)
            self._positions[market.coin][user] = SimPosition(sz, market.opening_px)

    def position(self, market: Market, user: str) -> SimPosition:
        return self._positions[market.coin].get(user, SimPosition(0, 0.0))

    def open_positions(self, market: Market) -> dict[str, SimPosition]:
        """Returns a copy of a market's positions that are not zero, by user."""
        return {user: held for user, held in self._positions[market.coin].items() if held.sz}

    def settle(self, market: Market, user: str, change: int, px: int) -> tuple[int, float]:
        """Applies a fill to a user's position, and returns its old size and the realized profit.

        `change` is the fill's size in lots, negative for a sale. The profit is in dollars.
        """
        before = self.position(market, user)
        self._positions[market.coin][user], closed_sz = _after_fill(before, change, px)
        return before.sz, market.value(px - before.entry_px, closed_sz)

    def trade(self, taker: SimOrder, maker: SimOrder, sz: int, cause: Cause) -> None:
        """Applies a trade at the maker's price to both users' positions, and writes its two fills.

        The buyer's fill comes first.
        """
        tid = self._rng.getrandbits(50) + 1
        for order in (taker, maker) if taker.side == BID else (maker, taker):
            self._leg(order, taker, maker.px, sz, tid, cause)

    def convert_dust(self, market: Market, user: str, px: int, oid: int) -> None:
        """Writes the fill that sells off a spot balance below one lot, with no counterparty."""
        dust = decimal(self._rng.randrange(1, 10 ** (10 - market.sz_places)), 10)
        self._journal.fill(
            user,
            f'"coin":"{market.coin}","px":"{decimal(px, market.px_places)}","sz":"{dust}",'
            f'"side":"A","time":{self._journal.time_ms},"startPosition":"{dust}",'
            f'"dir":"Spot Dust Conversion","closedPnl":"0.0","hash":"{ZERO_HASH}","oid":{oid},'
            '"crossed":true,"fee":"0.0","tid":0,"feeToken":"USDC","twapId":null',
        )

    def _leg(
        self, order: SimOrder, taker: SimOrder, px: int, sz: int, tid: int, cause: Cause
    ) -> None:
        """Applies one side of a trade to the position of `order`'s user, and writes that fill."""
        market, crossed = order.market, order is taker
        change = DIRECTION[order.side] * sz
        start_sz, closed_pnl = self.settle(market, order.user, change, px)
        value = market.value(px, sz)
        fields = [
            f'"coin":"{market.coin}","px":"{decimal(px, market.px_places)}"',
            f'"sz":"{decimal(sz, market.sz_places)}","side":"{order.side}"',
            f'"time":{self._journal.time_ms}',
            f'"startPosition":"{decimal(start_sz, market.sz_places)}"',
            f'"dir":"{_describe(market, start_sz, change)}"',
            f'"closedPnl":"{dollars(closed_pnl)}"',
            f'"hash":"{cause.tx_hash}","oid":{order.oid},"crossed":{str(crossed).lower()}',
            f'"fee":"{dollars(value * (_TAKER_FEE if crossed else _MAKER_FEE))}"',
        ]
        if order.terms.via_builder:
            fields.append(f'"builderFee":"{dollars(value * BUILDER_FEE / 100_000)}"')
        fields.append(f'"tid":{tid}')
        if order.cloid_json != "null":
            fields.append(f'"cloid":{order.cloid_json}')
        if cause.liquidation_mark_px is not None:
            mark_px = decimal(cause.liquidation_mark_px, market.px_places)
            fields.append(
                f'"liquidation":{{"liquidatedUser":"{taker.user}","markPx":"{mark_px}",'
                '"method":"market"}'
            )
        fields.append('"feeToken":"USDC"')
        if order.terms.via_builder:
            fields.append(f'"builder":"{BUILDER}"')
        fields.append(f'"twapId":{cause.twap_id if crossed and cause.twap_id else "null"}')
        self._journal.fill(order.user, ",".join(fields))


def _after_fill(before: SimPosition, change: int, px: int) -> tuple[SimPosition, int]:
    """Returns the position after a fill, and how much of the old position the fill closed.

    `change` is the fill's size, negative for a sale. The closed size is negative for a short.
    """
    sz = before.sz + change
    if before.sz * change >= 0:
        return SimPosition(sz, (before.sz * before.entry_px + change * px) / sz), 0
    if before.sz * sz >= 0:
        return SimPosition(sz, before.entry_px), -change
    return SimPosition(sz, px), before.sz


def _describe(market: Market, start: int, change: int) -> str:
    """Returns a fill's `dir` field, such as "Open Long" or "Sell"."""
    buying = change > 0
    if not market.has_positions:
        return "Buy" if buying else "Sell"
    if start * change >= 0:
        return "Open Long" if buying else "Open Short"
    if abs(change) <= abs(start):
        return "Close Short" if buying else "Close Long"
    return "Short > Long" if buying else "Long > Short"
