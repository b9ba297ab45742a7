"""Finds the orders that others were modified into.

A modify writes an `open` for a new oid, often with the same cloid, and then the old order's
`canceled`. Nothing else links the two.
"""

from collections.abc import Container, Iterable

import orjson

from hlingest.book.families import is_listed_as
from hlingest.node.events import CANCELED, IMMEDIATE_TIFS, OPEN, PLACING, Order, Status


def successors(
    statuses: Iterable[Status], parents: Container[int], children: Container[int]
) -> dict[int, int]:
    """Returns the new oid of each of those orders that one block's statuses modify, by its old.

    An order has none if its successor is gone at once, as when the new price crosses the book.
    """
    found: dict[int, int] = {}
    opened: list[Order] = []  # that may yet turn out to be successors
    new_children: list[dict[str, object]] = []
    ended: set[int] = set()
    for status in statuses:
        order = status.order
        if status.name not in PLACING or (order.tif in IMMEDIATE_TIFS and not order.is_trigger):
            ended.add(order.oid)
        if status.name == OPEN and order.children != b"[]":
            # An order that lists its children is linked to them by that.
            new_children += [
                each for each in orjson.loads(order.children) if isinstance(each, dict)
            ]
        elif status.name == OPEN:
            if not (order.is_trigger and any(is_listed_as(order, each) for each in new_children)):
                opened.append(order)
        elif status.name == CANCELED:
            is_member = order.oid in parents or order.oid in children or order.oid in found.values()
            # Any other order's modify uses up its successor too.
            if successor := _successor_of(order, opened):
                opened.remove(successor)
                if is_member and successor.oid not in ended:
                    found[order.oid] = successor.oid
    return found


def _successor_of(old: Order, opened: list[Order]) -> Order | None:
    alike = [each for each in opened if each.oid > old.oid and _terms(each) == _terms(old)]
    same_cloid = [each for each in alike if old.cloid and each.cloid == old.cloid]
    return next(reversed(same_cloid or alike), None)


def _terms(order: Order) -> tuple[object, ...]:
    """Returns what a modify is taken to keep."""
    is_take_profit = order.order_type.startswith("Take Profit")
    kind = (order.is_trigger, is_take_profit, order.is_position_tpsl)
    return order.user.lower(), order.coin, order.is_bid, kind
