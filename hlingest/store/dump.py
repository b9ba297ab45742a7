"""Writes books and stops in the node's own snapshot form."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path

import orjson

from hlingest.book.families import with_children
from hlingest.book.quality import Quality
from hlingest.engine.state import FrozenMarket
from hlingest.errors import HlingestError
from hlingest.files import write_atomically
from hlingest.native import compiled
from hlingest.node.convert import order_as_written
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
    # Popped, which frees each copy as soon as it is written.
    each = (
        dump_market(coin, markets.pop(coin), only_coins, emptied_in_place) for coin in list(markets)
    )
    return join_markets(height, each)


def join_markets(height: int | None, markets: Iterable[Iterable[bytes]]) -> Iterator[bytes]:
    yield b"[%d,[" % (height or 0)
    separator = b""
    for pieces in map(iter, markets):
        if first := next(pieces, None):
            yield separator + first
            yield from pieces
            separator = b","
    yield b"]]"


def dump_market(
    coin: str, market: FrozenMarket, only_coins: Collection[str], emptied_in_place: bool = False
) -> Iterator[bytes]:
    """Nothing for a market that is empty and exact."""
    orders, is_exact = market.orders, market.quality is Quality.EXACT
    if is_exact and not (orders or market.stops):
        return
    yield b"[%b,{" % orjson.dumps(coin)
    if only_coins:
        yield b'"only_coins":%b,' % orjson.dumps(sorted(only_coins))
    if not is_exact:
        yield b'"quality":"%b",' % market.quality.label.encode()
    if market.stops_unknown:
        yield b'"stops_unknown":true,'

    def encode(some: Iterable[Order]) -> bytes:
        current = (with_children(order, market.children) for order in some)
        return orjson.dumps([(order.user, order_as_written(order)) for order in current])[1:-1]

    if len(orders) > market.shown and not emptied_in_place:
        # Ahead of the others, where a filled order stands when it is loaded again.
        yield b'"emptied_orders":[%b],' % encode(order for order in orders if not order.sz)
        orders = [order for order in orders if order.sz]
    bids = bisect_left(orders, True, key=lambda order: not order.is_bid)
    yield b'"book_orders":[['
    yield from _side(orders, 0, bids, encode)
    yield b"],["
    yield from _side(orders, bids, len(orders), encode)
    yield b']],"untriggered_orders":['
    yield from _side(market.stops, 0, len(market.stops), encode)
    yield b"]}]"


def _side(
    orders: Sequence[Order], first: int, end: int, encode: Callable[[Iterable[Order]], bytes]
) -> Iterator[bytes]:
    for start in range(first, end, _PIECE_ENTRIES):
        stop = min(start + _PIECE_ENTRIES, end)
        if compiled and isinstance(orders, compiled.Orders):
            entries = compiled.json_entries(orders, start, stop, lambda order: encode([order]))
        else:
            entries = encode(orders[start:stop])
        yield b"," * (start > first) + entries


def write_dump(
    path: Path, height: int | None, markets: dict[str, FrozenMarket], coins: Collection[str]
) -> None:
    """Writes the books to a file as a snapshot, whole or not at all."""
    try:
        with write_atomically(path) as file:
            file.writelines(dump(height, markets, only_coins=coins))
    except OSError as error:
        raise HlingestError(f"cannot write {path}: {error.strerror}") from error
