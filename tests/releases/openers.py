"""Opens each stored fixture with today's code, and checks what it holds.

Expected books and trades are worked out here from the node's files that the fixture was made from.
"""

import json
import os
import shutil
from base64 import b64decode
from collections import defaultdict
from contextlib import closing
from decimal import Decimal
from hashlib import sha256
from unittest.mock import patch

import requests

from hlingest.backend import choose_backend
from hlingest.bus.layout import ID, MessageId, coin_of, version_in
from hlingest.client import Book
from hlingest.node.schema import Limits
from hlingest.store.checkpoint import CheckpointLoader
from hlingest.tail.compression import read_chunks, zstd
from hlingest.v1 import orderbook_pb2 as pb
from tests.releases.run_ids import MADE_IN, NODE, digest, set_run_id, version_1_id, version_2_ids
from tests.releases.scene import CLOSING, HEIGHTS, OPENING, SAMPLE, USER, write_misc_events
from tests.serve.test_public_api import Socket
from tests.support.accounts import funding_rows, ledger_rows
from tests.support.datasets import backfill, book, content, csv_rows, manifest_of, rows
from tests.support.process import Daemon, hlingest, wait_for


def _events(data_dir, stream, last_height=10**9):
    for path in sorted(data_dir.glob(f"{stream}_by_block/hourly/*/*")):
        data = zstd.decompress(path.read_bytes()) if path.suffix else path.read_bytes()
        for block in map(json.loads, data.splitlines()):
            yield from block["events"] if block["block_number"] <= last_height else ()


def _orders_in(snapshot):
    """Return each resting order's coin, price and size, by oid, in the order of the books."""
    return {
        order["oid"]: (coin, Decimal(order["limitPx"]), Decimal(order["sz"]))
        for coin, market in json.loads(snapshot.read_text())[1]
        for side in market["book_orders"]
        for _, order in side
    }


def _orders_at(height, data_dir, opening):
    orders = _orders_in(opening)
    for diff in _events(data_dir, "node_raw_book_diffs", height):
        if (change := diff["raw_book_diff"]) == "remove":
            del orders[diff["oid"]]
        else:
            size = change["new"]["sz"] if "new" in change else change["update"]["newSz"]
            orders[diff["oid"]] = (diff["coin"], Decimal(diff["px"]), Decimal(size))
    return orders


def _tids(data_dir, coins=()):
    fills = (fill for _, fill in _events(data_dir, "node_fills") if fill["crossed"])
    return sorted(fill["tid"] for fill in fills if not coins or fill["coin"] in coins)


def open_checkpoint(stored, folder):
    """Load a checkpoint that was taken at height 1006 of the sample."""
    loader = CheckpointLoader(choose_backend("auto", Limits()), stored.name)
    with (stored / "checkpoint.zst").open("rb") as file:
        for data in read_chunks(file):
            loader.feed(data)
    state = loader.finish().state
    orders = {
        order.oid: (coin, Decimal(order.px).scaleb(-8), Decimal(order.sz).scaleb(-8))
        for coin in state.table.coins()
        for order in state.table.freeze(coin)
    }
    assert (state.height, state.qualities.shared.label) == (1006, "exact")
    assert orders == _orders_at(1006, SAMPLE, OPENING)


def open_datasets(stored, folder):
    """Append the rest of its input to a copy of each dataset, which must then be whole."""
    manifests = sorted(stored.rglob("manifest.json"))
    assert manifests
    for number, path in enumerate(manifests):
        out = shutil.copytree(path.parent, folder / str(number))
        old = manifest_of(out)
        is_of_sample = not old["options"]["snapshot"].startswith(MADE_IN)
        source = (SAMPLE, OPENING) if is_of_sample else (NODE / "data", NODE / "opening.json")
        _check_appended(out, old, *source)


def _check_appended(out, old, data_dir, opening):
    coins, output = old["options"]["coins"], old["output"]
    flags = ["--append", "--format", output, *(f"--coin={coin}" for coin in coins)]
    new = backfill(data_dir, out, *flags, *["--statuses"] * ("statuses" in old["rows"]))
    assert (new["first"], new["quality"], new["gaps"]) == (old["first"], "exact", [])
    assert all(new["rows"][table] >= count for table, count in old["rows"].items())

    def orders_at(height):
        orders = _orders_at(height, data_dir, opening)
        return {oid: each for oid, each in orders.items() if not coins or each[0] in coins}

    assert _orders_in(out / "closing.json") == orders_at(10**9)
    if output == "parquet":
        assert {table: len(rows(out, table)) for table in new["rows"]} == new["rows"]
        assert sorted(row["tid"] for row in rows(out, "trades")) == _tids(data_dir, coins)
    if output == "parquet" and old["version"] > 1:  # version 1 stored no whole books
        assert book(out, "BTC", 1005)["orders"] == len(orders_at(1005))
    if output == "tardis":
        trades = [row for path in out.glob("trades/*/*") for row in csv_rows(path)]
        assert sorted(int(row["id"]) for row in trades) == _tids(data_dir, coins)


