"""Encodes simulated books in the node's snapshot format, in chunks small enough to stream."""

from collections.abc import Iterable, Iterator

from hlingest.sim.book import SimBook
from hlingest.sim.orders import ASK, BID, SimOrder


def snapshot_chunks(books: list[SimBook], height: int | None) -> Iterator[str]:
    """Yields the JSON text of a snapshot of these books, with the height if one is given."""
    yield "[" if height is None else f"[{height},["
    for index, book in enumerate(books):
        yield f'{"," if index else ""}["{book.market.coin}",{{"book_orders":[['
        yield from _entries(book.sides[BID])
        yield "],["
        yield from _entries(book.sides[ASK])
        yield ']],"untriggered_orders":['
        yield from _entries(sorted(book.stops.orders, key=lambda stop: stop.oid))
        yield "]}]"
    yield "]" if height is None else "]]"


def _entries(orders: Iterable[SimOrder]) -> Iterator[str]:
    separator = ""
    for order in orders:
        yield f'{separator}["{order.user}",{order.json()}]'
        separator = ","
