"""The scenarios in which seeded programs have found faults, each cut down to what matters."""

import pytest

from tests.simulation.chain import DIFFS, FILLS, STATUSES, TWAPS
from tests.simulation.node import BY_BLOCK, HALF_THE_LINES, PLAIN, STREAMING
from tests.simulation.programs import Program, step
from tests.simulation.runner import run_program

START = step("start", at=0)


def blocks(count):
    return step("blocks", count=count, is_busy=True)


def subscribe(kind, start="live", back=0, **options):
    return step("subscribe", at=0, kind=kind, start=start, back=back, **options)


PROGRAMS = {
    "a time before the snapshot is asked for before the first block": Program(
        [{"layout": BY_BLOCK}],
        [blocks(8), START, subscribe("statuses", "time", 8)],
    ),
    "an account needs two replays, and there is room for one": Program(
        [{"layout": BY_BLOCK, "max_replays": 1, "history_bytes": 1}],
        [blocks(30), START, blocks(1), subscribe("account", "height", 99)],
    ),
    "the index has ranges of different coins that touch": Program(
        [{"layout": BY_BLOCK}],
        [
            *(START, blocks(3), step("stop", at=0), step("start", at=0, coins=["BTC"]), blocks(1)),
            step("ask", at=0, kind="user_fills"),
            step("wait", seconds=10),
        ],
    ),
    "fills follow a torn line in their own block": Program(
        [{"layout": STREAMING}],
        [
            *(START, subscribe("fills", "height"), subscribe("fills", "height", subject=1)),
            *(step("tear", at=0, stream=FILLS, line=1, is_joined=False), blocks(1)),
        ],
    ),
    "a node dies between two lines of a block, and misses the next blocks": Program(
        [{"layout": STREAMING}],
        [
            *(START, subscribe("trades", "height"), subscribe("trades", "height", subject=1)),
            *(step("miss", at=0, count=2, cut=HALF_THE_LINES), blocks(8)),
        ],
    ),
    "a cursor is in the middle of the last block of a hole": Program(
        [{"layout": STREAMING}],
        [START, step("miss", at=0, count=2), blocks(9), subscribe("fills", "cursor", 2, subject=1)],
    ),
    "the books begin anew in plain files, an hour after the last statuses": Program(
        [{"layout": BY_BLOCK}],
        [
            *(START, blocks(2), subscribe("statuses", "height")),
            *(step("restart", at=0, back=1, layout=PLAIN), blocks(3)),
            step("skip_to_next", seconds=3600),
        ],
    ),
    "a time is asked for that lies on the next chain": Program(
        [{"layout": BY_BLOCK}],
        [
            *(START, blocks(2), step("stall", at=0, stream=DIFFS, count=1, loses=False)),
            *(step("restart", at=0, back=2, layout=STREAMING), step("new_chain"), blocks(2)),
            subscribe("statuses", "time"),
        ],
    ),
    "a resync leaps over a change of chain": Program(
        [{"layout": BY_BLOCK, "books": "node"}],
        [
            *(START, blocks(3), step("follow", at=0, kind="statuses", back=0)),
            *(step("new_chain"), step("new_chain")),
        ],
    ),
    "plain fills are written while the old ones are being read": Program(
        [{"layout": PLAIN}],
        [
            *(START, blocks(15), step("stop", at=0), START, subscribe("userFills")),
            step("blocks", count=20, pause_s=0.01, is_busy=True),
        ],
        thread_s=0.03,
    ),
    "a node's clock jumps ahead for one plain block": Program(
        [{"layout": PLAIN}],
        [
            *(START, blocks(3), step("set_clock", at=0, hours=3, is_brief=True), blocks(1)),
            *(step("set_clock", at=0, hours=0, is_brief=True), blocks(3)),
        ],
    ),
    "an account begins at a time before the snapshot, and no block has followed that": Program(
        [{"layout": BY_BLOCK, "books": "node"}],
        [blocks(4), START, subscribe("account", "time", 2), step("wait", seconds=0.5)],
    ),
    "a resync follows plain files before any block with a height": Program(
        [{"layout": PLAIN, "books": "node"}],
        [
            *(START, blocks(2), subscribe("statuses")),
            *(step("restart", at=0, back=3, layout=STREAMING), blocks(3)),
        ],
    ),
    "a time is asked for that lies in a hole between two layouts": Program(
        [{"layout": BY_BLOCK}],
        [
            *(START, step("miss", at=0, count=4, layout=STREAMING), blocks(11)),
            subscribe("fills", "time", 6),
        ],
    ),
    "a stream's first line is followed by a rewind": Program(
        [{"layout": PLAIN}],
        [
            *(START, step("miss", at=0, count=1, layout=BY_BLOCK), step("blocks", count=5)),
            *(step("restart", at=0, back=6), blocks(4)),
        ],
        seed=2,
    ),
    "the last line has a wild height as a stream's files are found": Program(
        [{"layout": STREAMING}],
        [
            *(
                step("blocks", count=5),
                START,
                step("misnumber", at=0, stream=TWAPS, line=0, by=10**8),
            ),
            *(step("blocks", count=12), subscribe("userTwapHistory")),
        ],
        seed=844,
    ),
    "a bare height is asked for, and memory has plain blocks before it": Program(
        [{"layout": STREAMING}],
        [
            *(START, subscribe("userFills"), step("restart", at=0, back=2, layout=PLAIN)),
            *(blocks(12), step("miss", at=0, count=1, layout=STREAMING), blocks(8)),
            subscribe("trades", "height"),
        ],
    ),
    "fills come late that are older than a quiet stream's first cursor": Program(
        [{"layout": STREAMING}],
        [
            *(step("stall", at=0, stream=FILLS, count=14, loses=False), blocks(1)),
            *(step("skip_to_next", seconds=3600), step("prune", at=0, stream=FILLS)),
            *(START, blocks(4), subscribe("fills")),
        ],
    ),
    "the first line of a block of plain statuses is torn": Program(
        [{"layout": PLAIN}],
        [
            *(blocks(2), step("tear", at=0, stream=STATUSES, line=0, is_joined=False)),
            *(blocks(3), START, subscribe("statuses", "time", 2)),
        ],
    ),
    "a replay reaches the next chain before the books do": Program(
        [{"layout": BY_BLOCK}],
        [
            *(START, blocks(2), step("restart", at=0, back=2, layout=STREAMING)),
            *(step("new_chain"), blocks(2), subscribe("statuses", "height", 2)),
        ],
    ),
    "the index is taking in the old chain as the new one is noticed": Program(
        [{"layout": "streaming"}],
        [
            step("blocks", count=4),
            step("blocks", count=6, is_ragged=True),
            step("blocks", count=2),
            START,
            step("stall", at=0, stream="node_order_statuses", count=14, loses=False),
            step("stop", at=0),
            step("new_chain"),
        ],
        seed=1379,
        engine="python",
        thread_s=0.03,
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_rule_holds_when(name):
    assert run_program(PROGRAMS[name]).failure is None


def test_plain_history_is_in_order_after_older_files_with_heights():
    hour = step("skip_to_next", seconds=3600)
    steps = [blocks(2), step("restart", at=0, back=2, layout=PLAIN), hour, hour, START]
    assert run_program(Program([{"layout": STREAMING}], steps)).failure is None
