"""Our state in the shapes of Hyperliquid's public API."""

from decimal import Decimal
from typing import Annotated, Any

from pydantic import BaseModel, Field

from hlingest.book.depth import TOP, DepthShape
from hlingest.book.table import Level
from hlingest.engine.fills import Trade
from hlingest.errors import HlingestError
from hlingest.node.convert import side_letter
from hlingest.node.events import Order, Status
from hlingest.node.numbers import spell
from hlingest.node.times import NS_PER_MS
from hlingest.serve.view import View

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


def time_ms(view: View) -> int:
    # A snapshot has no time of its own, so until a block comes its newest order's stands in.
    return (view.state.time_ns or view.state.resume_ns) // NS_PER_MS


def l2_book(view: View, coin: str, shape: DepthShape) -> Json:
    require_sound(view, coin)
    levels = [[_level(each) for each in side] for side in shape.sides(view.state.table, coin)]
    return {"coin": coin, "time": time_ms(view), "levels": levels}


def bbo(view: View, coin: str) -> Json:
    require_sound(view, coin)
    tops = [_level(side[0]) if side else None for side in TOP.sides(view.state.table, coin)]
    return {"coin": coin, "time": time_ms(view), "bbo": tops}


def all_mids(view: View, dex: str) -> dict[str, str]:
    require_sound(view, None)
    table, mids = view.state.table, {}
    for coin in table.coins():
        if (not dex or coin.startswith(f"{dex}:")) and not view.why_withheld(coin):
            bids, asks = TOP.sides(table, coin)
            if bids and asks:
                half, is_odd = divmod(bids[0][0] + asks[0][0], 2)
                mids[coin] = f"{Decimal(10 * half + 5).scaleb(-9):f}" if is_odd else spell(half)
    return mids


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


def _level(level: Level) -> Json:
    return {"px": spell(level[0]), "sz": spell(level[1]), "n": level[2]}
