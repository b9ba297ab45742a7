"""Writes books and stops in the node's own snapshot form."""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

import orjson

from hlingest.book.quality import Quality
from hlingest.ingest.state import FrozenMarket
from hlingest.node.convert import order_json
from hlingest.node.events import Order

_PIECE_ENTRIES = 100


def dump(
    height: int | None,
    markets: dict[str, FrozenMarket],
    *,
    only_coins: Collection[str] = (),
    emptied_in_place: bool = False,
) -> Iterator[bytes]:
    """Yields small pieces, so that the caller can do other work in between.

    Where they are needed, markets have more fields than the node's: see docs/books.md.
    """
    yield b"[%d,[" % (height or 0)
    separator = b""
    for coin in list(markets):
        market = markets.pop(coin)  # frees each copy as soon as it is written
        if not (market.orders or market.stop_count or market.quality is not Quality.EXACT):
            continue
        yield b"%b[%b,{" % (separator, orjson.dumps(coin))
        if only_coins and not separator:
            yield b'"only_coins":%b,' % orjson.dumps(sorted(only_coins))
        yield from _market(market, emptied_in_place)
        yield b"}]"
        separator = b","
    yield b"]]"


def _market(market: FrozenMarket, emptied_in_place: bool) -> Iterator[bytes]:
    if market.quality is not Quality.EXACT:
        yield b'"quality":"%b",' % market.quality.label.encode()
    orders = market.orders
    if len(orders) > market.shown and not emptied_in_place:
        # Ahead of the others, where a filled order stands when it is loaded again.
        yield b'"emptied_orders":'
        yield from _entries(order for order in orders if not order.sz)
        yield b","
        orders = [order for order in orders if order.sz]
    bids = bisect_left(orders, True, key=lambda order: not order.is_bid)
    in_order = iter(orders)
    yield b'"book_orders":['
    yield from _entries(islice(in_order, bids))
    yield b","
    yield from _entries(in_order)
    yield b'],"untriggered_orders":'
    yield from _entries(market.stops)


def _entries(orders: Iterable[Order]) -> Iterator[bytes]:
    entries = ((order.user, order_json(order)) for order in orders)
    separator = b""
    yield b"["
    while piece := list(islice(entries, _PIECE_ENTRIES)):
        yield separator + orjson.dumps(piece)[1:-1]
        separator = b","
    yield b"]"
