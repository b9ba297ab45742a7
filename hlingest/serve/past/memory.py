"""All that is remembered of the fills, for requests that look back."""

from collections import deque
from collections.abc import Collection, Sequence
from typing import NamedTuple

import orjson

from hlingest.config import DeliverySettings
from hlingest.engine.fills import Fills, Trade
from hlingest.node.twaps import TwapStatus
from hlingest.serve.past.candles import Candles
from hlingest.serve.past.recent_fills import RecentFills
from hlingest.serve.past.twaps import Twaps

TRADES_A_COIN = 10
_RECENT_TRADES = 5000


class RecentTrade(NamedTuple):
    coin: str
    time_ms: int
    px: str
    sz: str
    is_buy: bool


class News(NamedTuple):
    traded: Collection[str] | None = ()  # coins; None if any candle may have changed
    twap_users: Collection[str] = ()
    twap_statuses: Sequence[TwapStatus] = ()


class Past:
    def __init__(self, settings: DeliverySettings, max_markets: int) -> None:
        self.fills = RecentFills(settings.history_bytes)
        self.trades: deque[RecentTrade] = deque(maxlen=_RECENT_TRADES)
        self.candles = Candles(settings.candle_bytes)
        self.twaps = Twaps()
        self._max_markets = max_markets
        self._last_trades: dict[str, deque[bytes]] = {}

    def add(self, block: Fills) -> News:
        self.fills.add(block)
        self.candles.add(block)
        if block.gaps:
            self._last_trades.clear()
        for trade in block.trades.values():
            leg = trade.taker[1]
            coin = leg["coin"]
            self.trades.append(
                RecentTrade(coin, leg["time"], leg["px"], leg["sz"], leg["side"] == "B")
            )
            if coin not in self._last_trades and len(self._last_trades) < self._max_markets:
                self._last_trades[coin] = deque(maxlen=TRADES_A_COIN)
            if coin in self._last_trades:
                self._last_trades[coin].append(bytes(memoryview(orjson.dumps(public_trade(trade)))))
        return News({trade.coin for trade in block.trades.values()}, self.twaps.add_fills(block))

    def last_trades(self, coin: str) -> list[object]:
        """Newest first."""
        return [orjson.Fragment(each) for each in reversed(self._last_trades.get(coin, ()))]


def public_trade(legs: Trade) -> dict[str, object]:
    names = ("coin", "side", "px", "sz", "hash", "time", "tid")
    users = [user for user, _ in legs.buyer_and_seller()]
    return {name: legs.taker[1].get(name) for name in names} | {"users": users}