def finish_version_1(stored, folder, *more_flags):
    """Finish a run that b5fae0e began in /srv/node, and that was killed after one of four hours."""
    root = shutil.copytree(stored, folder / "node")
    data_dir, snapshot, out = root / "data", root / "opening.json", root / "out"
    set_run_id(out / ".work/run.json", version_1_id(data_dir, snapshot))
    # Shares are named by a hash of their file's path. Under other names they would not be read.
    shares = set(out.glob(".work/share-*"))
    for file in data_dir.glob("*/hourly/*/*"):
        old, new = (digest(f"{place}/{file.relative_to(root)}") for place in (MADE_IN, root))
        for share in out.glob(f".work/share-*-{old}-*"):
            share.rename(share.with_name(share.name.replace(old, new)))
    assert shares and not any(share.exists() for share in shares)

    flags = ["--snapshot", snapshot, "--engine", "python"]
    backfill(data_dir, out, *flags, *more_flags, segment_bytes=1)
    fresh = backfill(data_dir, folder / "fresh", *flags)
    assert content(out) == content(folder / "fresh")
    assert fresh["quality"] == "exact" and not (out / ".work").exists()


def finish_version_2(stored, folder):
    """Finish a run that 7845479 began in /srv/node, and that was killed after two of four hours."""
    out = shutil.copytree(stored / "out", folder / "out")
    work = out / ".work/hlingest"
    begun = json.loads((work / "run.json").read_text())
    assert begun.items() >= version_2_ids(MADE_IN).items()
    (work / "run.json").write_text(json.dumps(begun | version_2_ids(NODE)))
    for path in work.glob("books-*/*.json"):
        text = path.read_text().replace(f"{MADE_IN}/out", str(out))
        path.write_text(text.replace(f"{MADE_IN}/data", str(NODE / "data")))
    # The links keep these inodes from going to new files, should the staged ones be deleted.
    for path in (staged := list(work.glob("staged/*"))):
        (folder / path.name).hardlink_to(path)
    inodes = {path.stat().st_ino for path in staged}

    flags = ["--snapshot", NODE / "opening.json", "--engine", "python"]
    backfill(NODE / "data", out, *flags, segment_bytes=1)
    assert len(inodes & {path.stat().st_ino for path in out.glob("*/*/*.parquet")}) == 7
    fresh = backfill(NODE / "data", folder / "fresh", *flags)
    assert content(out) == content(folder / "fresh")
    assert fresh["quality"] == "exact" and not (out / ".work").exists()


def open_stream(stored, folder):
    """Apply a stream's messages to the client's books. It was stored from the sample.

    tests/publish/test_stored_stream.py also reads it through a real NATS server.
    """
    stream = json.loads((stored / "stream.json").read_text())
    assert version_in(stream["config"]["description"]) == (1, 10)
    updates, tids = defaultdict(list), []
    for subject, headers, text in stream["messages"]:
        if subject.startswith("hlingest.deltas."):
            [update] = pb.SubscribeDeltasResponse.FromString(b64decode(text)).updates
            assert MessageId.of_header(headers[ID]).height == update.height
            updates[coin_of(subject)].append(update)
        elif subject.startswith("hlingest.trades."):
            tids += [t.tid for t in pb.SubscribeTradesResponse.FromString(b64decode(text)).trades]
    orders = []
    for coin in sorted(updates):
        local = Book(coin)
        assert all(local._apply([update]) for update in updates[coin])
        orders += [(each.oid, (coin, each.px, each.sz)) for each in local.orders()]
    assert orders == list(_orders_in(CLOSING).items())
    assert sorted(tids) == _tids(SAMPLE)


