"""What a node upgrade can do to its lines: new fields, another order, white space."""

import json
import re
from contextlib import closing

import pytest

from hlingest.backend import choose_backend
from hlingest.node.novelties import MAX_NAMES
from hlingest.node.schema import Limits
from hlingest.sim import LAYOUTS
from hlingest.store.dump import dump
from tests.native import fuzz
from tests.serve.test_public_api import Socket
from tests.support.lines import block, load, order, run_engine, status
from tests.support.process import hlingest, wait_for
from tests.support.simulated import FILLS, Node

NOVEL = {"text": 'é"\n', "list": [1.5, None, {"big": 10**30}]}
OPTIONAL = {"hash", "builder", "cloid", "isPositionTpsl", "reduceOnly", "timestamp", "twapId"}
SPELLINGS = {
    "new fields": lambda pairs: [("novel", NOVEL), *pairs, ("later", 1)],
    "keys reversed": lambda pairs: pairs[::-1],
    "optional fields absent": lambda pairs: [each for each in pairs if each[0] not in OPTIONAL],
}


def respelled(lines, change, **spacing):
    """Changes every object, but for the markets of a snapshot and the new values themselves."""

    def changed(pairs):
        return dict(pairs if pairs[0][0] == "book_orders" else change(pairs))

    values = (json.loads(line, object_pairs_hook=changed) for line in lines.splitlines())
    return "".join(json.dumps(each, **spacing) + "\n" for each in values).encode()


def upgrade(node, change):
    for path in node.data_dir.glob("*/hourly/*/*"):
        path.write_bytes(respelled(path.read_bytes(), change))


def with_bare_sizes(node):
    """Writes each order's size as a JSON number, which is valid but left to pydantic."""
    for path in node.data_dir.glob("node_order_statuses*/hourly/*/*"):
        path.write_bytes(re.sub(rb'"sz":"([\d.]+)"', rb'"sz":\1', path.read_bytes()))


def subscribed(daemon, channel, **subject):
    """Yields the data of a WebSocket channel's messages."""
    with closing(Socket(daemon)) as socket:
        socket.ask("subscribe", type=channel, **subject)
        while True:
            yield socket.receive_on(channel)["data"]


def replayed(node, *flags):
    return hlingest("replay", node.data_dir, "--snapshot", node.opening, "--json", *flags)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_scanner_takes_it_all_and_agrees_with_pydantic(native, layout, spelling):
    inputs = [
        respelled(each, SPELLINGS[spelling], separators=(" , ", " :\t"))
        for each in fuzz.sample(layout, 1)
    ]
    scanned, validated = (fuzz.observed(each, layout, *inputs) for each in fuzz.backends(Limits()))
    assert scanned == validated and scanned["changes"] and scanned["fills"][0]
    backend = choose_backend("native", Limits())
    counts = run_engine(backend, layout, *inputs[:3]).counts
    assert counts["read_by_scanner"] and not counts["read_by_pydantic"]
    assert not fuzz.fills_of(backend, layout, inputs[3])[1].counts["read_by_pydantic"]
    entry = re.search(rb'\["0x', inputs[2]).start()
    assert len(backend.scan_entries(inputs[2], entry)[1]) > 1


def test_the_names_of_unknown_fields_are_bounded(backend):
    events = [status("open", order(oid, **{f"field{oid}": 1})) for oid in range(1, 501)]
    outcome = run_engine(backend, "by_block", block(1, *events))
    counted = {name: n for name, n in outcome.counts.items() if name.startswith("unknown_field:")}
    assert len(outcome.oids()) == 500 == sum(counted.values()) and len(counted) == MAX_NAMES + 1


