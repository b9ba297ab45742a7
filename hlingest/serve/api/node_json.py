"""Encodes levels, orders, statuses and diffs as JSON, with compiled code where available.

These make up most of what the WebSocket sends. Every function here gives JSON objects separated by
commas, without the enclosing brackets.
"""

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence

import orjson

from hlingest.book.families import ChildOids, with_children
from hlingest.book.table import Level
from hlingest.native import compiled
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.convert import diff_json, order_as_written, status_json
from hlingest.node.events import Diff, Order, Status
from hlingest.node.numbers import format_number


def plain_levels(levels: list[Level]) -> bytes:
    """Encodes price levels as JSON objects separated by commas, without enclosing brackets."""
    return orjson.dumps(
        [{"px": format_number(px), "sz": format_number(sz), "n": n} for px, sz, n in levels]
    )[1:-1]


levels = compiled.json_levels if compiled else plain_levels


def orders(frozen: Sequence[Order], start: int, stop: int, children: ChildOids) -> bytes:
    """Encodes `frozen[start:stop]` as comma-separated JSON orders, leaving out those of size 0.

    `frozen` is a copy of a book's orders. `children` says which stops are attached to each order.
    """

    def encode(some: Iterable[Order]) -> bytes:
        current = (with_children(order, children) for order in some if order.sz)
        return orjson.dumps([_with_user(each) for each in current])[1:-1]

    if compiled and isinstance(frozen, compiled.Orders):
        return compiled.json_entries(frozen, start, stop, lambda order: encode([order]), True)
    return encode(frozen[start:stop])


def _with_user(order: Order) -> dict[str, object]:
    """Returns an order's fields in the node's format, with its user added."""
    # The user comes first, and no unknown field of that name replaces it.
    return {"user": order.user} | order_as_written(order) | {"user": order.user}


def events(batch: Statuses | Diffs, coins: Container[str]) -> dict[str, bytes]:
    """Encodes a block's statuses or diffs for the given coins as comma-separated JSON, by coin."""
    if compiled and isinstance(batch, compiled.Batch):
        return compiled.json_events(batch, coins, _event)
    by_coin = defaultdict(list)
    for event in batch:
        if (coin := event.order.coin if isinstance(event, Status) else event.coin) in coins:
            by_coin[coin].append(_event(event))
    return {coin: b",".join(each) for coin, each in by_coin.items()}


def _event(event: Status | Diff) -> bytes:
    fields = status_json(event) if isinstance(event, Status) else diff_json(event)
    return bytes(memoryview(orjson.dumps(fields)))
