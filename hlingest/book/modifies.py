"""Finds the new order that replaces a modified one, for orders with stops and for those stops.

A modify writes an `open` for a new oid, and then the old order's `canceled`. The two are matched by
cloid if possible. Otherwise the match is a guess from the user, coin, side, kind and size.
"""

from collections import defaultdict
from collections.abc import Container, Iterable
from itertools import islice

import orjson

from hlingest.book.families import is_listed_as
from hlingest.node.events import CANCELED, IMMEDIATE_TIFS, OPEN, PLACING, Order, Status

# Without this limit, a market maker's thousand orders in one block would take a second.
_MAX_CANDIDATES = 50


def successors(
    statuses: Iterable[Status], parents: Container[int], children: Container[int]
) -> dict[int, int]:
    """Returns a map from old oid to new oid for some of the orders that a block's statuses modify.

    It covers orders with attached stops, whose oids are in `parents`, and those stops, whose oids
    are in `children`. An order is left out if its replacement ends at once, as when the new price
    crosses the book.
    """
    found: dict[int, int] = {}
    # The orders that may yet turn out to be successors, by their terms and their oids.
    opened: defaultdict[tuple[object, ...], dict[int, Order]] = defaultdict(dict)
    by_cloid: dict[tuple[object, ...], Order] = {}
    new_children: list[dict[str, object]] = []
    ended: set[int] = set()
    for status in statuses:
        order = status.order
        if status.name not in PLACING or (order.tif in IMMEDIATE_TIFS and not order.is_trigger):
            ended.add(order.oid)
        if status.name == OPEN:
            if order.cloid:
                by_cloid[_terms(order), order.cloid] = order
            if _lists_children(order):
                listed = orjson.loads(order.children)
                new_children += [each for each in listed if isinstance(each, dict)]
            elif not (order.is_trigger and any(is_listed_as(order, each) for each in new_children)):
                opened[_terms(order)][order.oid] = order
        elif status.name == CANCELED:
            terms = _terms(order)
            alike, successor = opened[terms], by_cloid.pop((terms, order.cloid), None)
            if successor is None or successor.oid <= order.oid:
                successor = _guess_successor(order, alike, is_child=order.oid in children)
            # The modify of an order outside any family uses up its successor too. A successor that
            # lists children, or is listed as a child, is linked by that list instead.
            if successor and alike.pop(successor.oid, None) and successor.oid not in ended:
                is_member = order.oid in parents or order.oid in children
                if is_member or order.oid in found.values():
                    found[order.oid] = successor.oid
    return found


def _lists_children(order: Order) -> bool:
    return order.children != b"[]"


def _guess_successor(old: Order, alike: dict[int, Order], *, is_child: bool) -> Order | None:
    """Returns the newer order that most likely replaced the modified order `old`, or None.

    It is used when no cloid links the two. `alike` holds the new orders of the same user, coin,
    side and kind, of which the latest with the same size is preferred. If `old` is an attached stop
    (`is_child`) with a cloid, an order with another cloid is taken to be unrelated. If `old` has
    stops attached, any cloid will do, since they would have been cancelled with it unless it was
    modified.
    """
    candidates = [
        each
        for each in islice(reversed(alike.values()), _MAX_CANDIDATES)
        if each.oid > old.oid and not (is_child and old.cloid and each.cloid)
    ]
    same_size = [each for each in candidates if each.orig_sz in (old.sz, old.orig_sz)]
    return next(iter(same_size or candidates), None)


def _terms(order: Order) -> tuple[object, ...]:
    """Returns the fields that an order and its modified successor are assumed to share."""
    is_take_profit = order.order_type.startswith("Take Profit")
    kind = (order.is_trigger, is_take_profit, order.is_position_tpsl)
    return order.user.lower(), order.coin, order.is_bid, kind
