"""Subscribers in a process of their own: ADDRESS CALL COUNT LAST_HEIGHT [COIN]...

Prints "ready" once all have their snapshots, then when each height had reached all of them.
"""

import asyncio
import json
import sys
import time

import grpc

from hlingest.v1 import orderbook_pb2 as pb
from hlingest.v1.orderbook_pb2_grpc import OrderbookServiceStub


async def follow(address, call, coins, last_height, ready, arrivals):
    async with grpc.aio.insecure_channel(
        address, [("grpc.use_local_subchannel_pool", 1)]
    ) as channel:
        request = getattr(pb, f"{call}Request")(coins=coins)
        async for message in getattr(OrderbookServiceStub(channel), call)(request):
            if message.HasField("heartbeat"):  # the first heartbeat follows the snapshots
                ready.set()
            elif ready.is_set():
                items = getattr(message, message.DESCRIPTOR.fields_by_number[4].name)
                arrivals[items[0].height] = time.monotonic()
            if message.heartbeat.height >= last_height:
                return


async def main(address, call, count, last_height, *coins):
    arrivals, readies = {}, [asyncio.Event() for _ in range(int(count))]
    async with asyncio.TaskGroup() as tasks:
        for ready in readies:
            tasks.create_task(follow(address, call, coins, int(last_height), ready, arrivals))
        for ready in readies:
            await ready.wait()
        print("ready", flush=True)
    print(json.dumps(list(arrivals.items())))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
