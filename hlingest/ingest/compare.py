"""Compares our books and stops with the node's."""

from collections.abc import Iterable, Iterator
from itertools import islice

from hlingest.book.quality import Quality
from hlingest.ingest.state import FrozenMarket
from hlingest.node.convert import side_letter
from hlingest.node.events import Order
from hlingest.node.numbers import spell

_NO_MARKET = FrozenMarket(Quality.EXACT, (), 0, iter(()), 0)
_STEP_ORDERS = 1000

# is_bid, px, sz, trigger_px
_Terms = tuple[bool, int, int, int]


def compare(
    ours: dict[str, FrozenMarket], theirs: dict[str, FrozenMarket], *, stops: bool
) -> Iterator[list[str]]:
    """Yields differences in short steps, most of them empty."""
    for coin in sorted({*ours, *theirs}):
        mine, node = ours.get(coin, _NO_MARKET), theirs.get(coin, _NO_MARKET)
        shown = [(order for order in each.orders if order.sz) for each in (mine, node)]
        yield from _compare(f"{coin} order", *shown, in_order=True)
        if stops:
            yield from _compare(f"{coin} stop", mine.stops, node.stops, in_order=False)


def _compare(
    what: str, ours: Iterable[Order], theirs: Iterable[Order], *, in_order: bool
) -> Iterator[list[str]]:
    mine: dict[int, _Terms] = {}
    node: dict[int, _Terms] = {}
    for terms, orders in ((mine, iter(ours)), (node, iter(theirs))):
        while step := list(islice(orders, _STEP_ORDERS)):
            terms.update({o.oid: (o.is_bid, o.px, o.sz, o.trigger_px) for o in step})
            yield []
    if mine != node:
        yield [
            f"{what} {oid}: {_spell(mine.get(oid))} here, {_spell(node.get(oid))} in the snapshot"
            for oid in mine | node
            if mine.get(oid) != node.get(oid)
        ]
    elif in_order and list(mine) != list(node):
        oid, other = next(pair for pair in zip(mine, node, strict=True) if pair[0] != pair[1])
        yield [f"{what} {oid} stands where the snapshot has {other} in the queue"]


def _spell(terms: _Terms | None) -> str:
    if terms is None:
        return "absent"
    is_bid, px, sz, trigger_px = terms
    trigger = f" (trigger {spell(trigger_px)})" if trigger_px else ""
    return f"{side_letter(is_bid)} {spell(sz)} at {spell(px)}{trigger}"
