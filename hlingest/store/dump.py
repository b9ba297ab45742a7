"""Writes books and stops in the node's own snapshot format."""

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

_CHUNK_ENTRIES = 100


def dump(
    height: int | None,
    markets: dict[str, FrozenMarket],
    *,
    only_coins: Collection[str] = (),
    emptied_in_place: bool = False,
) -> Iterator[bytes]:
    """Encodes markets as a snapshot, in small chunks so that the caller can work in between.

    This empties `markets`. Where needed, a market gets fields that the node does not write (see
    docs/books.md), such as `only_coins`, the coin filter that the books were built with. Orders of
    size zero get a list of their own, unless `emptied_in_place` keeps them in their queues.
    """
    # Popping a market frees its copy as soon as it is written.
    encoded = (
        dump_market(coin, markets.pop(coin), only_coins, emptied_in_place) for coin in list(markets)
    )
    return join_markets(height, encoded)


def join_markets(height: int | None, markets: Iterable[Iterable[bytes]]) -> Iterator[bytes]:
    """Yields a whole snapshot's JSON in chunks, given its height and each market's JSON chunks.

    A market with no chunks is left out. A height of None is written as 0.
    """
    yield b"[%d,[" % (height or 0)
    separator = b""
    for chunks in map(iter, markets):
        if first := next(chunks, None):
            yield separator + first
            yield from chunks
            separator = b","
    yield b"]]"


def dump_market(
    coin: str, market: FrozenMarket, only_coins: Collection[str], emptied_in_place: bool = False
) -> Iterator[bytes]:
    """Yields one market's JSON for a snapshot, or nothing if the market is empty and exact.

    `only_coins` is the coin filter that the books were built with, and is recorded if not empty.
    Orders of size zero get a list of their own, unless `emptied_in_place` keeps them in their
    queues.
    """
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
        # These come first, so that once loaded again a filled order is at the head of its queue.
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
    """Yields `orders[first:end]` as JSON entries separated by commas, a chunk at a time."""
    for start in range(first, end, _CHUNK_ENTRIES):
        stop = min(start + _CHUNK_ENTRIES, end)
        if compiled and isinstance(orders, compiled.Orders):
            entries = compiled.json_entries(orders, start, stop, lambda order: encode([order]))
        else:
            entries = encode(orders[start:stop])
        separator = b"," if start > first else b""
        yield separator + entries


def write_dump(
    path: Path, height: int | None, markets: dict[str, FrozenMarket], coins: Collection[str]
) -> None:
    """Writes the books to a file as a snapshot, atomically. This empties `markets`.

    `coins` is the coin filter that the books were built with, and is recorded if it is not empty.
    """
    try:
        with write_atomically(path) as file:
            file.writelines(dump(height, markets, only_coins=coins))
    except OSError as error:
        raise HlingestError(f"cannot write {path}: {error.strerror}") from error
