"""The scenarios in which seeded programs have found faults, each cut down to what matters."""

import pytest

from tests.simulation.chain import DIFFS, FILLS, MISC, STATUSES, TWAPS
from tests.simulation.node import BY_BLOCK, HALF_THE_LINES, PLAIN, STREAMING
from tests.simulation.programs import Program, step
from tests.simulation.runner import run_program

START = step("start", at=0)
HOUR = step("skip_to_next", seconds=3600)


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
            HOUR,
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
            *(HOUR, step("prune", at=0, stream=FILLS)),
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
    "a plain rewind reaches across an hour's halt of the chain": Program(
        [{"layout": PLAIN}],
        [START, subscribe("statuses", "time"), HOUR, HOUR, step("restart", at=0, back=6)],
    ),
    "a client's daemon comes back with more coins": Program(
        [{"layout": STREAMING}],
        [
            *(step("blocks", count=6), step("set_clock", at=0, hours=-1), step("blocks", count=1)),
            *(step("set_clock", at=0, hours=1), step("start", at=0, coins=["BTC"])),
            step("follow", at=0, kind="statuses", back=13, subject=2, pause_s=1.5),
            step("set_clock", at=0, hours=3),
            *(step("stop", at=0), step("start", at=0, coins=[])),
        ],
        seed=514,
    ),
    "a client turns to a daemon with more coins, which was down": Program(
        [{"layout": STREAMING}, {"layout": STREAMING}],
        [
            *(step("blocks", count=3), step("start", at=1, coins=["BTC"])),
            step("follow", at=1, kind="fills", back=1, subject=1),
            *(step("blocks", count=6), step("stop", at=1)),
        ],
        seed=1553,
    ),
    "a chain that began before the daemon has no fills in its first block": Program(
        [{"layout": STREAMING}],
        [step("new_chain"), START, HOUR, subscribe("account", "height", 13, pause_s=0.3)],
        seed=1732,
    ),
    "the fills notice a chain whose first blocks have none": Program(
        [{"layout": STREAMING}],
        [
            *(step("blocks", count=6), START, step("blocks", count=4, is_ragged=True)),
            *(step("new_chain"), subscribe("statuses", "height", 99, pause_s=1.5)),
        ],
        seed=2250,
    ),
    "plain files fill a hole in streaming ones, and give a part of the next block": Program(
        [{"layout": STREAMING}],
        [
            step("restart", at=0, back=6, layout=BY_BLOCK),
            step("follow", at=0, kind="statuses", back=1, subject=1, pause_s=1.5),
            step("restart", at=0, back=7, layout=PLAIN),
            step("restart", at=0, back=2, layout=STREAMING),
        ],
        seed=2114,
    ),
    "a rewind fills all but a few blocks of a hole": Program(
        [{"layout": STREAMING}],
        [
            *(step("blocks", count=6), subscribe("trades", "cursor", 99)),
            *(step("miss", at=0, count=4), step("miss", at=0, count=4, cut=0.2)),
            step("restart", at=0, back=2, cut=HALF_THE_LINES),
            step("restart", at=0, back=8, cut=0.2),
        ],
        seed=2361,
    ),
    "a gap holds all the trades of a candle": Program(
        [{"layout": BY_BLOCK}],
        [
            *(step("blocks", count=6), START, subscribe("candle", subject=1), HOUR),
            *(step("blocks", count=5), step("blocks", count=6, is_ragged=True), HOUR, HOUR),
            *(step("tear", at=0, stream=FILLS, line=1, is_joined=False), HOUR),
        ],
        seed=2412,
    ),
    "history is asked for lost fills, whose statuses are to be pruned": Program(
        [{"layout": PLAIN}],
        [
            step("stall", at=0, stream=FILLS, count=1, loses=True),
            *(HOUR, step("prune", at=0, stream=STATUSES)),
        ],
        seed=2331,
    ),
    "a replay meets lost fills, whose statuses are to be pruned": Program(
        [{"layout": PLAIN}],
        [
            subscribe("fills", "cursor", 13, pause_s=1.5),
            step("stall", at=0, stream=FILLS, count=14, loses=True),
            step("stall", at=0, stream=TWAPS, count=1, loses=True),
            *(HOUR, step("prune", at=0, stream=STATUSES)),
        ],
        seed=2598,
    ),
    "a client has only a gap's cursor as the chain changes": Program(
        [{"layout": STREAMING}],
        [
            *(START, blocks(2), step("follow", at=0, kind="fills", back=0)),
            *(step("tear", at=0, stream=FILLS, line=1, is_joined=False), blocks(2)),
            *(step("stop", at=0), step("new_chain")),
        ],
    ),
    "a streaming node misses blocks with TWAP statuses": Program(
        [{"layout": STREAMING}],
        [
            *(blocks(2), START, subscribe("userTwapHistory"), blocks(8)),
            *(step("miss", at=0, count=2), blocks(12)),
        ],
    ),
    "the layout changes after the node's clock was hours ahead": Program(
        [{"layout": BY_BLOCK}],
        [
            *(START, blocks(2), step("set_clock", at=0, hours=3), blocks(3)),
            *(step("restart", at=0, back=2, layout=STREAMING), blocks(3)),
            *(step("set_clock", at=0, hours=0), blocks(3)),
        ],
    ),
    "a height to come is asked for, and the books are still on the old chain": Program(
        [{"layout": STREAMING}],
        [
            *(START, step("blocks", count=6), step("new_chain")),
            *(step("blocks", count=1, is_ragged=True), HOUR, HOUR, step("new_chain")),
            *(subscribe("account", "height", -2), step("miss", at=0, count=2, cut=0.2)),
        ],
        seed=2778,
    ),
    "the books turn to plain files before any block has followed their snapshot": Program(
        [{"layout": STREAMING}],
        [subscribe("account", subject=2), step("restart", at=0, back=3, layout=PLAIN, cut=0.2)],
        seed=3444,
    ),
    "a wild height follows the first block of a chain's fills": Program(
        [{"layout": STREAMING}],
        [
            *(step("blocks", count=1), step("restart", at=0, back=1, cut=HALF_THE_LINES)),
            *(step("new_chain"), step("restart", at=0, back=7, cut=HALF_THE_LINES)),
            *(step("new_chain"), subscribe("fills", "time", 13, subject=2, pause_s=1.5)),
            step("misnumber", at=0, stream=FILLS, line=0, by=-500),
        ],
        seed=3815,
    ),
    "a stream's first line has a height that seems old": Program(
        [{"layout": STREAMING}],
        [
            *(step("blocks", count=5), step("misnumber", at=0, stream=TWAPS, line=0, by=-500)),
            step("blocks", count=4, is_ragged=True),
        ],
        seed=3840,
    ),
    "the fills have a gap beyond the books' last block": Program(
        [{"layout": STREAMING}],
        [
            *(START, step("blocks", count=5), HOUR, step("miss", at=0, count=2, layout=BY_BLOCK)),
            step("restart", at=0, back=7, layout=BY_BLOCK, cut=HALF_THE_LINES),
            step("ask", at=0, kind="user_fills", back=13),
        ],
        seed=4200,
    ),
    "a block whose first line was torn is written again": Program(
        [{"layout": STREAMING}],
        [
            *(START, step("blocks", count=2), subscribe("trades"), step("restart", at=0, back=0)),
            step("tear", at=0, stream=FILLS, line=2, is_joined=True),
            *(step("restart", at=0, back=4), subscribe("fills", "cursor", 99, pause_s=0.3)),
        ],
        seed=4286,
    ),
    "a new chain has one block of fills before the node turns to plain files": Program(
        [{"layout": STREAMING}],
        [
            *(HOUR, step("blocks", count=6), step("new_chain")),
            step("restart", at=0, back=5, layout=PLAIN, cut=HALF_THE_LINES),
            subscribe("userFills", subject=1, pause_s=1.5),
        ],
        seed=3017,
    ),
    "a daemon starts with an index that is ahead of the files that it believes": Program(
        [{"layout": STREAMING}],
        [
            *(step("blocks", count=2), START, step("blocks", count=1)),
            *(step("blocks", count=6, is_ragged=True), step("set_clock", at=0, hours=3)),
            *(step("blocks", count=6), subscribe("userFills", subject=1)),
            *(step("blocks", count=6), step("stop", at=0)),
        ],
        seed=4776,
    ),
    "a node's clock is right for four seconds between two errors": Program(
        [{"layout": PLAIN}],
        [
            *(START, step("blocks", count=5), step("follow", at=0, kind="statuses", back=1)),
            *(step("miss", at=0, count=1), step("miss", at=0, count=1)),
            step("skip_to_next", seconds=60),
            *(step("set_clock", at=0, hours=hours) for hours in (3, -1, 0, 3)),
        ],
        seed=4833,
    ),
    "two lines in a row have heights that are equally wild": Program(
        [{"layout": STREAMING}],
        [
            *(step("blocks", count=3), START),
            *(step("misnumber", at=0, stream=FILLS, line=line, by=-500) for line in (1, 0)),
            subscribe("account", "cursor", -2, subject=1),
        ],
        seed=5573,
    ),
    "a stream's files are opened before it has one for the present hour": Program(
        [{"layout": PLAIN}],
        [START, step("blocks", count=4), subscribe("userTwapHistory"), HOUR, HOUR, HOUR],
        seed=5696,
    ),
    "one resync has had no block yet as the next leaps over a change of chain": Program(
        [{"layout": STREAMING, "books": "node"}],
        [
            *(START, subscribe("account", "time", 99, subject=2), step("restart", at=0, back=4)),
            *(step("blocks", count=2, is_ragged=True), step("set_clock", at=0, hours=1)),
            *(step("blocks", count=1, is_ragged=True), step("set_clock", at=0, hours=0)),
            *(step("restart", at=0, back=6), step("wait", seconds=12)),
            *(step("restart", at=0, back=2), step("new_chain")),
        ],
        seed=5057,
        thread_s=0.002,
    ),
    "a new chain has a hole before its first fill": Program(
        [{"layout": STREAMING}],
        [
            *(step("blocks", count=8), HOUR, step("restart", at=0, back=5)),
            *(step("blocks", count=1), HOUR),
            *(step("tear", at=0, stream=FILLS, line=1, is_joined=True), step("new_chain")),
            *(HOUR, HOUR, step("restart", at=0, back=1), HOUR),
            *(step("new_chain"), step("miss", at=0, count=2, cut=0.2)),
        ],
        seed=227,
    ),
    "history has a plain block that was torn and written again": Program(
        [{"layout": PLAIN}],
        [
            step("blocks", count=10),
            step("tear", at=0, stream=FILLS, line=0, is_joined=False),
            step("tear", at=0, stream=FILLS, line=1, is_joined=True),
            step("restart", at=0, back=0),
        ],
        seed=6051,
    ),
    "a height is asked for while the files of an earlier chain are being loaded": Program(
        [{"layout": BY_BLOCK}, {"layout": STREAMING}],
        [
            *(step("new_chain"), step("blocks", count=4, is_ragged=True), step("blocks", count=6)),
            *(HOUR, step("new_chain")),
            step("subscribe", at=1, kind="account", start="height", back=6, subject=1),
        ],
        seed=6053,
    ),
    "a chain of a few blocks lies between the fills' old one and their new one": Program(
        [{"layout": STREAMING}],
        [
            *(step("blocks", count=4), HOUR, step("blocks", count=1, is_ragged=True)),
            *(step("blocks", count=3), step("new_chain"), step("new_chain")),
        ],
        seed=6227,
    ),
    "a resync leaps over the rest of a gap": Program(
        [{"layout": STREAMING, "books": "node"}],
        [
            START,
            step("blocks", count=6),
            step("follow", kind="statuses", back=None, at=0, subject=2, pause_s=0.3),
            step("set_clock", at=0, hours=3),
            step("set_clock", at=0, hours=0),
        ],
        seed=8202,
    ),
    "a resync follows a hole, and a client resumes past it": Program(
        [{"layout": STREAMING, "books": "node"}],
        [
            step("blocks", count=4),
            START,
            step("blocks", count=6),
            HOUR,
            step("babble", at=0),
            HOUR,
            step("follow", kind="statuses", back=13, at=0, subject=1),
            step("blocks", count=3, is_ragged=True),
            step("blocks", count=3, is_ragged=True),
            HOUR,
            step("miss", at=0, count=14),
        ],
        seed=9127,
    ),
    "the old chain's lines lie in a later hour's file": Program(
        [{"layout": BY_BLOCK}],
        [
            START,
            step("set_clock", at=0, hours=1),
            step("new_chain"),
            step("subscribe", kind="account", start="time", back=-2, at=0, subject=3, pause_s=1.5),
            step("set_clock", at=0, hours=0),
        ],
        seed=10569,
    ),
    "the new chain begins in an earlier hour's file": Program(
        [{"layout": BY_BLOCK}, {"layout": STREAMING}],
        [
            step("subscribe", kind="account", start="height", back=0, at=1, subject=0),
            HOUR,
            step("set_clock", at=1, hours=-1),
            step("start", at=1),
            step("new_chain"),
        ],
        seed=7252,
    ),
    "streaming files end in the middle of a block, and by-block ones follow": Program(
        [{"layout": BY_BLOCK}],
        [
            step("blocks", count=4),
            step("stall", at=0, stream=FILLS, count=4, loses=False),
            step("miss", count=4, at=0, layout=STREAMING),
            step("restart", at=0, back=3),
            step("miss", count=2, at=0, layout=BY_BLOCK, cut=HALF_THE_LINES),
            step("blocks", count=3),
            step("subscribe", kind="account", start="time", back=3, at=0, subject=5),
            step("wait", seconds=2.5),
            step("stop", at=0),
        ],
        seed=7329,
        thread_s=0.03,
    ),
    "streaming files end in the middle of a block, and plain ones follow": Program(
        [{"layout": BY_BLOCK}],
        [
            step("blocks", count=5),
            step("subscribe", kind="statuses", start="time", back=1, at=0, subject=0, pause_s=1.5),
            step("blocks", count=6),
            step("blocks", count=6),
            step("blocks", count=2),
            step("restart", back=2, at=0, layout=STREAMING, cut=0.2),
            step("miss", count=14, at=0, layout=PLAIN, cut=HALF_THE_LINES),
        ],
        seed=8226,
    ),
    "the files that a reader is in are pruned, and another layout follows": Program(
        [{"layout": PLAIN}],
        [
            step("follow", kind="fills", back=None, at=0, subject=2),
            START,
            step("miss", count=14, at=0, layout=STREAMING),
            step("crash", at=0),
            START,
            HOUR,
            step("prune", at=0, nth=0, stream=None),
        ],
        seed=7409,
    ),
    "plain files lack the block that a cursor is in the middle of": Program(
        [{"layout": PLAIN}],
        [
            step("blocks", count=2),
            step("stall", at=0, stream=FILLS, count=1, loses=True),
            step("blocks", count=6, is_ragged=True),
            step("stall", at=0, stream=DIFFS, count=2, loses=True),
            step("subscribe", kind="fills", start="cursor", back=6, at=0, subject=3, pause_s=0.3),
        ],
        seed=8138,
    ),
    "fills are lost just before the clock steps back": Program(
        [{"layout": STREAMING}],
        [
            START,
            step("blocks", count=5),
            step("set_clock", at=0, hours=1),
            step("blocks", count=5, is_ragged=True),
            step("set_clock", at=0, hours=3),
            step("blocks", count=6),
            step("stall", at=0, stream=TWAPS, count=1, loses=True),
            step("stall", at=0, stream=DIFFS, count=1, loses=True),
            step("stall", at=0, stream=FILLS, count=2, loses=True),
            step("stall", at=0, stream=FILLS, count=2, loses=True),
            step("follow", kind="fills", back=99, at=0, subject=3, pause_s=0.3),
            step("set_clock", at=0, hours=0),
        ],
        seed=10003,
    ),
    "files are pruned as a replay opens": Program(
        [{"layout": STREAMING}],
        [
            step("blocks", count=5),
            step("blocks", count=2),
            step("follow", kind="trades", back=1, at=0, subject=4),
            step("crash", at=0),
            step("miss", at=0, count=2, cut=0.9),
            START,
            step("restart", at=0, back=2, cut=0.2),
            step("restart", at=0, back=2),
            step("prune", at=0, nth=1, stream=None),
            step("stop", at=0),
            step("tear", at=0, stream=FILLS, line=2, is_joined=False),
            step("stall", at=0, stream=TWAPS, count=1, loses=True),
            START,
            HOUR,
            step("prune", at=0, nth=1, stream=None),
        ],
        seed=11162,
        thread_s=0.03,
    ),
    "TWAP statuses are lost just before a halt of the chain": Program(
        [{"layout": BY_BLOCK}],
        [
            HOUR,
            step("blocks", count=6, is_ragged=True),
            HOUR,
            step("stall", at=0, stream=TWAPS, count=14, loses=True),
            HOUR,
            step("ask", at=0, kind="running_twaps", subject=4, back=0, length=None),
        ],
        seed=5324,
    ),
    "a chain has fills in only one block": Program(
        [{"layout": STREAMING, "books": "node"}],
        [
            step("blocks", count=1),
            START,
            step("blocks", count=5),
            step("new_chain"),
            step("new_chain"),
            step("subscribe", kind="trades", start="live", back=3, at=0, subject=0, pause_s=1.5),
        ],
        seed=9739,
    ),
    "a hole in streaming files follows a block that plain files gave": Program(
        [{"layout": BY_BLOCK}, {"layout": PLAIN}],
        [
            step("restart", back=5, at=1, layout=STREAMING),
            step("miss", count=2, at=1, layout=PLAIN, cut=0.2),
        ],
        seed=13025,
    ),
    "a cursor is among the later payments of a block with a torn line": Program(
        [{"layout": STREAMING}],
        [
            *(step("tear", at=0, stream=MISC, line=1, is_joined=False), blocks(4), START),
            subscribe("funding", "cursor", 3),
        ],
        has_extras=True,
    ),
    "a cursor is beyond all the payments that a torn line has left of its block": Program(
        [{"layout": STREAMING}],
        [
            *(step("tear", at=0, stream=MISC, line=0, is_joined=False), blocks(3), START),
            subscribe("funding", "cursor", 2),
        ],
        has_extras=True,
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_rule_holds_when(name):
    assert run_program(PROGRAMS[name]).failure is None


def test_plain_history_is_in_order_after_older_files_with_heights():
    steps = [blocks(2), step("restart", at=0, back=2, layout=PLAIN), HOUR, HOUR, START]
    assert run_program(Program([{"layout": STREAMING}], steps)).failure is None
