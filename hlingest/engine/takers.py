"""Finds a block's taker orders: those that traded on arrival, or were of a kind that must."""

from collections.abc import Container, Iterator
from typing import NamedTuple

from hlingest.engine.events import StatusBlock
from hlingest.node.events import (
    IMMEDIATE_TIFS,
    OPEN,
    PLACING,
    TRIGGERED,
    Order,
    Status,
    is_rejection,
    unannounced_taker,
)

PARTLY_FILLED = "partiallyFilled"  # our word: the node may write no ending for such an order


class Taker(NamedTuple):
    """An order that traded on arrival or was of a kind that must, with its state after the block.

    The kinds that must trade at once are market orders, IOC orders and triggered stops.
    """

    place: int  # the index of its first status in the block
    order: Order  # as it arrived
    outcome: str  # the status that ended it, or `open`, or `PARTLY_FILLED`
    left_sz: int | None  # None where nothing tells


def takers(block: StatusBlock, coins: Container[str]) -> Iterator[Taker]:
    """Yields a `Taker` for each order of `coins` that traded when placed or triggered in a block.

    Market orders, IOC orders and triggered stops that ended without trading count too, and so does
    any order that was rejected after it opened. Post-only orders never count.
    """
    arrivals: dict[int, Status] = {}
    endings: dict[int, Status] = {}
    places: dict[int, int] = {}
    for index, (name, coin, oid, tif, is_trigger) in enumerate(block.statuses.outline()):
        if tif == "Alo" or coin not in coins:
            continue
        if name == TRIGGERED or (name == OPEN and not is_trigger):
            arrivals[oid] = block.statuses[index]
        elif name not in PLACING:
            endings[oid] = block.statuses[index]
            if tif in IMMEDIATE_TIFS and is_rejection(name) and not is_trigger:
                arrivals.setdefault(oid, endings[oid])
            elif order := unannounced_taker(endings[oid]):
                arrivals.setdefault(oid, endings[oid]._replace(order=order))
        if oid in arrivals:
            places.setdefault(oid, index)
    rested = _resting_sizes(block, arrivals)
    for oid, arrival in arrivals.items():
        order, ending = arrival.order, endings.get(oid)
        place = block.index_of(places[oid])
        if oid in rested:
            if rested[oid] < order.sz or not order.sz:
                yield Taker(place, order, OPEN, rested[oid])
        elif ending and is_rejection(ending.name):
            yield Taker(place, order, ending.name, order.sz)
        elif ending and (ending.order.sz < order.sz or _is_urgent(arrival)):
            yield Taker(place, order, ending.name, ending.order.sz)
        elif not ending and order.tif in IMMEDIATE_TIFS:
            yield Taker(place, order, PARTLY_FILLED, (block.inferred_left or {}).get(oid))


def _is_urgent(arrival: Status) -> bool:
    """Returns whether an order must trade at once: a triggered stop, or an IOC or market order."""
    return arrival.name == TRIGGERED or arrival.order.tif in IMMEDIATE_TIFS


def _resting_sizes(block: StatusBlock, arrivals: dict[int, Status]) -> dict[int, int]:
    """Returns, by oid, the size with which each arriving order went onto the book, if it did."""
    lasting = {oid for oid, each in arrivals.items() if each.order.tif not in IMMEDIATE_TIFS}
    if block.inferred_left is None:
        diffs = block.diffs if arrivals else ()
        return {diff.oid: diff.sz for diff in diffs if diff.kind == "new" and diff.oid in arrivals}
    rejected = {oid for oid, name in block.statuses.endings().items() if is_rejection(name)}
    left = {oid: block.inferred_left.get(oid, arrivals[oid].order.sz) for oid in lasting - rejected}
    return {oid: sz for oid, sz in left.items() if sz}
