"""Odd input and a failing disk make the index's answers partial at worst, and never wrong."""

import asyncio
import json
import resource
import threading
from contextlib import closing
from dataclasses import replace

import psutil
import pytest

from hlingest.events.errors import NotYetError
from hlingest.events.index import history
from hlingest.events.index.database import Database
from tests.serve.test_history import MINUTE_MS, candles_of, legs_in, slowly
from tests.serve.test_passing_on import ask
from tests.serve.test_public_api import Socket
from tests.support.process import wait_for
from tests.support.simulated import DIFFS, FILLS, HOUR_NS, STATUSES


def start(start_daemon, node, *flags):
    daemon = start_daemon(*node.flags, *flags, stale_after_s=1000)
    daemon.wait_for_status(lambda status: status.caught_up)
    return daemon


def btc_trades(blocks):
    return [leg for _, leg in legs_in(blocks) if leg["coin"] == "BTC" and leg["crossed"]]


def test_a_block_from_the_future_does_not_keep_its_trades_the_newest(node, start_daemon):
    node.write(node.make(20))
    daemon, blocks = start(start_daemon, node), node.make(200)
    wild = next(block for block in blocks if btc_trades([block]))
    node.write(blocks, [STATUSES, DIFFS])
    late = replace(wild, time_ns=wild.time_ns + 9000 * HOUR_NS)
    node.write([late if block is wild else block for block in blocks], [FILLS])
    newest = [leg["tid"] for leg in btc_trades(blocks)[::-1][:10]]
    assert not {leg["tid"] for leg in btc_trades([wild])} & set(newest)

    def recent_tids():
        answer = ask(daemon, type="recentTrades", coin="BTC")
        return answer.ok and [trade["tid"] for trade in answer.json()]

    wait_for(lambda: recent_tids() == newest)


def test_a_candle_is_partial_while_the_index_cannot_be_written(tmp_path, node, start_daemon):
    blocks = slowly(node, 40)
    daemon = start(start_daemon, node, "--state-dir", tmp_path / "state")
    process = psutil.Process(daemon.process.pid)
    process.rlimit(resource.RLIMIT_FSIZE, (20_000, process.rlimit(resource.RLIMIT_FSIZE)[1]))
    blocks += slowly(node, 20)
    daemon.wait_for_status(lambda status: status.counters["index_failure"])
    blocks += node.write(node.make(100))
    daemon.wait_for_height(blocks[-1].height)
    with closing(Socket(daemon)) as socket:
        socket.ask("subscribe", type="candle", coin="BTC", interval="1m")
        socket.connection.send(json.dumps({"method": "ping"}))
        messages = list(iter(socket.receive, {"channel": "pong"}))
        socket.ask("subscribe", type="userFills", user=legs_in(blocks)[-1][0])
        while (snapshot := socket.receive())["channel"] != "userFills":
            messages.append(snapshot)
    assert snapshot["partial"]
    right = candles_of(blocks, "BTC", "1m", MINUTE_MS)[-1]
    for message in messages:
        if message["channel"] == "candle" and not message.get("partial"):
            assert message["data"]["n"] == right["n"]


def test_a_disk_that_hangs_refuses_questions_at_once_and_queues_none(monkeypatch):
    monkeypatch.setattr(history, "_ANSWER_S", 0.05)
    disk_answers, asked = threading.Event(), []

    async def ask_while_it_hangs():
        index = history.HistoryIndex(Database(None, 1 << 20), {}, frozenset(), asked.append)
        for question in (lambda _: disk_answers.wait(), *[asked.append] * 20):
            with pytest.raises(NotYetError, match="busy"):
                await index.ask(question)
        disk_answers.set()
        await index.write([])
        await index.close()

    asyncio.run(ask_while_it_hangs())
    assert not asked
