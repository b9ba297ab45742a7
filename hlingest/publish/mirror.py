"""The publisher's copy of the daemon's books, from which it makes snapshots and best prices.

The daemon cannot supply them, since the NATS stream needs them at heights that the daemon has
already passed.
"""

from hlingest.backend import Backend
from hlingest.backend.companions import is_compiled
from hlingest.book.table import Top
from hlingest.errors import InputError
from hlingest.native import compiled
from hlingest.node.events import Order
from hlingest.node.numbers import scaled
from hlingest.serve.rpc.wire import encode_changes
from hlingest.v1 import orderbook_pb2 as pb


class Mirror:
    """An order table that holds the publisher's copy of all the daemon's exact books."""

    def __init__(self, backend: Backend) -> None:
        self._table = backend.table()
        self._is_compiled = is_compiled(self._table)

    def clear(self, coin: str) -> None:
        if not self._table.count(coin):
            return
        for order in self._table.freeze(coin):
            self._table.remove(coin, order.oid)

    def apply(self, coin: str, changes: bytes) -> bool:
        """Applies encoded order changes to a book, and returns whether its top may have changed.

        The top is the best bid and ask. Raises `InputError` if the changes do not fit the book.
        """
        if self._is_compiled:
            return compiled.apply_changes(self._table, coin, changes, self._apply_encoded)
        for change in pb.BookUpdate.FromString(changes).changes:
            self._apply_change(coin, change)
        return True

    def top(self, coin: str) -> Top:
        """Returns the price, size and order count of a coin's best bid and best ask."""
        return self._table.tops([coin])[0]

    def encode_orders(self, coin: str, part_size: int) -> list[bytes]:
        """Encodes a book's orders as changes that place them, in batches of `part_size`.

        An empty book gives one empty batch.
        """
        orders = self._table.freeze(coin)
        starts = range(0, len(orders) or 1, part_size)
        return [encode_changes(orders, range(start, start + part_size), {}) for start in starts]

    def _apply_encoded(self, coin: str, change: bytes) -> None:
        self._apply_change(coin, pb.OrderChange.FromString(change))

    def _apply_change(self, coin: str, change: pb.OrderChange) -> None:
        table, order = self._table, change.order
        if change.kind == pb.OrderChange.KIND_PLACE:
            before_oid = change.before_oid if change.HasField("before_oid") else None
            fits = not table.add(_order_of(coin, order), before_oid)
        elif change.kind == pb.OrderChange.KIND_RESIZE:
            fits = table.resize(coin, order.oid, scaled(order.sz))
        else:
            fits = table.remove(coin, order.oid)
        if not fits:
            raise InputError(f"the daemon's change to order {order.oid} does not fit its book")


def _order_of(coin: str, order: pb.Order) -> Order:
    return Order(
        coin=coin,
        oid=order.oid,
        user=order.user,
        is_bid=order.side == pb.SIDE_BID,
        px=scaled(order.px),
        sz=scaled(order.sz),
        orig_sz=scaled(order.orig_sz),
        timestamp=order.timestamp_ms,
        cloid=order.cloid or None,
        tif=order.tif or None,
        order_type=order.order_type,
        reduce_only=order.reduce_only,
    )
