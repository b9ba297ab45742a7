"""Dask across releases: another hlingest's worker is refused, and its killed run is finished."""

import os
import re
import subprocess
import sys
import time

import pytest

from hlingest import __version__
from tests.releases.openers import finish_version_1
from tests.releases.scene import FIXTURES, OPENING, SAMPLE
from tests.support.datasets import backfill, content
from tests.support.process import hlingest, start, wait_for

# What stands in for hlingest on a worker. The check may rely on nothing else of an old release's.
PACKAGES = {
    "hlingest 0.1.0": '__version__ = "0.1.0"\n__path__ = []',
    "no hlingest": "raise ModuleNotFoundError(\"No module named 'hlingest'\")",
}


class Cluster:
    def __init__(self, folder):
        self._folder, self.processes = folder, []
        self._contact = folder / "scheduler.json"

    def start_scheduler(self):
        self._start("dask_scheduler", "--port", "0")
        found = wait_for(
            lambda: (
                self._contact.exists() and re.search(r"tcp://[\d.:]+", self._contact.read_text())
            )
        )
        self.address = found[0]

    def add_worker(self, client, package=None):
        """Start a worker, and return its address once it has joined."""
        known, env = set(client.nthreads()), None
        if package:
            (stand_in := self._folder / "stand-in/hlingest").mkdir(parents=True)
            (stand_in / "__init__.py").write_text(PACKAGES[package])
            env = os.environ | {"PYTHONPATH": str(stand_in.parent)}
        self._start("dask_worker", "--no-nanny", "--nthreads", "1", env=env)
        return wait_for(lambda: set(client.nthreads()) - known).pop()

    def _start(self, program, *flags, env=None):
        command = [sys.executable, "-m", f"distributed.cli.{program}", *flags]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command += ["--scheduler-file", self._contact]
        self.processes.append(subprocess.Popen(command, cwd=self._folder, env=env))


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    for process in cluster.processes:
        process.kill()
        process.wait()


@pytest.mark.parametrize("package", PACKAGES)
def test_another_hlingest_is_refused_in_mid_run_and_at_the_start(tmp_path, cluster, package):
    from distributed import Client

    cluster.start_scheduler()
    out, log = tmp_path / "out", tmp_path / "backfill.log"
    flags = ["--snapshot", OPENING, "--scheduler", cluster.address]
    command = ["backfill", SAMPLE, "--out", out, *flags]
    with Client(cluster.address) as client:
        # The first worker passes the check, but is too busy to take a task before it dies.
        first = cluster.add_worker(client)
        busy = client.submit(time.sleep, 1000, workers=[first])
        wait_for(lambda: client.processing()[first])
        with start(command, {}, stderr=log) as run:
            wait_for(lambda: any(out.glob(".work/*/job.pickle")))
            cluster.processes[-1].kill()
            other = cluster.add_worker(client, package)
            assert run.wait(100) == 1
        busy.cancel()
        message = f"the Dask worker {other} has {package}, but this is hlingest {__version__}"
        assert message in log.read_text() and "Traceback" not in log.read_text()

        refused = hlingest(*command)
        assert refused.returncode == 2 and message in refused.stderr
        assert not (out / "manifest.json").exists()

        cluster.processes[-1].kill()
        wait_for(lambda: not client.nthreads())
        cluster.add_worker(client)
    backfill(SAMPLE, out, *flags)
    backfill(SAMPLE, tmp_path / "serial", "--snapshot", OPENING)
    assert content(out) == content(tmp_path / "serial")


def test_workers_finish_an_unfinished_backfill_of_version_1(tmp_path):
    """That run had two workers, so the shares that it left must not pass for today's."""
    finish_version_1(FIXTURES / "backfill-v1-unfinished", tmp_path, "--workers", 2)
