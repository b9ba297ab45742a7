"""Seeded responses of a daemon, whole and broken, through the publisher's code of both engines."""

import contextlib
import random
from decimal import Decimal

from google.protobuf.message import DecodeError

from hlingest.backend import choose_backend
from hlingest.errors import InputError
from hlingest.node.schema import Limits
from hlingest.publish.mirror import Mirror
from hlingest.publish.updates import read_response, read_response_in_python
from hlingest.v1 import orderbook_pb2 as pb

COINS = ("BTC", "é€")
NUMBERS = ("0.00000001", "1.0", "2.5", "81307.0", "9999999999.99999999")
SIZES = (*NUMBERS, "999999999999999999.99999999")
USERS = ("0x" + "ab" * 20, "0x" + "cd" * 20, "0x" + "AB" * 20, "")
Kind = pb.OrderChange.Kind


def mirrors():
    return [Mirror(choose_backend(engine, Limits())) for engine in ("native", "python")]


def draw_responses(draw):
    """Returns encoded responses, and by coin the snapshot that a plain list of orders leads to."""
    books, responses = {coin: [] for coin in COINS}, []
    for height in range(1, 12):
        response = pb.SubscribeDeltasResponse(sequence=height, epoch=draw.getrandbits(60))
        for coin, orders in books.items():
            update = response.updates.add(coin=coin, height=height, sequence=draw.getrandbits(63))
            update.receive_time_ns, update.checksum = draw.getrandbits(62), draw.getrandbits(32)
            update.market_id, update.more, update.reset = 0, height % 2, height == 1
            update.changes.extend(_draw_change(draw, orders) for _ in range(draw.randrange(9)))
        responses.append(response.SerializeToString())
    return responses, {coin: _snapshot(orders) for coin, orders in books.items()}


def check(seed):
    draw = random.Random(seed)
    responses, _ = draw_responses(draw)
    native, python = mirrors()
    for response in responses:
        found = read_response(response)
        assert found == read_response_in_python(response), seed
        for update in found[1]:
            before = python.top(update.coin)
            python.apply(update.coin, update.changes)
            has_moved = native.apply(update.coin, update.changes)
            assert native.top(update.coin) == python.top(update.coin), seed
            assert has_moved == (python.top(update.coin) != before), seed
            assert native.encode_orders(update.coin, 5) == python.encode_orders(update.coin, 5)
    for response in responses:  # whatever these give, they must not read or write out of bounds
        broken = bytearray(response[: draw.randint(len(response) // 2, len(response))])
        broken[draw.randrange(len(broken))] = draw.choice((0, 0x7F, 0x80, 0xFF, ord(".")))
        with contextlib.suppress(ValueError, OverflowError, InputError, DecodeError):
            for update in read_response(bytes(broken))[1]:
                native.apply(update.coin, update.changes)


def _draw_change(draw, orders):
    if orders and draw.random() < 0.4:
        order = draw.choice(orders)
        if draw.random() < 0.5:
            orders.remove(order)
            return pb.OrderChange(kind=Kind.KIND_REMOVE, order={"oid": order.oid}, cause="filled")
        order.sz = draw.choice(SIZES)
        return pb.OrderChange(kind=Kind.KIND_RESIZE, order={"oid": order.oid, "sz": order.sz})
    order = pb.Order(
        oid=draw.getrandbits(62),
        side=draw.choice((pb.SIDE_BID, pb.SIDE_ASK)),
        px=draw.choice(NUMBERS),
        sz=draw.choice(SIZES),
        orig_sz=draw.choice(SIZES),
        user=draw.choice(USERS),
        timestamp_ms=draw.getrandbits(41),
        cloid=draw.choice(("", "0x" + "12" * 16, "0x" + "12" * 16, "mine")),
        tif=draw.choice(("Gtc", "Alo", "", "ü")),
        order_type=draw.choice(("Limit", "Limit", "x" * 70)),
        reduce_only=draw.random() < 0.3,
    )
    queue = [each for each in orders if (each.side, each.px) == (order.side, order.px)]
    behind = draw.choice(queue) if queue and draw.random() < 0.3 else None
    orders.insert(orders.index(behind) if behind else len(orders), order)
    return pb.OrderChange(kind=Kind.KIND_PLACE, order=order, before_oid=behind and behind.oid)


def _snapshot(orders):
    def rank(order):
        return order.side, Decimal(order.px) * (-1 if order.side == pb.SIDE_BID else 1)

    changes = [{"kind": Kind.KIND_PLACE, "order": each} for each in sorted(orders, key=rank)]
    return pb.BookUpdate(changes=changes).SerializeToString()