@pytest.mark.both_engines
def test_unknown_fields_are_logged_once_and_passed_on(tmp_path, start_daemon):
    node = Node(tmp_path)
    written = node.write(node.make(1))
    daemon = start_daemon(*node.flags, stale_after_s=1000)
    daemon.wait_for_height(written[-1].height)
    blocks, change = node.make(60), lambda pairs: [*pairs, ("novel", NOVEL)]
    for each in blocks:
        for events in (each.statuses, each.diffs, each.fills):
            events[:] = [respelled(event, change).strip() for event in events]
    user = json.loads(next(fill for each in blocks for fill in each.fills))[0]
    books, own_fills = (
        subscribed(daemon, "l4Book", coin="BTC"),
        subscribed(daemon, "userFills", user=user),
    )
    next(books), next(own_fills)
    node.write(blocks)
    statuses, diffs, fills = (
        [json.loads(event) for each in blocks for event in getattr(each, name)]
        for name in ("statuses", "diffs", "fills")
    )
    statuses = [each for each in statuses if each["order"]["coin"] == "BTC"]
    diffs = [each for each in diffs if each["coin"] == "BTC"]
    sent_statuses, sent_diffs, sent_fills = [], [], []
    while len(sent_statuses) < len(statuses) or len(sent_diffs) < len(diffs):
        updates = next(books)["Updates"]
        sent_statuses += updates["order_statuses"]
        sent_diffs += updates["book_diffs"]
    own = [fill for owner, fill in fills if owner == user]
    while len(sent_fills) < len(own):
        sent_fills += next(own_fills)["fills"]
    assert (sent_statuses, sent_diffs, sent_fills) == (statuses, diffs, own)

    daemon.wait_for_status(lambda now: now.counters["unknown_field:fill.novel"] == len(fills))
    bids, asks = next(subscribed(daemon, "l4Book", coin="BTC"))["Snapshot"]["levels"]
    placed = {each["order"]["oid"] for each in statuses if each["status"] in ("open", "triggered")}
    newer = [each for each in bids + asks if each["oid"] in placed]
    assert newer and all(each["novel"] == NOVEL for each in newer)
    logged = re.findall(r'"field": "([\w.]+)"', daemon.log_path.read_text())
    assert {"status.novel", "order.novel", "new.novel", "fill.novel"} <= set(logged)
    assert len(logged) == len(set(logged))


def test_replay_names_unknown_fields_and_has_no_other_warning(tmp_path, native):
    node = Node(tmp_path)
    blocks = node.write(node.make(30))
    upgrade(node, lambda pairs: [*pairs, ("novel", 1)] if pairs[0][0] == "local_time" else pairs)
    assert replayed(node).stderr.split("\n")[:-1] == [
        "warning: the node writes a field that hlingest does not know: "
        f"envelope.novel ({3 * len(blocks)} in all)"
    ]


def test_every_command_says_when_events_take_the_slow_path(tmp_path, native, start_daemon):
    node = Node(tmp_path)
    node.write(node.make(30))
    assert "pydantic" not in replayed(node).stderr
    with_bare_sizes(node)
    cause = "the scanner does not take how the node writes the field 'sz'"
    flags = ["--snapshot", node.opening, "--out", tmp_path / "out"]
    for output in (replayed(node).stderr, hlingest("backfill", node.data_dir, *flags).stderr):
        assert cause in " ".join(output.split())
    doctor = hlingest("doctor", "--data-dir", node.data_dir, "--json")
    assert cause in doctor.stdout
    daemon = start_daemon(*node.flags, engine="native")
    wait_for(lambda: cause in daemon.log_path.read_text())


@pytest.mark.parametrize("spelling", ["new fields", "keys reversed"])
def test_streaming_fills_that_a_restart_writes_again_are_known_as_such(tmp_path, backend, spelling):
    node = Node(tmp_path, "streaming")
    node.write(node.make(15))
    fills = node.path(FILLS).read_bytes()
    again = re.sub(rb'("local_time":"\d{3})\d', rb"\g<1>9", fills)
    once, twice = (
        fuzz.observed_fills(backend, "streaming", respelled(each, SPELLINGS[spelling]))
        for each in (fills, fills + again)
    )
    assert len({height for height, *_ in once[0]}) > 1
    assert twice[:2] == (once[0], [])


def test_no_unknown_field_makes_a_dump_unreadable(backend):
    deep = json.loads("[" * 45 + "]" * 45)
    placed = order(1, deep=deep, long="x" * (2 << 20), small=1)
    state = run_engine(backend, "by_block", block(1, status("open", placed))).state
    loaded = load(backend, b"".join(dump(1, state.freeze())))
    assert loaded.table.get("BTC", 1).unknown == b',"small":1'
