"""Crashes, clusters, remote input and other runs' data."""

import json
import re
import subprocess
import sys
from dataclasses import replace

import boto3
import pytest
from moto.server import ThreadedMotoServer

from hlingest.sim import PROFILES
from tests.support.datasets import backfill, book, content, files_in, rows
from tests.support.process import COMMAND, environment, hlingest, wait_for
from tests.support.simulated import DIFFS, FILLS, STATUSES, Node, compress


def troubled_archive(folder, layout="by_block", hours=6):
    """With a rewind, a block in two hours, a bad event, garbage and a gap."""
    profile = replace(PROFILES["small"], resting_orders=300, stops=40, statuses_per_block=20)
    node = Node(folder, layout, profile=profile, start_ns=(1778025600 - 5) * 10**9)
    for hour in range(hours):
        blocks = node.write(node.make(25))
        if hour == 1:
            later = node.make()
            for stream, data in node.encode(later[0]).items():
                node.append(stream, data[: len(data) // 2])
            node.next_hour()
            node.write(blocks[-5:] + later)
        if hour == 2:
            blocks = node.write(node.make(2), [STATUSES, FILLS])
            compress(node.path(STATUSES), ".zst")
            node.next_hour()
            node.write(blocks, [DIFFS])
        if hour == 3:
            node.path(DIFFS).write_bytes(
                node.path(DIFFS).read_bytes().replace(b'"ETH","side":"B"', b'"ETH","side":"?"', 1)
            )
        if hour == 4:
            node.append(STATUSES, b"garbage\n")
            node.make(110)
        node.next_hour()
    return node


@pytest.mark.parametrize(
    ("layout", "output", "engine_name"),
    [
        ("by_block", "parquet", "auto"),
        ("streaming", "tardis", "auto"),
        ("streaming", "parquet", "python"),
        ("plain", "parquet", "auto"),
    ],
)
def test_workers_give_the_serial_rows(tmp_path, layout, output, engine_name):
    node = troubled_archive(tmp_path, layout)
    flags = ["--snapshot", node.opening, "--format", output, "--engine", engine_name]
    flags += ["--statuses"] * (layout == "by_block")
    serial = backfill(node.data_dir, tmp_path / "serial", *flags)
    backfill(node.data_dir, tmp_path / "parallel", *flags, "--workers", 2, segment_bytes=700_000)
    assert content(tmp_path / "parallel") == content(tmp_path / "serial")
    assert serial["error_count"] >= 3 and (serial["gaps"] or layout == "plain")


@pytest.mark.parametrize("output", ["parquet", "tardis"])
def test_after_kill_9_the_same_command_goes_on(tmp_path, output):
    node, out = troubled_archive(tmp_path, hours=16), tmp_path / "out"
    flags = ["--snapshot", node.opening, "--format", output]
    backfill(node.data_dir, tmp_path / "steady", *flags)
    for segment in (2, 9):
        command = [*COMMAND, "backfill", node.data_dir, "--out", out, *flags]
        with subprocess.Popen(command, env=environment({"segment_bytes": 1})) as process:
            wait_for(lambda n=segment: any(out.glob(f".work/*/books-*/{n}-0.json")))
            process.kill()
        assert [path.name for path in out.iterdir()] == [".work"]
    early = {path.stat().st_ino for path in out.glob(".work/*/staged/*")}
    refused = hlingest("backfill", node.data_dir, "--out", out, "--coin", "BTC")
    assert refused.returncode == 2 and "another run's" in refused.stderr
    backfill(node.data_dir, out, *flags, segment_bytes=1)
    assert content(out) == content(tmp_path / "steady") and not (out / ".work").exists()
    if output == "parquet":  # what was done is not done again
        assert len(early & {path.stat().st_ino for path in out.glob("bbo/*/*")}) > 8


def test_a_cluster_that_loses_a_worker(tmp_path):
    node, out, contact = (
        troubled_archive(tmp_path, hours=7),
        tmp_path / "out",
        tmp_path / "scheduler.json",
    )
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        contact,
    ]
    processes = []

    def start(program, *flags):
        processes.append(
            subprocess.Popen([sys.executable, "-m", program, *map(str, flags)], cwd=tmp_path)
        )
        return processes[-1]

    try:
        start("distributed.cli.dask_scheduler", *local, "--port", 0)
        address = wait_for(
            lambda: contact.exists() and re.search(r"tcp://[\d.:]+", contact.read_text())
        )[0]
        workers = [
            start("distributed.cli.dask_worker", *local, "--no-nanny", "--nthreads", 1)
            for _ in range(2)
        ]
        flags = [node.data_dir, "--snapshot", node.opening]
        backfill(flags[0], tmp_path / "serial", *flags[1:])
        (tmp_path / "c.toml").write_text("segment_bytes = 1")
        run = start(
            "hlingest",
            "backfill",
            *flags,
            "--out",
            out,
            "--scheduler",
            address,
            "--workers",
            3,
            "--config",
            "c.toml",
        )
        wait_for(lambda: any(out.glob(".work/*/books-*/1-0.json")))
        workers[0].kill()
        assert run.wait(100) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert content(out) == content(tmp_path / "serial")
    assert list(out.glob("order_events/*/part-*-002.parquet"))


def test_s3_with_requester_pays(tmp_path, monkeypatch):
    node = troubled_archive(tmp_path)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    dummies = {
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
    }
    for name, value in dummies.items():
        monkeypatch.setenv(name, value)
    payers, fetched = [], []
    app = server._server.app

    def noting(environ, start_response):
        payers.append(environ.get("HTTP_X_AMZ_REQUEST_PAYER"))
        if environ["REQUEST_METHOD"] == "GET" and "/hourly/" in environ["PATH_INFO"]:
            fetched.append(environ["PATH_INFO"])
        return app(environ, start_response)

    try:
        s3 = boto3.client("s3", endpoint_url=dummies["AWS_ENDPOINT_URL"])
        s3.create_bucket(Bucket="archive")
        for path in node.data_dir.glob("*/*/*/*"):
            s3.put_object(
                Bucket="archive", Key=str(path.relative_to(tmp_path)), Body=path.read_bytes()
            )
        server._server.app = noting
        remote = backfill(
            "s3://archive/data", tmp_path / "remote", "--snapshot", node.opening, "--requester-pays"
        )
        assert set(payers) == {"requester"} and remote["inputs"][0]["path"].startswith(
            "s3://archive/"
        )
        assert len(fetched) == len(set(fetched)) == len(remote["inputs"])
        s3.put_object(Bucket="archive", Key="opening.json", Body=node.opening.read_bytes())
        flags = ["--snapshot", "s3://archive/opening.json", "--out", "s3://archive/set", "--append"]
        for end in (["--to", 1040], []):
            done = hlingest("backfill", node.data_dir, *flags, *end, work_dir=tmp_path / "work")
            assert done.returncode == 0, done.stderr
        assert book("s3://archive/set", "BTC", 1060) == book(tmp_path / "remote", "BTC", 1060)
        for each in s3.list_objects_v2(Bucket="archive", Prefix="set/")["Contents"]:
            (tmp_path / each["Key"]).parent.mkdir(parents=True, exist_ok=True)
            s3.download_file("archive", each["Key"], tmp_path / each["Key"])
        missing = hlingest("backfill", "s3://archive/nothing", "--out", tmp_path / "missing")
    finally:
        server.stop()
    assert missing.returncode == 2 and "holds no node files" in missing.stderr
    backfill(node.data_dir, tmp_path / "local", "--snapshot", node.opening)
    assert content(tmp_path / "remote") | {"gaps": 0} == content(tmp_path / "local") | {"gaps": 0}
    assert rows(tmp_path / "set", "order_events") == rows(tmp_path / "local", "order_events")
    assert not (tmp_path / "set/.work").exists()


def test_another_runs_data_is_not_overwritten_unasked(tmp_path, node):
    out = tmp_path / "out"
    first = backfill(node.data_dir, out)
    (out / "notes.txt").write_text("mine")
    assert "nothing was done" in hlingest("backfill", node.data_dir, "--out", out).stderr
    refused = hlingest("backfill", node.data_dir, "--out", out, "--format", "tardis")
    assert refused.returncode == 2 and "--overwrite" in refused.stderr
    assert json.loads((out / "manifest.json").read_text()) == first
    backfill(node.data_dir, out, "--format", "tardis", "--overwrite")
    assert not (out / "order_events").exists() and (out / "notes.txt").exists()


def test_only_what_a_manifest_lists_is_deleted_and_only_once_the_new_is_complete(tmp_path, node):
    out = node.data_dir  # the input is in the output
    mine = ["trades/mine.csv", "bbo/date=2026-05-05/mine.parquet", ".work/.env"]
    for name in mine:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_text("mine")
    users = files_in(out)
    backfill(out, out, "--snapshot", node.opening, "--overwrite")
    first = files_in(out)
    (tmp_path / "cut.json").write_bytes(node.opening.read_bytes()[:-9])
    for snapshot in (tmp_path / "cut.json", out / "closing.json"):
        failed = hlingest("backfill", out, "--out", out, "--snapshot", snapshot, "--overwrite")
        assert failed.returncode and files_in(out) == first
    manifest = backfill(out, out, "--format", "tardis", "--overwrite")
    assert files_in(out).items() >= users.items() and not (out / "depth").exists()
    assert {each["path"] for each in manifest["skipped"]} == {str(out / name) for name in mine}


@pytest.mark.parametrize("name", ["closing.json", "incremental_book_L2/2026-05-05/BTC.csv.gz"])
def test_a_users_file_is_not_replaced(tmp_path, node, name):
    (mine := tmp_path / "out" / name).parent.mkdir(parents=True)
    mine.write_text("mine")
    flags = ["--out", tmp_path / "out", "--format", "tardis", "--overwrite"]
    done = hlingest("backfill", node.data_dir, *flags)
    assert done.returncode == 2 and name in done.stderr and mine.read_text() == "mine"


def test_a_manifest_cannot_name_files_outside_its_folder(tmp_path, node):
    manifest = backfill(node.data_dir, out := tmp_path / "out")
    manifest["files"][0]["path"] = "../opening.json"
    (out / "manifest.json").write_text(json.dumps(manifest))
    assert hlingest("backfill", node.data_dir, "--out", out, "--overwrite").returncode == 2
    assert node.opening.exists()


def test_files_that_have_gone_are_written_again(tmp_path, node):
    backfill(node.data_dir, out := tmp_path / "out")
    whole = content(out)
    next(out.glob("bbo/*/*")).unlink()
    backfill(node.data_dir, out)
    assert content(out) == whole


def test_a_change_that_is_cut_short_is_finished_by_the_next_run(tmp_path, node):
    node.advance(10)
    backfill(node.data_dir, out := tmp_path / "out", "--append")
    node.advance(30)
    (out / "bbo").rename(tmp_path / "bbo")
    (out / "bbo").write_text("in the way of a folder")
    assert hlingest("backfill", node.data_dir, "--out", out, "--append").returncode == 1
    assert "was killed" in hlingest("book", out, "BTC", "--at", 1001).stderr
    (out / "bbo").unlink()
    (tmp_path / "bbo").rename(out / "bbo")
    backfill(node.data_dir, out, "--append")
    backfill(node.data_dir, tmp_path / "steady")
    assert content(out) == content(tmp_path / "steady")


def test_garbage_fails_and_leaves_the_folder_free(tmp_path):
    node = Node(tmp_path)
    node.append(STATUSES, b"garbage\n")
    done = hlingest("backfill", node.data_dir, "--out", tmp_path / "out")
    assert done.returncode == 1 and "nothing is readable" in done.stderr
    node.advance()
    assert backfill(node.data_dir, tmp_path / "out")["error_count"] == 1


@pytest.mark.parametrize(
    ("package", "flags"), [("pyarrow", []), ("distributed", ["--workers", "2"]), ("fsspec", [])]
)
def test_a_missing_extra_gives_its_install_command(tmp_path, node, package, flags):
    path = "memory://data" if package == "fsspec" else node.data_dir
    without = f"import sys; sys.modules[{package!r}] = None; from hlingest.cli import main; main()"
    command = [sys.executable, "-c", without, "backfill", path, "--out", tmp_path / "out", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and f"pip install {package}" in done.stderr


def test_workers_agree_to_leave_out_a_block_that_the_files_end_inside(tmp_path):
    node = Node(tmp_path, "streaming")
    node.advance(10)
    node.next_hour()
    height = node.write(node.make(5))[-1].height
    *before, last = node.make()
    news = [
        index for index, diff in enumerate(last.diffs) if b'"new"' in diff and b"0xffff" not in diff
    ]
    node.write([*before, replace(last, diffs=last.diffs[: news[-1]] + last.diffs[news[-1] + 1 :])])
    flags = ["--snapshot", node.opening]
    serial = backfill(node.data_dir, tmp_path / "serial", *flags)
    backfill(node.data_dir, tmp_path / "parallel", *flags, "--workers", 2, segment_bytes=1)
    assert content(tmp_path / "parallel") == content(tmp_path / "serial")
    closing = json.loads((tmp_path / "serial/closing.json").read_text())
    assert serial["quality"] == "exact" and height <= closing[0] < last.height
