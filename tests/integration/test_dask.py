"""Backfill on several workers."""

import json
import re
import subprocess
import sys
from dataclasses import replace

import pytest

from tests.support.archives import archive_with_snapshots, troubled_archive
from tests.support.datasets import backfill, content
from tests.support.process import wait_for
from tests.support.simulated import Node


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


def test_workers_heal_from_a_folder_of_snapshots_as_one_process_does(tmp_path):
    node, _, _ = archive_with_snapshots(tmp_path, "by_block", snapshots := tmp_path / "snapshots")
    backfill(node.data_dir, tmp_path / "serial", "--snapshot", snapshots)
    backfill(node.data_dir, tmp_path / "parallel", "--snapshot", snapshots, "--workers", 2)
    assert content(tmp_path / "parallel") == content(tmp_path / "serial")
