"""Converts books, orders, fills and TWAPs to the JSON formats of Hyperliquid's public API."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Annotated, Any

import orjson
from pydantic import BaseModel, Field

from hlingest.book.depth import TOP, DepthShape
from hlingest.errors import HlingestError
from hlingest.node.convert import side_letter
from hlingest.node.events import Order, Status
from hlingest.node.funding import Payment
from hlingest.node.markets import dex_of
from hlingest.node.numbers import format_decimal, format_number
from hlingest.node.schema import ValidFill
from hlingest.node.times import NS_PER_MS, NS_PER_S, parse_time
from hlingest.node.twaps import TwapStatus
from hlingest.serve.api import node_json
from hlingest.serve.served_books import ServedBooks, ShownBook

Json = dict[str, Any]

ALL_DEXS = (None, "ALL_DEXS")


class WithheldError(HlingestError):
    """Raised in place of an answer that may be wrong or out of date.

    The public API's formats have no field for quality, so such data is not given at all.
    """


class BookOptions(BaseModel):
    """The fields of an `l2Book` request or subscription: the coin, depth and price rounding."""

    coin: str
    n_sig_figs: int | None = Field(None, alias="nSigFigs")
    mantissa: int | None = None
    n_levels: Annotated[int, Field(ge=1, le=100)] | None = Field(None, alias="nLevels")
    fast: bool | None = None

    def shape(self) -> DepthShape:
        return DepthShape(
            self.n_levels or (5 if self.fast else 20), self.n_sig_figs or 0, self.mantissa or 1
        )


def require_sound(books: ServedBooks, coin: str | None) -> None:
    """Raises `WithheldError` if a coin's book cannot be trusted.

    If `coin` is None, only the faults that affect every book are checked.
    """
    if cause := books.why_withheld(coin):
        raise WithheldError(cause)


def time_ms(books: ServedBooks, shown_book: ShownBook | None = None) -> int:
    """Returns the last served block's time in ms, or the block time of `shown_book` if given."""
    # A snapshot has no time of its own, so until a block comes its newest order's stands in.
    return ((shown_book or books.state).time_ns or books.state.resume_ns) // NS_PER_MS


def l2_levels(coin: str, shown_book: ShownBook, shape: DepthShape) -> bytes:
    """Encodes the `levels` field of an `l2Book` message, and `spread` if prices are rounded."""
    bids, asks = shape.sides(shown_book.levels, coin)
    levels = b'"levels":[[%b],[%b]]' % (node_json.levels(bids), node_json.levels(asks))
    if shape.n_sig_figs and bids and asks:  # merged levels no longer show the spread
        [(bid, _, _)], [(ask, _, _)] = TOP.sides(shown_book.levels, coin)
        sign = b"-" if ask < bid else b""
        levels += b',"spread":"%b%b"' % (sign, format_number(abs(ask - bid)).encode())
    return levels


def bbo_levels(coin: str, shown_book: ShownBook) -> bytes:
    """Encodes the `bbo` field of a message: the best bid and ask, with null for an empty side."""
    bid, ask = TOP.sides(shown_book.levels, coin)
    return b'"bbo":[%b,%b]' % (node_json.levels(bid) or b"null", node_json.levels(ask) or b"null")


def book(books: ServedBooks, coin: str, shown_book: ShownBook, levels: bytes) -> bytes:
    """Returns the JSON `data` object of an `l2Book` or `bbo` message: coin, time and levels.

    `levels` is already encoded. A book with early changes also gets `"provisional": true`.
    """
    provisional = b',"provisional":true' if shown_book.is_provisional else b""
    return b'{"coin":%b,"time":%d,%b%b}' % (
        orjson.dumps(coin),
        time_ms(books, shown_book),
        levels,
        provisional,
    )


def is_in(coin: str, dex: str | None) -> bool:
    """Returns whether a coin belongs to a dex. A `dex` of None or "ALL_DEXS" matches every coin."""
    return dex in ALL_DEXS or dex_of(coin) == dex


def all_mids(books: ServedBooks, dex: str | None) -> dict[str, str]:
    require_sound(books, None)
    coins = [each for each in books.state.table.coins() if dex is None or is_in(each, dex)]
    return {coin: mid for coin in coins if (mid := books.mid(coin))}


def basic_order(order: Order) -> Json:
    """Returns an order in the short format of `openOrders` and `orderUpdates`."""
    fields: Json = {
        "coin": order.coin,
        "side": side_letter(order.is_bid),
        "limitPx": format_number(order.px),
        "sz": format_number(order.sz),
        "oid": order.oid,
        "timestamp": order.timestamp,
        "origSz": format_number(order.orig_sz),
    }
    if order.cloid:
        fields["cloid"] = order.cloid
    if order.reduce_only:
        fields["reduceOnly"] = True
    return fields


def order_update(status: Status) -> Json:
    time_ms = status.time_ns // NS_PER_MS
    return {"order": basic_order(status.order), "status": status.name, "statusTimestamp": time_ms}


def by_time(fills: Iterable[ValidFill]) -> list[Json]:
    """Merges each order's fills within one block into a single fill at their average price."""
    groups: dict[tuple[int, int, str], list[Json]] = {}
    for fill in fills:
        groups.setdefault((fill["time"], fill["oid"], fill["coin"]), []).append(dict(fill))
    return [_summed(group) if len(group) > 1 else group[0] for group in groups.values()]


def _summed(fills: list[Json]) -> Json:
    """Merges fills into one, adding up sizes, fees and PnL, and averaging the price by size."""
    names = ("sz", "fee", "closedPnl", "builderFee", "deployerFee")
    sums = {
        name: sum(Decimal(each.get(name) or 0) for each in fills) or Decimal(0) for name in names
    }
    if sums["sz"]:
        notional = sum(Decimal(each["px"]) * Decimal(each["sz"]) for each in fills)
        sums["px"] = round(notional / sums["sz"], 10)
    given = {name for each in fills for name, value in each.items() if value is not None}
    return fills[0] | {name: format_decimal(sums[name]) for name in given.intersection(sums)}


def twap_slice(fill: Mapping[str, Any]) -> Json:
    """Returns a TWAP slice's fill as the public API lists it, with `twapId` beside the fill."""
    return {"fill": {**fill, "twapId": None}, "twapId": fill["twapId"]}


def twap_record(status: TwapStatus) -> Json:
    """Converts a TWAP status from the node's files to an entry of the public `twapHistory`."""
    name, state = status["status"], status["state"]
    if "time" in status:
        time_s = parse_time(status["time"]) // NS_PER_S
    else:
        time_s = state["timestamp"] // 1000
    outcome = (
        {"status": name}
        if isinstance(name, str)
        else {"status": "error", "description": name["error"]}
    )
    return {"time": time_s, "state": state, "status": outcome, "twapId": status["twap_id"]}


def funding(time_ms: int, payment: Payment) -> Json:
    """Returns a funding payment as the WebSocket lists it."""
    return {
        "time": time_ms,
        "coin": payment.coin,
        "usdc": payment.amount,
        "szi": payment.szi,
        "fundingRate": payment.rate,
        "nSamples": None,  # only the public API's daily sums have a number
    }
