"""Between validated JSON and typed events, both ways."""

import json
from sys import intern
from typing import Any

import orjson

from hlingest.node.events import Diff, Order, Status
from hlingest.node.numbers import scaled, spell
from hlingest.node.schema import ValidDiff, ValidOrder, ValidStatus
from hlingest.node.times import NS_PER_MS, parse_time, spell_time

_new = tuple.__new__  # a NamedTuple's own constructor takes three times as long
_IS_BID = {"B": True, "Bid": True, "A": False, "Ask": False, None: None}


def to_order(user: str, order: ValidOrder) -> Order:
    """Fills in what the short form leaves out."""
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
        _compact(children) if children else b"[]",
    )
    return _new(Order, fields)


def status_time(status: ValidStatus) -> int:
    if "time" in status:
        return parse_time(status["time"])
    return status.get("timestampMs", 0) * NS_PER_MS


def to_status(status: ValidStatus) -> Status:
    builder = status.get("builder")
    fields = (
        status["status"],
        status_time(status),
        to_order(status["user"], status["order"]),
        status.get("hash"),
        (builder["b"], builder["f"]) if builder else None,
    )
    return _new(Status, fields)


def to_diff(diff: ValidDiff) -> Diff:
    change = diff["raw_book_diff"]
    coin, oid, user = diff["coin"], diff["oid"], diff.get("user", "")
    is_bid, px = _IS_BID[diff.get("side")], scaled(diff["px"])
    if change == "remove":
        return _new(Diff, ("remove", coin, oid, user, is_bid, px, 0, 0, None))
    if "new" in change:
        new = change["new"]
        before_oid = new.get("insertBefore", change.get("insertBefore"))
        return _new(Diff, ("new", coin, oid, user, is_bid, px, scaled(new["sz"]), 0, before_oid))
    sz, old_sz = scaled(change["update"]["newSz"]), scaled(change["update"]["origSz"])
    return Diff("update", coin, oid, user, is_bid, px, sz, old_sz)


def side_letter(is_bid: bool) -> str:
    return "B" if is_bid else "A"


def order_json(order: Order) -> dict[str, Any]:
    """An order in the node's form, for `orjson.dumps`."""
    return {
        "coin": order.coin,
        "side": "B" if order.is_bid else "A",
        "limitPx": spell(order.px),
        "sz": spell(order.sz),
        "oid": order.oid,
        "timestamp": order.timestamp,
        "triggerCondition": order.trigger_condition,
        "isTrigger": order.is_trigger,
        "triggerPx": spell(order.trigger_px),
        "children": orjson.Fragment(order.children),
        "isPositionTpsl": order.is_position_tpsl,
        "reduceOnly": order.reduce_only,
        "orderType": order.order_type,
        "origSz": spell(order.orig_sz),
        "tif": order.tif,
        "cloid": order.cloid,
    }


def status_json(status: Status) -> dict[str, Any]:
    return {
        "time": spell_time(status.time_ns),
        "user": status.order.user,
        "hash": status.hash,
        "builder": status.builder and {"b": status.builder[0], "f": status.builder[1]},
        "status": status.name,
        "order": order_json(status.order),
    }


def diff_json(diff: Diff) -> dict[str, Any]:
    change: object = "remove"
    if diff.kind == "update":
        change = {"update": {"origSz": spell(diff.old_sz), "newSz": spell(diff.sz)}}
    elif diff.kind == "new":
        anchor = {} if diff.before_oid is None else {"insertBefore": diff.before_oid}
        change = {"new": {"sz": spell(diff.sz), **anchor}}
    side = {} if diff.is_bid is None else {"side": side_letter(diff.is_bid)}
    named = {"user": diff.user, "oid": diff.oid, "coin": diff.coin}
    return {**named, **side, "px": spell(diff.px), "raw_book_diff": change}


def _compact(children: list[Any]) -> bytes:
    try:
        return orjson.dumps(children)
    except orjson.JSONEncodeError:  # an integer beyond 64 bits
        return json.dumps(children, separators=(",", ":")).encode()