def open_history(fixture, tmp_path):
    """Ask a daemon that has this index, and none of the events that it was made from.

    Those were the sample's fills, without the empty line of block 1011, and from version 2 on those
    in `misc_events.json`. An index of version 1 must take in such events from the node's files.
    """
    state, data = shutil.copytree(fixture, tmp_path / "state"), tmp_path / "data"
    for stream in ("node_order_statuses_by_block", "node_raw_book_diffs_by_block"):
        shutil.copytree(SAMPLE / stream, data / stream)
    [source] = SAMPLE.glob("node_fills_by_block/hourly/*/*")
    (last_line := data / source.relative_to(SAMPLE)).parent.mkdir(parents=True)
    last_line.write_text(
        json.dumps(json.loads(source.read_text().splitlines()[-1]) | {"events": []}) + "\n"
    )
    if (stored := fixture / "misc_events.json").exists():
        misc_events = json.loads(stored.read_text())
        write_misc_events(data, HEIGHTS[-1:])
    else:
        misc_events = write_misc_events(data, HEIGHTS)
    flags = ["--data-dir", data, "--snapshot", OPENING, "--state-dir", state]
    daemon = Daemon(tmp_path / "log", flags, {"stale_after_s": 1000})

    def ask(**request):
        return requests.post(f"http://{daemon.listening['http']}/info", json=request, timeout=30)

    try:
        daemon.connect()
        wait_for(lambda: ask(type="userFills", user=USER).ok)
        fills = list(_events(SAMPLE, "node_fills"))
        for user in {user for user, _ in fills}:
            expected = [fill for owner, fill in fills if owner == user]
            assert ask(type="userFills", user=user).json() == expected[::-1]
        takers = [fill for _, fill in fills if fill["crossed"]]
        for coin in {fill["coin"] for fill in takers}:
            own = [fill for fill in takers if fill["coin"] == coin]
            period = {"coin": coin, "interval": "1m", "startTime": own[0]["time"]}
            assert "a gap" in ask(type="candleSnapshot", req=period).text
            with closing(Socket(daemon)) as socket:
                socket.ask("subscribe", type="candle", coin=coin, interval="1m")
                candle = socket.receive()["data"]
            assert (candle["o"], candle["c"], candle["n"]) == (
                own[0]["px"],
                own[-1]["px"],
                len(own),
            )
            assert Decimal(candle["v"]) == sum(Decimal(fill["sz"]) for fill in own)
            trades = ask(type="recentTrades", coin=coin).json()
            assert [each["tid"] for each in trades] == [fill["tid"] for fill in own[::-1]]
        assert len(ask(type="twapHistory", user=USER).json()) == 3
        assert [each.twap_id for each in daemon.stub.GetTwaps(pb.GetTwapsRequest()).twaps] == [1001]
        paid = funding_rows(misc_events, USER)
        period = {"user": USER, "startTime": paid[0]["time"], "endTime": paid[-1]["time"]}
        wait_for(lambda: (got := ask(type="userFunding", **period)).ok and got.json() == paid)
        updates = ask(type="userNonFundingLedgerUpdates", **period)
        assert updates.json() == ledger_rows(misc_events, USER)
        assert "X-Hlingest-Partial" not in updates.headers
        assert not daemon.status().errors
    finally:
        daemon.kill()


def open_archive(stored, folder):
    """Go on with an archive of the sample's fills, which a host had copied to /srv/archive."""
    data_dir, to, memory = folder / "data", folder / "archive", folder / "hlingest"
    hour = "node_fills_by_block/hourly/20260505/12"
    shutil.copytree((SAMPLE / hour).parent, (data_dir / hour).parent)
    (data_dir / hour).with_name("13").write_text("{}\n")
    [known] = stored.glob("archives-*.json")
    name = "archives-{}.json".format
    assert known.name == name(sha256(b"/srv/data").hexdigest()[:16])
    memory.mkdir()
    (memory / name(sha256(bytes(data_dir.resolve())).hexdigest()[:16])).write_text(
        known.read_text().replace("/srv/archive", str(to))
    )
    command = ["archive", "--data-dir", data_dir, "--to", to, "--prune", "--json"]
    with patch.dict(os.environ, XDG_STATE_HOME=str(folder)):
        assert "mounted" in hlingest(*command).stderr
        shutil.copytree(stored / "archive", to)
        summary = json.loads(hlingest(*command).stdout)
    assert (summary["already_there"], summary["copied"], summary["deleted"]) == (1, 0, 1)
    assert zstd.decompress((to / f"{hour}.zst").read_bytes()) == (SAMPLE / hour).read_bytes()


OPENERS = {
    "archive-v1": open_archive,
    "backfill-v1": open_datasets,
    "backfill-v1-unfinished": finish_version_1,
    "backfill-v2": open_datasets,
    "backfill-v2-unfinished": finish_version_2,
    "checkpoint-v1": open_checkpoint,
    "checkpoint-v2": open_checkpoint,
    "history-v1": open_history,
    "history-v2": open_history,
    "nats-v1": open_stream,
}
