"""What a release offered keeps working, and what it stored keeps opening.

These tests stand where a user does, so they import nothing internal but the settings. If one fails,
mend the code and not the fixture.
"""

import gzip
import hashlib
import importlib
import inspect
import json
import re
import shutil
import subprocess
import sys
import tomllib
import typing
from collections import defaultdict
from contextlib import closing, suppress
from pathlib import Path

import pyarrow.parquet
import pytest
import requests
import websocket
from prometheus_client.parser import text_string_to_metric_families

from hlingest import HlingestError
from hlingest.client import Book, ClientError, Level, Quality
from hlingest.config import load_settings
from tests.support.datasets import backfill, content, files_in
from tests.support.process import hlingest, replay_json, wait_for

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "fixtures"
SAMPLE = FIXTURES / "sample"
OPENING = SAMPLE / "opening.json"
SURFACE = tomllib.loads((FIXTURES / "released/surface.toml").read_text())
TOKEN = "a-token"


def lacking(released, now, where=""):
    """All that was released and is gone or changed. Additions do not count."""
    if now is None:
        return [where]
    if isinstance(released, dict):
        return [
            loss
            for name, part in released.items()
            for loss in lacking(part, now.get(name), f"{where} {name}".strip())
        ]
    if isinstance(released, list):
        return [f"{where} {each}" for each in released if each not in now]
    return [] if now == released else [f"{where} was {released}, and is {now}"]


def keys_of(value, prefix=""):
    """A JSON value's keys at every depth, as `outer.inner`. Lists are looked through."""
    if isinstance(value, list):
        return {key for each in value for key in keys_of(each, prefix)}
    if not isinstance(value, dict):
        return set()
    return {
        key
        for name, inner in value.items()
        for key in {prefix + name} | keys_of(inner, f"{prefix}{name}.")
    }


def append_sample(data_dir, blocks, fills_prefix=b""):
    """Those of the sample's twelve blocks, counted from 0."""
    for source in SAMPLE.glob("*/hourly/*/*"):
        lines = source.read_bytes().splitlines(keepends=True)
        target = data_dir / source.relative_to(SAMPLE)
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("ab") as file:
            file.write(fills_prefix if "fills" in source.parts[-4] else b"")
            file.writelines(lines[block] for block in blocks)


def test_losses_count_and_additions_do_not():
    released = {"a": {"keys": ["x", "y"], "type": "int"}, "b": []}
    assert not lacking(released, {"a": {"keys": {"x", "y", "z"}, "type": "int"}, "b": [], "c": 1})
    assert lacking(released, {"a": {"keys": {"x"}, "type": "str"}}) == [
        "a keys y",
        "a type was int, and is str",
        "b",
    ]


# The proto


def buf_breaking(proto):
    buf = Path(sys.executable).with_name("buf")
    released = FIXTURES / "released/proto"
    # The released rules, so that loosening today's does not get a break through.
    command = [buf, "breaking", proto, "--against", released, "--config", released / "buf.yaml"]
    return subprocess.run(command, capture_output=True, text=True, cwd=proto, timeout=100)


def test_the_proto_breaks_nothing():
    done = buf_breaking(ROOT / "proto")
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_removed_proto_field_is_caught(tmp_path):
    proto = shutil.copytree(ROOT / "proto", tmp_path / "proto")
    file = proto / "hlingest/v1/orderbook.proto"
    file.write_text(re.sub(r"\bstring coin = 1;", "", file.read_text(), count=1))
    done = buf_breaking(proto)
    assert done.returncode != 0 and re.search(r'"coin".* deleted', done.stdout), done.stderr


# Commands and settings


@pytest.mark.parametrize("command", SURFACE["commands"])
def test_a_command_takes_its_flags(command, monkeypatch):
    """Flags are parsed before --help is obeyed, so one that the help hides still passes."""
    released = SURFACE["commands"][command]
    monkeypatch.setenv("COLUMNS", "300")
    options = [f"{flag}=1" for flag in released["options"]]
    done = hlingest(command, *options, *released.get("switches", []), "--help")
    assert done.returncode == 0, done.stderr
    text = re.sub(r"\x1b\[[\d;]*m", "", done.stdout)
    choices = {
        flag: listed.split("|")
        for flag, listed in re.findall(r"(--[\w-]+) +[<\[]([\w|]+)[>\]]", text)
    }
    assert lacking(released.get("choices", {}), choices) == []


def test_the_version_flag():
    assert re.fullmatch(r"hlingest \d\S*\n", hlingest("--version").stdout)


