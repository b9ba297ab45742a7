"""Compares our books and stops with those in a snapshot of the node's."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from hlingest.book.quality import Quality
from hlingest.engine.state import FrozenMarket
from hlingest.node.convert import side_letter
from hlingest.node.events import Order
from hlingest.node.numbers import format_number

_NO_MARKET = FrozenMarket(Quality.EXACT, (), 0, ())
_STEP_ORDERS = 1000

# is_bid, px, sz, trigger_px
_Terms = tuple[bool, int, int, int]


def compare(
    ours: dict[str, FrozenMarket], theirs: dict[str, FrozenMarket], *, stops: bool
) -> Iterator[tuple[str, list[str]]]:
    """Compares our books with the node's, and yields pairs of a coin and differences found in it.

    With `stops`, the stops are compared too. The work is done in short steps, most of which yield
    the coin with no differences, so that the caller can do other work in between. Markets are
    removed from `ours` and `theirs` as they are compared.
    """
    for coin in sorted({*ours, *theirs}):
        mine, node = ours.pop(coin, _NO_MARKET), theirs.pop(coin, _NO_MARKET)
        my_orders, node_orders = ((o for o in each.orders if o.sz) for each in (mine, node))
        steps = _compare(f"{coin} order", my_orders, node_orders, in_order=True)
        if stops:
            steps = chain(steps, _compare(f"{coin} stop", mine.stops, node.stops, in_order=False))
        for differences in steps:
            yield coin, differences


def _compare(
    what: str, ours: Iterable[Order], theirs: Iterable[Order], *, in_order: bool
) -> Iterator[list[str]]:
    """Yields the differences between two lists of orders, as one list of messages, if they differ.

    First it yields an empty list for each batch of orders read, so that the caller can pause. Each
    message starts with `what`. With `in_order`, another queue order counts as a difference too.
    """
    mine: dict[int, _Terms] = {}
    node: dict[int, _Terms] = {}
    for terms, orders in ((mine, iter(ours)), (node, iter(theirs))):
        while step := list(islice(orders, _STEP_ORDERS)):
            terms.update({order.oid: _terms(order) for order in step})
            yield []
    if mine != node:
        yield [
            f"{what} {oid}: {_format(mine.get(oid))} here, {_format(node.get(oid))} in the snapshot"
            for oid in mine | node
            if mine.get(oid) != node.get(oid)
        ]
    elif in_order and list(mine) != list(node):
        oid, other = next(pair for pair in zip(mine, node, strict=True) if pair[0] != pair[1])
        yield [f"{what} {oid} stands where the snapshot has {other} in the queue"]


def _terms(order: Order) -> _Terms:
    """Returns the fields of an order that are compared: side, price, size and trigger price."""
    if order.is_trailing:  # its prices move without any event that shows it
        return order.is_bid, 0, order.sz, 0
    return order.is_bid, order.px, order.sz, order.trigger_px


def _format(terms: _Terms | None) -> str:
    if terms is None:
        return "absent"
    is_bid, px, sz, trigger_px = terms
    trigger = f" (trigger {format_number(trigger_px)})" if trigger_px else ""
    return f"{side_letter(is_bid)} {format_number(sz)} at {format_number(px)}{trigger}"
