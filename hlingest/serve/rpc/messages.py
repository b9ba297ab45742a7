"""Protobuf messages that several calls share."""

from collections.abc import Iterable
from typing import Any

from hlingest.book.table import Level
from hlingest.node.events import Order
from hlingest.node.numbers import spell
from hlingest.serve.view import View
from hlingest.v1 import orderbook_pb2 as pb

Fields = dict[str, Any]  # protobuf builds nested messages faster from these than from messages


def side(is_bid: bool) -> pb.Side:
    return pb.SIDE_BID if is_bid else pb.SIDE_ASK


def levels_fields(levels: Iterable[Level]) -> list[Fields]:
    return [{"px": spell(px), "sz": spell(sz), "n": count} for px, sz, count in levels]


def short_order_fields(order: Order) -> Fields:
    return {
        "oid": order.oid,
        "side": pb.SIDE_BID if order.is_bid else pb.SIDE_ASK,
        "px": spell(order.px),
        "sz": spell(order.sz),
        "orig_sz": spell(order.orig_sz),
    }


def order_fields(order: Order) -> Fields:
    return {
        **short_order_fields(order),
        "user": order.user,
        "timestamp_ms": order.timestamp,
        "cloid": order.cloid,
        "tif": order.tif,
        "order_type": order.order_type,
        "reduce_only": order.reduce_only,
    }


def book_fields(view: View, coin: str) -> Fields:
    """What every message about a book begins with."""
    return {
        "coin": coin,
        "market_id": view.markets.id_of(coin),
        "sequence": view.sequences[coin],
        "height": view.height,
        "quality": view.quality(coin),
        "block_time_ns": view.state.time_ns,
    }


def heartbeat_fields(view: View, coins: list[str]) -> Fields:
    return {
        "height": view.height,
        "lag_ms": view.lag_ms,
        "quality": max(map(view.quality, coins), default=view.state.qualities.worst()),
        "caught_up": view.monitor.caught_up,
        "stale": view.monitor.stale,
        "paused": view.paused,
    }