def test_every_setting_is_read_from_a_file_and_from_a_variable(tmp_path, monkeypatch):
    released, config = SURFACE["settings"], tmp_path / "config.toml"
    config.write_text("".join(f"{name} = {json.dumps(each)}\n" for name, each in released.items()))
    from_file = load_settings(config)
    assert lacking(list(released), from_file.model_fields_set) == []
    monkeypatch.setenv("HLINGEST_CONFIG", str(config))
    assert load_settings() == from_file
    monkeypatch.delenv("HLINGEST_CONFIG")
    for name, value in released.items():
        text = ",".join(value) if isinstance(value, list) else str(value)
        monkeypatch.setenv(f"HLINGEST_{name.upper()}", text)
    from_variables = load_settings()
    assert lacking(list(released), from_variables.model_fields_set) == []
    assert from_variables == from_file


def test_settings_keep_their_choices_and_the_daemon_its_addresses():
    for name, choices in SURFACE["setting_choices"].items():
        for choice in choices:
            load_settings(**{name: choice})
    settings = load_settings()
    assert (str(settings.grpc), str(settings.http)) == ("127.0.0.1:50052", "127.0.0.1:8052")


# Python


def parameters_of(function):
    return {
        name: each.replace(annotation=each.empty)
        for name, each in inspect.signature(function).parameters.items()
        if name != "self"
    }


def broken_calls(released, function):
    """The parameters for which a call that fitted the released signature now fails or differs."""
    old, new = parameters_of(eval(f"lambda {released}: None")), parameters_of(function)

    def is_kept(position, was):
        if was.kind is was.VAR_POSITIONAL:
            return [each.kind for each in new.values()][position : position + 1] == [was.kind]
        if not (now := new.get(was.name)) or was.default not in (was.empty, now.default):
            return False
        if was.kind is was.KEYWORD_ONLY:
            return now.kind in (now.KEYWORD_ONLY, now.POSITIONAL_OR_KEYWORD)
        return now.kind is was.kind and list(new).index(was.name) == position

    def is_required(each):
        is_variadic = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        return each.default is each.empty and not is_variadic

    changed = [each.name for place, each in enumerate(old.values()) if not is_kept(place, each)]
    return changed + [name for name, each in new.items() if name not in old and is_required(each)]


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, c=2, d=3, **more: None, []),
        (lambda a, b=1: None, ["c"]),
        (lambda a, b=5, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, c=2, b=1: None, ["b"]),
        (lambda a, b=1, *, c=2, d: None, ["d"]),
    ],
)
def test_a_changed_signature_is_caught(function, broken):
    assert broken_calls("a, b=1, *, c=2", function) == broken


@pytest.mark.parametrize("module_name", SURFACE["python"])
def test_a_module_keeps_its_names_members_and_parameters(module_name):
    released, module = SURFACE["python"][module_name], importlib.import_module(module_name)
    assert lacking(released["names"], dir(module)) == []
    assert lacking(released["names"], getattr(module, "__all__", dir(module))) == []
    for name, members in released.get("members", {}).items():
        owner = Book("BTC") if name == "Book" else getattr(module, name)
        assert lacking(members, [*dir(owner), *getattr(owner, "__annotations__", ())], name) == []
    for path, signature in released.get("calls", {}).items():
        name, _, method = path.partition(".")
        function = getattr(getattr(module, name), method) if method else getattr(module, name)
        assert broken_calls(signature, function) == [], path


def test_the_python_types_keep_their_nature():
    assert issubclass(ClientError, HlingestError) and issubclass(HlingestError, Exception)
    assert tuple(Level(px=1, sz=2, n=3)) == (1, 2, 3)  # a fourth field would break unpacking
    assert set(typing.get_args(Quality)) >= {"exact", "approximate", "partial", "damaged"}


# A running daemon


def series_of(text):
    """Each metric's type, and the values of its labels."""
    series = defaultdict(lambda: defaultdict(list))
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            series[sample.name]["type"] = family.type
            for label, value in sample.labels.items():
                series[sample.name][label].append(value)
    return series


def routes_of(daemon):
    def answers(path, headers=None):
        return daemon.get(path, headers)[0] == 200

    released, bearer = SURFACE["routes"], {"Authorization": f"Bearer {TOKEN}"}
    return {
        "open": [path for path in released["open"] if answers(path)],
        "guarded": [
            path
            for path in released["guarded"]
            if answers(path, bearer) and answers(f"/t/{TOKEN}{path}")
        ],
    }


