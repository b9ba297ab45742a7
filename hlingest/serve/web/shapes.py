"""Our state in the shapes of Hyperliquid's public API."""

from decimal import Decimal
from typing import Annotated, Any

import orjson
from pydantic import BaseModel, Field

from hlingest.book.depth import TOP, DepthShape
from hlingest.book.table import Level
from hlingest.engine.fills import Trade
from hlingest.errors import HlingestError
from hlingest.node.convert import side_letter
from hlingest.node.events import Order, Status
from hlingest.node.numbers import spell
from hlingest.node.times import NS_PER_MS
from hlingest.serve.view import Moment, View
from hlingest.serve.web import spelling

Json = dict[str, Any]


class WithheldError(HlingestError):
    """These shapes have no room for quality, so what may be wrong is not given."""


class BookOptions(BaseModel):
    coin: str
    n_sig_figs: int | None = Field(None, alias="nSigFigs")
    mantissa: int | None = None
    n_levels: Annotated[int, Field(ge=1, le=100)] | None = Field(None, alias="nLevels")

    def shape(self) -> DepthShape:
        return DepthShape(self.n_levels or 20, self.n_sig_figs or 0, self.mantissa or 1)


def require_sound(view: View, coin: str | None) -> None:
    if cause := view.why_withheld(coin):
        raise WithheldError(cause)


def time_ms(view: View, moment: Moment | None = None) -> int:
    # A snapshot has no time of its own, so until a block comes its newest order's stands in.
    return ((moment or view.state).time_ns or view.state.resume_ns) // NS_PER_MS


def l2_levels(coin: str, moment: Moment, shape: DepthShape) -> bytes:
    bids, asks = shape.sides(moment.levels, coin)
    return b'"levels":[[%b],[%b]]' % (spelling.levels(bids), spelling.levels(asks))


def bbo_levels(coin: str, moment: Moment) -> bytes:
    bid, ask = TOP.sides(moment.levels, coin)
    return b'"bbo":[%b,%b]' % (spelling.levels(bid) or b"null", spelling.levels(ask) or b"null")


def book(view: View, coin: str, moment: Moment, levels: bytes) -> bytes:
    mark = b',"provisional":true' if moment.is_provisional else b""
    return b'{"coin":%b,"time":%d,%b%b}' % (orjson.dumps(coin), time_ms(view, moment), levels, mark)


def all_mids(view: View, dex: str) -> dict[str, str]:
    require_sound(view, None)
    table, mids, prefix = view.state.table, view.mids, dex and f"{dex}:"
    coins = [coin for coin in table.coins() if coin.startswith(prefix)] if dex else table.coins()
    for coin in set(coins).difference(mids):
        mids[coin] = None if view.why_withheld(coin) else _mid(*TOP.sides(table, coin))
    return {coin: mid for coin in coins if (mid := mids[coin])}


def _mid(bids: list[Level], asks: list[Level]) -> str | None:
    if not (bids and asks):
        return None
    half, is_odd = divmod(bids[0][0] + asks[0][0], 2)
    return f"{Decimal(10 * half + 5).scaleb(-9):f}" if is_odd else spell(half)


def basic_order(order: Order) -> Json:
    return {
        "coin": order.coin,
        "side": side_letter(order.is_bid),
        "limitPx": spell(order.px),
        "sz": spell(order.sz),
        "oid": order.oid,
        "timestamp": order.timestamp,
        "origSz": spell(order.orig_sz),
        "cloid": order.cloid,
    }


def order_update(status: Status) -> Json:
    time_ms = status.time_ns // NS_PER_MS
    return {"order": basic_order(status.order), "status": status.name, "statusTimestamp": time_ms}


def trade(legs: Trade) -> Json:
    names = ("coin", "side", "px", "sz", "hash", "time", "tid")
    users = [user for user, _ in legs.buyer_and_seller()]
    return {name: legs.taker[1].get(name) for name in names} | {"users": users}
