"""Converts the node's validated JSON to typed orders, statuses and diffs, and back."""

from sys import intern
from typing import Any

import orjson

from hlingest.node.events import Diff, Order, Status
from hlingest.node.numbers import format_number, scaled
from hlingest.node.schema import ValidDiff, ValidOrder, ValidStatus
from hlingest.node.times import NS_PER_MS, format_time, parse_time
from hlingest.node.unknown_fields import compact_json, fields_in, parts_of_diff, unknown_members

_new = tuple.__new__  # a NamedTuple's own constructor takes three times as long
_IS_BID = {"B": True, "Bid": True, "A": False, "Ask": False, None: None}


def to_order(user: str, order: ValidOrder) -> Order:
    """Converts an order's validated JSON to an `Order`, with defaults for the missing fields."""
    px = scaled(order["limitPx"])
    sz = scaled(order["sz"])
    is_trigger = order.get("isTrigger", False)
    condition = order.get("triggerCondition") or "N/A"
    if is_trigger:
        usual_type = "Take Profit" if condition == "tp" else "Stop"
        trigger_px = scaled(order.get("triggerPx", order["limitPx"]))
    else:
        usual_type = "Limit"
        trigger_px = scaled(order.get("triggerPx", "0"))
    children = order.get("children")
    fields = (
        intern(order["coin"]),
        order["oid"],
        user,
        order["side"] == "B",
        px,
        sz,
        scaled(order["origSz"]) if "origSz" in order else sz,
        order.get("timestamp", 0),
        order.get("cloid"),
        order.get("tif", None if is_trigger else "Gtc"),
        order.get("orderType", usual_type),
        order.get("reduceOnly", False),
        order.get("isPositionTpsl", False),
        is_trigger,
        trigger_px,
        condition,
        compact_json(children) if children else b"[]",
        unknown_members("order", order),
    )
    return _new(Order, fields)


def status_time(status: ValidStatus) -> int:
    """Returns a status's time in ns, from `time` or `timestampMs`, or 0 if it has neither."""
    if "time" in status:
        return parse_time(status["time"])
    return status.get("timestampMs", 0) * NS_PER_MS


def to_status(status: ValidStatus) -> Status:
    builder = status.get("builder")
    unknown = (unknown_members("status", status), unknown_members("builder", builder))
    fields = (
        status["status"],
        status_time(status),
        to_order(status["user"], status["order"]),
        status.get("hash"),
        (builder["b"], builder["f"]) if builder else None,
        unknown if any(unknown) else (),
    )
    return _new(Status, fields)


def to_diff(diff: ValidDiff) -> Diff:
    change = diff["raw_book_diff"]
    coin, oid, user = diff["coin"], diff["oid"], diff.get("user", "")
    is_bid, px = _IS_BID[diff.get("side")], scaled(diff["px"])
    members = [unknown_members(*part) for part in parts_of_diff(diff)]
    unknown = (*members, b"", b"")[:3] if any(members) else ()
    if change == "remove":
        return _new(Diff, ("remove", coin, oid, user, is_bid, px, 0, 0, None, unknown))
    if "new" in change:
        sz = scaled(change["new"]["sz"])
        before_oid = change["new"].get("insertBefore", change.get("insertBefore"))
        return _new(Diff, ("new", coin, oid, user, is_bid, px, sz, 0, before_oid, unknown))
    sz, old_sz = scaled(change["update"]["newSz"]), scaled(change["update"]["origSz"])
    return Diff("update", coin, oid, user, is_bid, px, sz, old_sz, None, unknown)


def side_letter(is_bid: bool) -> str:
    return "B" if is_bid else "A"


def order_json(order: Order) -> dict[str, Any]:
    """Returns an order as a dict in the node's format, ready for `orjson.dumps`."""
    return {
        "coin": order.coin,
        "side": "B" if order.is_bid else "A",
        "limitPx": format_number(order.px),
        "sz": format_number(order.sz),
        "oid": order.oid,
        "timestamp": order.timestamp,
        "triggerCondition": order.trigger_condition,
        "isTrigger": order.is_trigger,
        "triggerPx": format_number(order.trigger_px),
        "children": orjson.Fragment(order.children),
        "isPositionTpsl": order.is_position_tpsl,
        "reduceOnly": order.reduce_only,
        "orderType": order.order_type,
        "origSz": format_number(order.orig_sz),
        "tif": order.tif,
        "cloid": order.cloid,
    }


def order_as_written(order: Order) -> dict[str, Any]:
    """Returns an order as a dict in the node's format, including fields unknown to hlingest."""
    return order_json(order) | fields_in(order.unknown) if order.unknown else order_json(order)


def status_json(status: Status) -> dict[str, Any]:
    """Returns a status as a dict in the node's format, ready for `orjson.dumps`."""
    in_status, in_builder = map(fields_in, status.unknown or (b"", b""))
    builder = status.builder
    return {
        "time": format_time(status.time_ns),
        "user": status.order.user,
        "hash": status.hash,
        "builder": builder and {"b": builder[0], "f": builder[1], **in_builder},
        "status": status.name,
        "order": order_as_written(status.order),
        **in_status,
    }


def diff_json(diff: Diff) -> dict[str, Any]:
    """Returns a diff as a dict in the node's format, ready for `orjson.dumps`."""
    in_diff, in_change, in_terms = map(fields_in, diff.unknown or (b"", b"", b""))
    change: object = "remove"
    if diff.kind == "update":
        sizes = {"origSz": format_number(diff.old_sz), "newSz": format_number(diff.sz)}
        change = {"update": {**sizes, **in_terms}, **in_change}
    elif diff.kind == "new":
        anchor = {} if diff.before_oid is None else {"insertBefore": diff.before_oid}
        change = {"new": {"sz": format_number(diff.sz), **anchor, **in_terms}, **in_change}
    side = {} if diff.is_bid is None else {"side": side_letter(diff.is_bid)}
    named = {"user": diff.user, "oid": diff.oid, "coin": diff.coin}
    return {**named, **side, "px": format_number(diff.px), "raw_book_diff": change, **in_diff}
