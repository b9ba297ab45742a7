"""Clients in a process of their own: KIND ADDRESS [ARGUMENT]...

Each prints "ready" once it is at work, and what it has seen when its standard input closes.
"""

import asyncio
import contextlib
import json
import os
import re
import sys
import threading
import time
import urllib.request
from itertools import product

import grpc
import websocket

from hlingest.client import AsyncClient
from hlingest.v1 import orderbook_pb2 as pb
from hlingest.v1.orderbook_pb2_grpc import OrderbookServiceStub

TIME = re.compile(rb'"time":(\d+)')
SHAPES = [{}, {"nSigFigs": 3}, {"nSigFigs": 4}, {"nLevels": 100}]
seen = []


def ready():
    print("ready", flush=True)


def ask(address, request):
    with urllib.request.urlopen(f"http://{address}/info", json.dumps(request).encode()) as answer:
        return answer.read()


def socket(address, channel, coins, *flags):
    """Notes when each message came, and its block's time."""
    if coins == "*":
        coins = ",".join(json.loads(ask(address, {"type": "allMids"})))
    wanted = list(product(coins.split(","), SHAPES if "shapes" in flags else SHAPES[:1]))
    early = {"early": True} if "early" in flags else {}

    def subscribe():
        for coin, shape in wanted:
            subscription = {"type": channel, "coin": coin} | shape | early
            connection.send(json.dumps({"method": "subscribe", "subscription": subscription}))

    answers = 0
    while answers < len(wanted):  # a peer refuses until it has its books
        with contextlib.suppress(OSError, websocket.WebSocketException):
            url = f"ws://{address}/ws"
            connection = websocket.create_connection(url, skip_utf8_validation=True)
            threading.Thread(target=subscribe).start()
            while answers < len(wanted) and b'"error"' not in (
                head := connection.recv_data()[1][:40]
            ):
                answers += b"subscriptionResponse" in head
        time.sleep(0.2 * (answers < len(wanted)))
    ready()
    if "careless" in flags:  # reads as fast as it can
        while connection.sock.recv(1 << 20):
            pass
    while True:
        message = connection.recv_data()[1]
        if found := TIME.search(message, 0, 200):
            seen.append((time.monotonic(), int(found[1])))


def bbo(address, early):
    request = pb.SubscribeBboRequest(early=early == "True")
    is_ready = False
    for message in OrderbookServiceStub(grpc.insecure_channel(address)).SubscribeBbo(request):
        if is_ready:
            seen.append((time.monotonic(), message.SerializeToString().hex()))
        elif is_ready := message.HasField("heartbeat"):
            ready()


def stream(address, call):
    request = getattr(pb, f"{call}Request")().SerializeToString()
    response = getattr(pb, f"{call}Response")
    messages = grpc.insecure_channel(address).unary_stream(f"/hlingest.v1.OrderbookService/{call}")
    is_ready = False
    for message in messages(request):
        if not is_ready and (is_ready := response.FromString(message).HasField("heartbeat")):
            ready()


def funding(address, user):
    """Notes when each message with payments came, and how many it had."""
    request = pb.SubscribeFundingRequest(users=[user] if user else [])
    for message in OrderbookServiceStub(grpc.insecure_channel(address)).SubscribeFunding(request):
        if message.sequence == 1:
            ready()
        if message.payments:
            seen.append((time.monotonic(), len(message.payments)))


def nats_books(url, *coins):
    """Notes when each book came, and its height."""

    async def follow():
        is_ready = False
        async for book in AsyncClient(url).books(*coins):
            if not is_ready and (is_ready := not book.stale):
                threading.Timer(1, ready).start()  # the other books come at once
            seen.append((time.monotonic(), book.height))
            if len(seen) > 1 and seen[-2][1] == book.height:
                del seen[-2]

    asyncio.run(follow())


def stop_queries(address):
    stub = OrderbookServiceStub(grpc.insecure_channel(address))
    ready()
    while True:
        stub.GetStopOrders(pb.GetStopOrdersRequest(sort="SORT_RISK", page_size=1000))


def open_orders(address, user):
    ready()
    while True:
        ask(address, {"type": "frontendOpenOrders", "user": user})


if __name__ == "__main__":
    threading.Thread(target=globals()[sys.argv[1]], args=sys.argv[2:], daemon=True).start()
    sys.stdin.read()
    print(json.dumps(seen), flush=True)
    os._exit(0)
