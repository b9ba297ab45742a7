"""The real capture, written piece by piece under a real daemon."""

import random

import pytest

from hlingest.v1 import orderbook_pb2 as pb
from tests.support.lines import block, order, remove, status
from tests.support.mainnet import listing_hash
from tests.support.mirror import Mirror
from tests.support.process import wait_for


def write_in_pieces(rng, data_dir, hour, streams):
    """The streams take turns at random, and a piece ends anywhere."""
    left = {name: memoryview(data) for name, data in streams.items()}
    while left:
        name = rng.choice(sorted(left))
        path = data_dir / name / "hourly" / hour
        path.parent.mkdir(parents=True, exist_ok=True)
        size = rng.randrange(1, len(streams[name]) // 20 + 2)
        with path.open("ab") as file:
            file.write(left[name][:size])
        left[name] = left[name][size:]
        if not left[name]:
            del left[name]


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
@pytest.mark.parametrize("through", ["files", "docker"])
def test_early_and_late_clients_end_with_the_hash(
    request, tmp_path, capture, start_daemon, layout, through
):
    rng, data_dir = random.Random(7), tmp_path / "data"
    flags = ["--data-dir", data_dir, "--snapshot", capture.snapshot, "--meta", capture.meta]
    if through == "docker":
        request.getfixturevalue("container")
        flags += ["--docker", "node"]
    daemon = start_daemon(*flags)
    early = Mirror(daemon, coins=["BTC"])
    wait_for(lambda: early.has("BTC"))

    # Each stream passes midnight at another line.
    streams = capture.streams(layout)
    cuts = {
        name: data.index(b"\n", int(len(data) * rng.uniform(0.3, 0.7))) + 1
        for name, data in streams.items()
    }
    write_in_pieces(
        rng, data_dir, "20260505/23", {n: data[: cuts[n]] for n, data in streams.items()}
    )
    wait_for(lambda: early.has("BTC", 985148185))
    late = Mirror(daemon, market_ids=[0])
    write_in_pieces(
        rng, data_dir, "20260506/0", {n: data[cuts[n] :] for n, data in streams.items()}
    )
    height = capture.expected["height"]
    if layout == "streaming":  # only a higher height shows that the last block is whole
        ends = {
            "node_order_statuses_streaming": block(height + 1, status("canceled", order(1))),
            "node_raw_book_diffs_streaming": block(height + 1, remove(1)),
        }
        write_in_pieces(rng, data_dir, "20260506/0", ends)

    for mirror in (early, late):
        wait_for(lambda mirror=mirror: mirror.has("BTC", height))
        assert listing_hash(mirror.listing()["BTC"]) == capture.expected["listing_sha256"]
        assert mirror.books["BTC"].last.quality == pb.QUALITY_EXACT
        assert mirror.resets == 1
    book = daemon.book("BTC", depth=1)
    top = capture.expected["top_of_book"][-1]
    assert [[each.px, each.sz, each.n] for each in (*book.bids, *book.asks)] == [
        top["bid"],
        top["ask"],
    ]
    assert not daemon.status().errors


@pytest.mark.both_engines
def test_it_serves_the_compressed_capture_as_it_lies(capture, start_daemon):
    daemon = start_daemon("--data-dir", capture.folder("by_block"), "--snapshot", capture.snapshot)
    status = daemon.wait_for_height(capture.expected["height"])
    assert (status.orders, status.quality) == (capture.expected["orders"], pb.QUALITY_EXACT)
    assert status.lag_ms > 10**9