def info_of(url, headers):
    found = {}
    for name, released in SURFACE["info"].items():
        request = {"type": name, **released.get("request", {})}
        answer = requests.post(f"http://{url}/info", json=request, headers=headers, timeout=30)
        if answer.ok:
            found[name] = released | {"keys": keys_of(answer.json())}
    return found


class Listener:
    """Subscribes to every released channel, and notes the keys that each one sends."""

    def __init__(self, url, headers):
        self.channels = {}
        self._socket = websocket.create_connection(f"ws://{url}/ws", header=headers, timeout=15)
        for name, released in SURFACE["channels"].items():
            subscription = {"type": name, **released["request"]}
            self._socket.send(json.dumps({"method": "subscribe", "subscription": subscription}))
        self._socket.send(json.dumps({"method": "ping"}))
        self.read_until(lambda: "pong" in self.channels)

    def read_until(self, condition):
        """Or until nothing more comes."""
        with suppress(websocket.WebSocketTimeoutException):
            while not condition():
                message = json.loads(self._socket.recv())
                name = message["channel"]
                assert name != "error", message
                blank = SURFACE["channels"].get(name, {}) | {"keys": set()}
                self.channels.setdefault(name, blank)["keys"] |= keys_of(message.get("data"))

    def close(self):
        self._socket.shutdown()


@pytest.mark.both_engines
def test_a_daemon_keeps_its_routes_channels_metrics_and_status(tmp_path, node, start_daemon):
    data_dir, tokens = tmp_path / "sample", tmp_path / "tokens"
    tokens.write_text(TOKEN)
    append_sample(data_dir, range(4), fills_prefix=b"garbage\n")  # for an error in the status
    daemon = start_daemon(
        *("--data-dir", data_dir, "--snapshot", OPENING, "--meta", tmp_path / "meta"),
        *("--state-dir", tmp_path / "state"),
        token_file=tokens,
        stale_after_s=1000,
        checkpoint_interval_s=0.05,
    )
    daemon.wait_for_log('"ready"')
    host, bearer = daemon.listening["http"], {"Authorization": f"Bearer {TOKEN}"}
    ways_in = [(host, bearer), (f"{host}/t/{TOKEN}", {})]
    with closing(Listener(*ways_in[0])) as plain, closing(Listener(*ways_in[1])) as prefixed:
        append_sample(data_dir, range(4, 12))
        for each in (plain, prefixed):
            each.read_until(lambda each=each: not lacking(SURFACE["channels"], each.channels))
            assert lacking(SURFACE["channels"], each.channels) == []

    def metrics():
        return daemon.get("/metrics", bearer)[1]

    wait_for(lambda: re.search(r"(?m)^hlingest_height 1012", metrics()))
    wait_for(lambda: re.search(r"(?m)^hlingest_checkpoints_total [1-9]", metrics()))
    assert lacking(SURFACE["metrics"], series_of(metrics())) == []
    assert lacking(SURFACE["routes"], routes_of(daemon)) == []
    for way_in in ways_in:
        assert lacking(SURFACE["info"], info_of(*way_in)) == []
    status = hlingest("status", "--grpc", daemon.address, "--token-file", tokens, "--json")
    assert lacking(SURFACE["json"]["status"], keys_of(json.loads(status.stdout))) == []


# Offline output


def test_replay_keeps_its_json():
    summary = replay_json(SAMPLE, "--snapshot", OPENING, "--verify", SAMPLE / "closing.json")
    assert lacking(SURFACE["json"]["replay"], keys_of(summary)) == []


def columns_of(path):
    if path.suffix == ".parquet":
        return {field.name: str(field.type) for field in pyarrow.parquet.read_schema(path)}
    with gzip.open(path, "rt") as file:
        return {name: place for place, name in enumerate(file.readline().strip().split(","))}


@pytest.mark.parametrize("output", ["parquet", "tardis"])
def test_backfill_keeps_its_json_manifest_and_columns(tmp_path, output):
    data_dir, out = tmp_path / "data", tmp_path / "out"
    # With a gap and an error, so that the manifest lists one of each.
    append_sample(data_dir, [*range(10), 11], fills_prefix=b"garbage\n")
    flags = ["--snapshot", OPENING, "--format", output, "--statuses", "--json"]
    done = hlingest("backfill", data_dir, "--out", out, *flags)
    assert done.returncode == 0, done.stderr
    manifest = json.loads((out / "manifest.json").read_text())
    now = {
        "json": keys_of(json.loads(done.stdout)),
        "manifest": keys_of(manifest),
        "columns": {each["dataset"]: columns_of(out / each["path"]) for each in manifest["files"]},
    }
    # The released type made DuckDB's px * sz overflow.
    corrected = [
        f"columns trades {name} was {_decimal(18)}, and is {_decimal(12)}" for name in ("px", "sz")
    ]
    assert lacking(SURFACE["backfill"][output], now) == corrected * (output == "parquet")


