"""Backfill and archive with an object store."""

import os
import random
import threading
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch
from urllib.parse import parse_qs

import boto3
import pytest
from moto.server import ThreadedMotoServer

from hlingest.tail.compression import zstd
from tests.cli import test_archive as archiving
from tests.support.archives import troubled_archive
from tests.support.datasets import backfill, book, content, rows
from tests.support.process import hlingest, start
from tests.support.simulated import STATUSES, Node

ID_FILE = "a/hlingest-archive.json"


class Request(NamedTuple):
    method: str
    path: str
    query: dict
    payer: str | None
    copies: bool


class Store:
    """Has an empty bucket `archive`, and notes each request."""

    def __init__(self, server, url):
        self.s3, self.requests, self.before = boto3.client("s3", endpoint_url=url), [], bool
        self._app, server._server.app = server._server.app, self._answer
        self.s3.create_bucket(Bucket="archive")

    def _answer(self, environ, start_response):
        request = Request(
            environ["REQUEST_METHOD"],
            environ["PATH_INFO"],
            parse_qs(environ["QUERY_STRING"], keep_blank_values=True),
            environ.get("HTTP_X_AMZ_REQUEST_PAYER"),
            "HTTP_X_AMZ_COPY_SOURCE" in environ,
        )
        self.requests.append(request)
        self.before(request)
        return self._app(environ, start_response)

    def names(self):
        return {each["Key"] for each in self.s3.list_objects(Bucket="archive")["Contents"]}

    def unpacked(self):
        return {
            key[2:-4]: zstd.decompress(self.s3.get_object(Bucket="archive", Key=key)["Body"].read())
            for key in self.names() - {ID_FILE}
        }

    def open_uploads(self):
        listed = self.s3.list_multipart_uploads(Bucket="archive").get("Uploads", [])
        return {each["Key"] for each in listed}


@pytest.fixture
def store(tmp_path, monkeypatch):
    from moto.s3.models import s3_backends

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = "http://{}:{}".format(*server.get_host_and_port())
    for name, value in {
        **dict.fromkeys(["ACCESS_KEY_ID", "SECRET_ACCESS_KEY"], "dummy"),
        **dict.fromkeys(["CONFIG_FILE", "SHARED_CREDENTIALS_FILE"], str(tmp_path / "none")),
        "ENDPOINT_URL": url,
        "EC2_METADATA_DISABLED": "true",
        "DEFAULT_REGION": "us-east-1",
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    try:
        yield Store(server, url)
    finally:
        server.stop()
        s3_backends.reset()


def with_a_large_hour(folder):
    """Returns a node whose one finished hour of statuses takes three parts, and that copy's key."""
    node = archiving.write_hours(Node(folder), 1)
    (path := node.path(STATUSES)).write_bytes(random.Random(1).randbytes(35 << 20))
    return archiving.write_hours(node, 1), f"a/{path.relative_to(node.data_dir)}.zst"


@contextmanager
def uploading(store, node):
    """Yields a run whose second part the store has not answered yet, and what lets it answer."""
    has_come, may_go_on = threading.Event(), threading.Event()

    def hold(request):
        if request.query.get("partNumber") == ["2"]:
            has_come.set()
            may_go_on.wait(60)

    command = ["archive", "--data-dir", node.data_dir, "--to", "s3://archive/a", "--prune"]
    with patch.object(store, "before", hold), start(command, {}) as process:
        try:
            assert has_come.wait(60)
            yield process, may_go_on.set
        finally:
            may_go_on.set()
            process.kill()


def test_s3_with_requester_pays(tmp_path, store):
    node, s3 = troubled_archive(tmp_path), store.s3
    for path in node.data_dir.glob("*/*/*/*"):
        s3.put_object(Bucket="archive", Key=str(path.relative_to(tmp_path)), Body=path.read_bytes())
        os.utime(path, (1, 1))  # or `--append` would wait for the torn one to be downloaded
    store.requests.clear()
    remote = backfill(
        "s3://archive/data", tmp_path / "remote", "--snapshot", node.opening, "--requester-pays"
    )
    fetched = [
        each.path for each in store.requests if each.method == "GET" and "/hourly/" in each.path
    ]
    assert {each.payer for each in store.requests} == {"requester"} and remote["inputs"][0][
        "path"
    ].startswith("s3://archive/")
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
    assert missing.returncode == 2 and "holds no node files" in missing.stderr
    backfill(node.data_dir, tmp_path / "local", "--snapshot", node.opening)
    assert content(tmp_path / "remote") | {"gaps": 0} == content(tmp_path / "local") | {"gaps": 0}
    assert rows(tmp_path / "set", "order_events") == rows(tmp_path / "local", "order_events")
    assert not (tmp_path / "set/.work").exists()


def test_each_hour_is_written_once_and_then_pruned(tmp_path, store):
    node = archiving.write_hours(Node(tmp_path), 3)
    before = archiving.files_in(node.data_dir)
    assert (
        "cannot use the archive"
        in archiving.archive(node, "s3://typo/a", "--prune", status=1)["said"]
    )
    store.requests.clear()
    assert archiving.archive(node, "s3://archive/a")["copied"] == 6
    summary = archiving.archive(node, "s3://archive/a", "--prune")
    changes = [each for each in store.requests if each.method not in ("GET", "HEAD")]
    assert sorted((each.method, each.path, each.copies) for each in changes) == [
        ("PUT", f"/archive/{key}", False) for key in sorted(store.names())
    ]
    assert (summary["copied"], summary["deleted"]) == (0, 6)
    assert store.unpacked() | archiving.files_in(node.data_dir) == before
    store.s3.delete_object(Bucket="archive", Key=ID_FILE)
    assert "--new-destination" in archiving.archive(node, "s3://archive/a", status=2)["said"]


def test_all_parts_but_the_last_have_one_size(tmp_path, store):
    (node, key), sizes = with_a_large_hour(tmp_path), []

    def note_parts(request):
        if request.method == "POST" and "uploadId" in request.query:
            [upload] = request.query["uploadId"]
            parts = store.s3.list_parts(Bucket="archive", Key=key, UploadId=upload)["Parts"]
            sizes.extend(each["Size"] for each in parts)

    store.before = note_parts
    assert archiving.archive(node, "s3://archive/a")["copied"] == 3
    assert len(sizes) == 3 and sizes[0] == sizes[1] > sizes[2]
    assert store.unpacked().items() < archiving.files_in(node.data_dir).items()


def test_a_stopped_run_takes_its_upload_back(tmp_path, store):
    node, key = with_a_large_hour(tmp_path)
    with uploading(store, node) as (process, answer):
        assert store.open_uploads() == {key}
        process.terminate()
        answer()
        assert process.wait(60) == 143
    assert not store.open_uploads() and key not in store.names()


def test_the_next_run_clears_a_killed_upload_and_nobody_elses(tmp_path, store):
    node, key = with_a_large_hour(tmp_path)
    before = archiving.files_in(node.data_dir)
    with uploading(store, node) as (process, _):
        process.kill()
        process.wait()
    theirs = {"a/backup.tar", f"{key}.bak", f"b{key[1:]}", f"a/{key}", f"a{key}"}
    for each in (*theirs, f"{key}.part"):  # the last as earlier releases named it
        store.s3.create_multipart_upload(Bucket="archive", Key=each)
    archiving.archive(node, "s3://archive/a", "--dry-run")
    assert store.open_uploads() == {*theirs, key, f"{key}.part"}
    archiving.archive(node, "s3://archive/a", "--prune")
    assert store.open_uploads() == theirs
    assert store.unpacked() | archiving.files_in(node.data_dir) == before
