"""Events from a cursor: how fast they come, and what that costs a live subscriber."""

import subprocess
import sys
import time
from datetime import UTC, datetime
from itertools import cycle

import grpc
import orjson

from benchmarks import live, load
from benchmarks.measure import row
from hlingest.v1 import orderbook_pb2 as pb
from hlingest.v1.orderbook_pb2_grpc import OrderbookServiceStub

HOUR_BLOCKS = int(3600 * live.MAINNET_BLOCKS_PER_S)
LIVE_BLOCKS = 100


def write_earlier_hour():
    """The load's fills over and over, as those of the hour before it."""
    [source] = load.files_of(load.short() / "by_block", "node_fills")
    lines = list(map(orjson.loads, source.read_bytes().splitlines()))
    end_s = datetime.fromisoformat(lines[0]["block_time"]).replace(tzinfo=UTC).timestamp()
    hour = datetime.fromtimestamp(end_s - 3600, UTC)
    path = live.SCRATCH / f"data/node_fills_by_block/hourly/{hour:%Y%m%d}/{hour.hour}"
    path.parent.mkdir(exist_ok=True)
    with path.open("wb") as file:
        for back, line in zip(range(HOUR_BLOCKS, 0, -1), cycle(lines)):
            moment = datetime.fromtimestamp(end_s - back / live.MAINNET_BLOCKS_PER_S, UTC)
            place = dict.fromkeys(["local_time", "block_time"], f"{moment:%Y-%m-%dT%H:%M:%S.%f}001")
            place["block_number"] = load.OPENING_HEIGHT + 1 - back
            file.write(orjson.dumps(line | place) + b"\n")


def replay(address, call, first, last):
    """Returns the seconds that it took, and the number of events."""
    stub, began, count = OrderbookServiceStub(grpc.insecure_channel(address)), time.monotonic(), 0
    for message in getattr(stub, call)(getattr(pb, f"{call}Request")(from_height=int(first))):
        events = message.trades if call == "SubscribeTrades" else message.orders
        count += len(events)
        if events and events[-1].height >= int(last) - 5:
            break
    return time.monotonic() - began, count


def cursors():
    def delays(daemon, writer):
        with live.subscribed(daemon, 1, LIVE_BLOCKS) as arrivals:
            began = writer.write(LIVE_BLOCKS, live.MAINNET_BLOCKS_PER_S)
            return live.delays_ms(began, arrivals())

    with live.warmed_up(load.short(), "history_bytes = 1_000_000") as (daemon, writer):
        write_earlier_hour()
        alone = delays(daemon, writer)
        row("a live subscriber alone", "median {:.1f} ms, p99 {:.1f} ms".format(*alone))
        last = daemon.status().height
        for call, first in (
            ("SubscribeTrades", last - HOUR_BLOCKS),
            ("SubscribeTakerOrders", load.OPENING_HEIGHT + 1),
        ):
            seconds, count = replay(daemon.address, call, first, last)
            pace = (last - first) / live.MAINNET_BLOCKS_PER_S / seconds
            figure = f"{pace:.0f}x the chain's pace  ({seconds:.1f} s, {count / seconds:,.0f}/s)"
            row(f"{call} from {last - first:,} blocks back", figure)
            command = [sys.executable, "-m", __name__, daemon.address, call, str(first), str(last)]
            with subprocess.Popen(command) as again_and_again:
                median, p99 = delays(daemon, writer)
                again_and_again.kill()
            figure = f"{median / alone[0]:.2f}x  (median {median:.1f} ms, p99 {p99:.1f} ms)"
            row("  the live subscriber meanwhile", figure)


if __name__ == "__main__":
    while True:
        replay(*sys.argv[1:])
