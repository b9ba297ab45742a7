"""Builds the fields of protobuf messages that several gRPC calls share."""

from collections.abc import Iterator
from typing import Any

from hlingest.node.events import Order, Status
from hlingest.node.numbers import format_number
from hlingest.node.schema import ValidFill
from hlingest.serve.served_books import ServedBooks
from hlingest.serve.users import position_after
from hlingest.v1 import orderbook_pb2 as pb

Fields = dict[str, Any]  # protobuf builds nested messages faster from these than from messages

# The fields of a fill that the node and the proto name alike.
_SAME_IN_FILL = (
    "coin",
    "oid",
    "tid",
    "px",
    "sz",
    "crossed",
    "dir",
    "fee",
    "cloid",
    "hash",
    "builder",
)


def side(is_bid: bool) -> pb.Side:
    return pb.SIDE_BID if is_bid else pb.SIDE_ASK


def short_order_fields(order: Order) -> Fields:
    """Returns the few `Order` fields that a resize or a removal carries."""
    return {
        "oid": order.oid,
        "side": pb.SIDE_BID if order.is_bid else pb.SIDE_ASK,
        "px": format_number(order.px),
        "sz": format_number(order.sz),
        "orig_sz": format_number(order.orig_sz),
    }


def order_fields(order: Order) -> Fields:
    """Returns all fields of the `Order` message for an order."""
    return {
        **short_order_fields(order),
        "user": order.user,
        "timestamp_ms": order.timestamp,
        "cloid": order.cloid,
        "tif": order.tif,
        "order_type": order.order_type,
        "reduce_only": order.reduce_only,
    }


def stop_fields(stop: Order, parent_oid: int | None = None) -> Fields:
    """Returns the fields of a `StopOrder`. `parent_oid` is the order that it waits for, if any."""
    has_trigger_px = stop.trigger_px and not stop.is_trailing
    return {
        "coin": stop.coin,
        "oid": stop.oid,
        "user": stop.user,
        "side": side(stop.is_bid),
        "trigger_px": format_number(stop.trigger_px) if has_trigger_px else None,
        "trigger_condition": stop.trigger_condition,
        "limit_px": format_number(stop.px),
        "sz": format_number(stop.sz) if stop.sz else None,
        "whole_position": not stop.sz,
        "order_type": stop.order_type,
        "reduce_only": stop.reduce_only,
        "timestamp_ms": stop.timestamp,
        "cloid": stop.cloid,
        "trailing": stop.is_trailing,
        "waiting": parent_oid is not None,
        "parent_oid": parent_oid,
    }


def status_fields(status: Status) -> Fields:
    """Returns the fields of an `OrderStatus` message, which has either an order or a stop."""
    order = status.order
    subject = {"stop": stop_fields(order)} if order.is_trigger else {"order": order_fields(order)}
    return {"coin": order.coin, "status": status.name, "time_ns": status.time_ns, **subject}


def fill_fields(fill: ValidFill) -> Fields:
    """Returns the fields of a `Fill` message, except for its user, height, index and cursor."""
    return {
        **{name: fill.get(name) for name in _SAME_IN_FILL},
        "time_ms": fill["time"],
        "side": side(fill["side"] == "B"),
        "position": position_after(fill),
        "closed_pnl": fill.get("closedPnl"),
        "fee_token": fill.get("feeToken"),
        "builder_fee": fill.get("builderFee"),
        "twap_id": fill.get("twapId"),
        "liquidation": liquidation_fields(fill),
    }


def liquidation_fields(*legs: ValidFill) -> Fields | None:
    """Returns the fields of a `Liquidation` message from the first fill that tells of one.

    Returns None if none of the fills is part of a liquidation.
    """
    found = next(filter(None, (leg.get("liquidation") for leg in legs)), None)
    if found is None:
        return None
    user = found.get("liquidatedUser")
    return {"liquidated_user": user, "mark_px": found["markPx"], "method": found["method"]}


def parts(books: ServedBooks, count: int, reset: bool) -> Iterator[tuple[range, bool, bool]]:
    """Splits `count` items into batches, and yields each one's index range, `reset` and `more`.

    There is always at least one batch. `reset` tells a client that a snapshot begins, so only the
    first can have it. `more` says that another batch follows.
    """
    size = books.delivery.batch_size
    for start in range(0, count or 1, size):
        yield range(start, start + size), reset and not start, start + size < count


def heartbeat_fields(books: ServedBooks, coins: list[str]) -> Fields:
    """Returns the fields of a `Heartbeat`, whose quality is the worst among the coins' books.

    If `coins` is empty, all books count.
    """
    return {
        "height": books.height,
        "lag_ms": books.lag_ms,
        "quality": max(map(books.quality, coins), default=books.state.qualities.worst()),
        "caught_up": books.monitor.caught_up,
        "stale": books.monitor.stale,
        "paused": books.paused,
    }
