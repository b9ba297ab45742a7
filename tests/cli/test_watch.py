import json
import math
import os
import pty
import re
import signal
import subprocess
from decimal import Decimal
from select import select

from tests.support import lines
from tests.support.mirror import levels_of
from tests.support.process import COMMAND, hlingest, printed_by, start, wait_for
from tests.support.simulated import DIFFS, STATUSES


def test_piped_it_prints_json_lines_and_ends_with_its_reader(node, daemon):
    command = [*COMMAND, "watch", "BTC", "--grpc", daemon.address, "--depth", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        daemon.wait_for_status(lambda status: status.subscribers == 2)
        node.advance(60)
        seen = set()
        while len(seen) < 2:
            line = json.loads(process.stdout.readline())
            seen.add(line["type"])
            if line["type"] == "book":
                expected = levels_of(node.books[line["height"]]["BTC"], "B", 2)
                assert [tuple(level.values()) for level in line["bids"]] == expected
                assert (line["quality"], line["stale"]) == ("exact", False)
        process.stdout.close()
        wait_for(lambda: node.advance() and process.poll() is not None)
        assert process.stderr.read() == b""


def test_in_a_terminal_it_draws_the_ladder(node, daemon):
    ours, theirs = pty.openpty()
    terminal = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "30"}
    process = subprocess.Popen(
        [*COMMAND, "watch", "ETH", "--usd", "--grpc", daemon.address], stdout=theirs, env=terminal
    )

    def shows(*texts):
        screen = re.sub(r"\x1b\[[\d;?]*\w", "", os.read(ours, 1 << 16).decode(errors="ignore"))
        return all(text in screen for text in texts)

    try:
        best_bid = levels_of(node.sim.listing()["ETH"], "B", 1)[0][0].removesuffix(".0")
        wait_for(
            lambda: shows(
                f"height {node.sim.height}", "exact", "spread", "$", "█", "a column", best_bid
            )
        )
        daemon.kill()
        wait_for(lambda: shows("STALE"))
        process.send_signal(signal.SIGINT)
        os.set_blocking(ours, False)
        assert process.wait(30) == 0
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)


def test_a_spot_pair_by_name_with_merged_levels(node, daemon):
    shown = printed_by("watch", "HYPE/USDC", "--grpc", daemon.address, "--group", "0.5", until=bool)
    book, asks = json.loads(shown.splitlines()[0]), levels_of(node.sim.listing()["@107"], "A")
    px = Decimal(math.ceil(2 * Decimal(asks[0][0]))) / 2
    sz = sum(Decimal(sz) for at, sz, _ in asks if Decimal(at) <= px)
    assert (book["coin"], Decimal(book["asks"][0]["px"]), Decimal(book["asks"][0]["sz"])) == (
        "@107",
        px,
        sz,
    )
    assert hlingest("watch", "BTC", "--grpc", daemon.address, "--seconds", 0.1).returncode == 0
    assert hlingest("watch", "BTC", "--grpc", daemon.address, "--group", "0").returncode == 2


def test_a_market_that_is_not_listed_is_not_exact_until_it_appears(tmp_path, node, daemon):
    def books():
        return [json.loads(line) for line in out.read_text().split("\n")[:-1]]

    out, err = tmp_path / "out", tmp_path / "err"
    out.touch()
    with start(["watch", "NEW", "--grpc", daemon.address], {}, stdout=out, stderr=err) as process:
        try:
            first = wait_for(books)[0]
            height, placed = node.sim.height + 1, lines.order(1, coin="NEW")
            node.append(STATUSES, lines.block(height, lines.status("open", placed)))
            node.append(DIFFS, lines.block(height, lines.new(1, coin="NEW")))
            listed = wait_for(lambda: [each for each in books() if each["bids"]])[0]
        finally:
            process.kill()
    assert (first["unlisted"], first["quality"]) == (True, "partial")
    assert "unlisted" not in listed and listed["quality"] == "exact"
    assert err.read_text().count("no market NEW") == 1


def test_in_a_terminal_it_says_not_listed(daemon):
    ours, theirs = pty.openpty()
    terminal = {"TERM": "xterm", "COLUMNS": "100", "LINES": "30"}
    command = [*COMMAND, "watch", "btc", "--grpc", daemon.address]
    process = subprocess.Popen(command, stdout=theirs, env=os.environ | terminal)
    screen = bytearray()

    def drawn():
        while select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 1 << 16))
        return screen

    try:
        wait_for(lambda: b"not listed" in drawn())
        assert b"exact" not in screen
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)


def test_without_a_daemon(daemon):
    daemon.kill()
    done = hlingest("watch", "BTC", "--grpc", daemon.address)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "no answer" in done.stderr