def _decimal(places):
    return f"decimal128(38, {places})"


# What users stored


def test_every_stored_format_has_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    opened = re.findall(r'FIXTURES / "([^"/]+)', tests)
    stored = [path.name for path in FIXTURES.glob("*-v[0-9]*")]
    assert stored and lacking(stored, opened) == []


def released_run_id(
    data_dir, snapshot, output="parquet", start=None, end=None, statuses=False, coins=()
):
    """The formula of 0.1.0, spelt out: stored runs bear it, whatever becomes of the code's."""
    inputs = sorted((str(path), path.stat().st_size) for path in data_dir.glob("*/hourly/*/*"))
    opening = f"(PosixPath({str(snapshot.resolve())!a}), {snapshot.stat().st_size})"
    first, last = (each and f"Moment(value={each}, is_height=True)" for each in (start, end))
    options = f"({output!a}, {first}, {last}, {statuses}, 20)"
    limits = (
        "{'max_price': Decimal('10000000000'), 'max_size': Decimal('1000000000000000000'), "
        f"'max_coin_length': 64, 'allowed_coins': {sorted(coins)!a}, 'max_markets': 50000, "
        "'max_line_bytes': 134217728, 'max_snapshot_bytes': 8589934592, 'max_streaming_skip': 100}"
    )
    facts = f"({inputs!a}, {opening}, None, {options}, 10.0, {limits})"
    return hashlib.sha256(facts.encode()).hexdigest()[:16]


def set_run_id(path, run_id):
    """It depends on where the input is, which differs from where the fixture was made."""
    path.write_text(json.dumps(json.loads(path.read_text()) | {"run_id": run_id}))


@pytest.mark.parametrize(
    ("output", "flags", "options"),
    [
        ("parquet", ["--statuses"], {"statuses": True}),
        (
            "tardis",
            ["--from", 1001, "--to", 1012, "--coin", "SOL", "--coin", "ETH", "--coin", "BTC"],
            {"start": 1001, "end": 1012, "coins": ["SOL", "ETH", "BTC"]},
        ),
    ],
)
def test_a_finished_backfill_is_still_found_finished(tmp_path, output, flags, options):
    out = shutil.copytree(FIXTURES / "backfill-v1" / output, tmp_path / "out")
    set_run_id(out / "manifest.json", released_run_id(SAMPLE, OPENING, output, **options))
    before = files_in(out)
    done = hlingest(
        "backfill", SAMPLE, "--out", out, "--snapshot", OPENING, "--format", output, *flags
    )
    assert done.returncode == 0 and "nothing was done" in done.stderr, done.stderr
    assert files_in(out) == before


def test_an_unfinished_backfill_ends_with_the_rows_of_a_fresh_one(tmp_path):
    """0.1.0 ran this command in /srv/node, and was killed after the first of four hours."""
    root = shutil.copytree(FIXTURES / "backfill-v1-unfinished", tmp_path / "node")
    data_dir, snapshot, out = root / "data", root / "opening.json", root / "out"
    set_run_id(out / ".work/run.json", released_run_id(data_dir, snapshot))
    # Shares are named by a hash of their file's path. Under other names they would not be read.
    shares = set(out.glob(".work/share-*"))
    for file in data_dir.glob("*/hourly/*/*"):
        old, new = (
            hashlib.sha256(f"{folder}/{file.relative_to(root)}".encode()).hexdigest()[:16]
            for folder in ("/srv/node", root)
        )
        for share in out.glob(f".work/share-*-{old}-*"):
            share.rename(share.with_name(share.name.replace(old, new)))
    assert shares and not any(share.exists() for share in shares)

    flags = ["--snapshot", snapshot, "--engine", "python"]
    backfill(data_dir, out, *flags, "--workers", 2, segment_bytes=1)
    fresh = backfill(data_dir, tmp_path / "fresh", *flags)
    assert content(out) == content(tmp_path / "fresh")
    assert fresh["quality"] == "exact" and not (out / ".work").exists()
