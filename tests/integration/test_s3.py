"""Backfill and archive with an object store."""

import boto3
from moto.server import ThreadedMotoServer

from hlingest.tail.compression import zstd
from tests.cli import test_archive as archiving
from tests.support.archives import troubled_archive
from tests.support.datasets import backfill, book, content, rows
from tests.support.process import hlingest
from tests.support.simulated import Node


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


def test_archiving_to_a_bucket(tmp_path, monkeypatch):
    node, server = (
        archiving.write_hours(Node(tmp_path), 3),
        ThreadedMotoServer("127.0.0.1", 0, verbose=False),
    )
    server.start()
    try:
        url = "http://{}:{}".format(*server.get_host_and_port())
        for name, value in {
            **dict.fromkeys(["ACCESS_KEY_ID", "SECRET_ACCESS_KEY"], "test"),
            "ENDPOINT_URL": url,
            "EC2_METADATA_DISABLED": "true",
            "DEFAULT_REGION": "us-east-1",
        }.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        before, s3 = archiving.files_in(node.data_dir), boto3.client("s3", endpoint_url=url)
        assert not archiving.archive(node, "s3://hours/a", "--prune", status=1)["deleted"]
        s3.create_bucket(Bucket="hours")
        assert archiving.archive(node, "s3://hours/a")["copied"] == 6
        summary = archiving.archive(node, "s3://hours/a", "--prune")
        keys = [each["Key"] for each in s3.list_objects(Bucket="hours")["Contents"]]
        copies = {
            key[2:-4]: zstd.decompress(s3.get_object(Bucket="hours", Key=key)["Body"].read())
            for key in keys
        }
    finally:
        server.stop()
    assert (summary["copied"], summary["deleted"]) == (0, 6)
    assert copies | archiving.files_in(node.data_dir) == before
