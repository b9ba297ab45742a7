"""Liquidations among the trades of `watch`, the page and `plot`, and in the simulated data."""

import json
import os
import pty
import re
import subprocess
from dataclasses import replace
from select import select

import pytest

from hlingest.sim import PROFILES, SimNode
from tests.support.datasets import backfill, rows
from tests.support.process import COMMAND, hlingest, start, wait_for
from tests.support.simulated import Node

PROFILE = replace(PROFILES["small"], account_events=True)  # with seed 0, the demo's node


@pytest.fixture
def node(tmp_path):
    node = Node(tmp_path, seed=0, profile=PROFILE)
    node.sim.write_meta(tmp_path / "meta")
    node.advance()
    return node


def btc_takers(blocks):
    legs = (json.loads(fill)[1] for block in blocks for fill in block.fills)
    return [leg for leg in legs if leg["coin"] == "BTC" and leg["crossed"]]


def screen_text(screen):
    return re.sub(r"\x1b\[[\d;?]*\w", "", screen.decode(errors="ignore"))


def has_liquidation(blocks):
    return any("liquidation" in leg for leg in btc_takers(blocks))


def test_the_demos_node_liquidates_in_btc_after_the_start_and_within_15_seconds():
    node = SimNode(profile=PROFILE)
    blocks = [node.next_block() for _ in range(round(15 * 14.5))]
    assert has_liquidation(blocks[round(4 * 14.5) :])


def test_watch_and_the_page_mark_them(tmp_path, node, daemon):
    command, out, screen = ["watch", "BTC", "--grpc", daemon.address], tmp_path / "out", bytearray()
    ours, theirs = pty.openpty()
    terminal = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "30"}

    def drawn():
        while select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 1 << 16))
        return screen_text(screen)

    def printed():
        lines = map(json.loads, out.read_text().split("\n")[:-1])
        return [line for line in lines if line["type"] == "trade"]

    drawing = subprocess.Popen([*COMMAND, *command], stdout=theirs, env=terminal)
    with drawing, start(command, {}, stdout=out) as piped:
        try:
            daemon.wait_for_status(lambda status: status.subscribers == 4)
            blocks = node.make(1)
            while not has_liquidation(blocks):
                blocks += node.make(1)
            takers = btc_takers(node.write(blocks))
            wait_for(lambda: len(printed()) == len(takers) and "◆ liquidation" in drawn())
        finally:
            piped.kill()
            drawing.kill()
            os.close(ours)
            os.close(theirs)

    [leg] = [each for each in takers if "liquidation" in each]
    terms = leg["liquidation"]
    assert {line["tid"]: line["liquidation"] for line in printed() if line["liquidation"]} == {
        leg["tid"]: {
            "liquidated_user": terms["liquidatedUser"],
            "method": terms["method"],
            "mark_px": terms["markPx"],
        }
    }
    marked = re.findall(r"◆ \d\d:\d\d:\d\d +([\d.]+) +([\d.]+)", screen_text(screen))
    assert set(marked) == {(leg["px"], leg["sz"])}
    listed = json.loads(daemon.get("/page/book?coin=BTC")[1])["trades"]
    assert [(each["sz"], each["is_liquidation"]) for each in listed] == [
        (each["sz"], each is leg) for each in takers[::-1][:40]
    ]


def test_simulate_writes_them_and_plot_draws_them(tmp_path):
    data, out = tmp_path / "data", tmp_path / "out"
    done = hlingest("simulate", data, "--blocks", 120, "--start", "2026-05-05T12:59:58")
    assert done.returncode == 0, done.stderr
    backfill(data, out, "--snapshot", data / "opening.json", "--depth-interval-s", 0.2)
    assert rows(out, "funding")
    height = min(row["height"] for row in rows(out, "liquidations") if row["coin"] == "BTC")
    for end, is_drawn in ((height - 1, False), (height, True)):
        picture = tmp_path / f"{end}.svg"
        assert hlingest("plot", out, "BTC", "--to", end, "--out", picture).returncode == 0
        assert ("<!-- liquidations -->" in picture.read_text()) == is_drawn


def test_simulate_without_them_and_with_a_wrong_start(tmp_path):
    for flags in (["--start", "1969-01-01"], ["--start", "2026-01-01", "--live"]):
        assert hlingest("simulate", tmp_path, *flags).returncode == 2
    assert hlingest("simulate", tmp_path, "--blocks", 1, "--no-account-events").returncode == 0
    assert len(list(tmp_path.glob("*_by_block"))) == 3
