"""A daemon and blocks to play to it: from the real capture, or from the simulator."""

import json
from typing import NamedTuple

import pytest

from tests.support.events import busiest_users
from tests.support.mainnet import TAKER
from tests.support.mirror import levels_of


class Scene(NamedTuple):
    daemon: object
    play: object  # writes the blocks
    user: str
    fills: list  # the user's
    trades: list  # BTC's taker legs
    top: list  # BTC's best bid and ask at the end
    height: int


@pytest.fixture(params=["capture", "simulator"])
def scene(request, tmp_path, node, start_daemon):
    def start(**settings):
        if request.param == "simulator":
            blocks, flags = node.make(120), [*node.flags, "--info-url", server.url]
            legs = [json.loads(each) for block in blocks for each in block.fills]
            [user], height = busiest_users(blocks, 1), blocks[-1].height
            top = [levels_of(node.sim.listing()["BTC"], side, 1)[0] for side in "BA"]
        else:
            capture, user = request.getfixturevalue("capture"), TAKER
            flags = [
                "--data-dir",
                tmp_path / "real",
                "--snapshot",
                capture.snapshot,
                "--meta",
                capture.meta,
            ]
            lines = capture.streams("by_block")["node_fills_by_block"].splitlines()
            legs = [each for line in lines for each in json.loads(line)["events"]]
            last = capture.expected["top_of_book"][-1]
            top, height = [last["bid"], last["ask"]], last["height"]
        daemon = start_daemon(*flags, stale_after_s=100, **settings)
        daemon.wait_for_log('"ready"' if request.param == "simulator" else "no order statuses yet")

        def play():
            node.write(blocks) if request.param == "simulator" else capture.write(
                "by_block", tmp_path / "real"
            )
            daemon.wait_for_status(lambda status: status.counters["fills"] >= len(legs))
            daemon.wait_for_height(height)

        trades = [leg for _, leg in legs if leg["coin"] == "BTC" and leg["crossed"]]
        return Scene(
            daemon, play, user, [leg for owner, leg in legs if owner == user], trades, top, height
        )

    with node.info_server() as server:
        yield start
