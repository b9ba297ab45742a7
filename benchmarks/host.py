"""Following through a real Docker engine, and archiving."""

import json
import os
import shutil
import subprocess

from benchmarks import live, load
from benchmarks.measure import HLINGEST, row, run

IMAGE = "hlingest-test/node"
BLOCKS = 150


def docker():
    if not shutil.which("docker") or not _docker("images", "-q", IMAGE):
        row("left out", f"there is no image {IMAGE}; `make images` builds it")
        return

    def median_ms(folder, settings=""):
        with live.warmed_up(folder, settings) as (daemon, writer):
            began = writer.write(BLOCKS, live.MAINNET_BLOCKS_PER_S)
            live.wait_for(lambda: daemon.status().height == max(began))
            return live.delays_ms(began, daemon.stop()["updated"])[0]

    loads = {"small": load.small(), "mainnet": load.short()}
    direct = {name: median_ms(folder) for name, folder in loads.items()}
    for tools in ("gnu", "uutils", "busybox"):
        container = _docker(
            *("run", "--detach", "--label", "project=hlingest", "--network=none", "--user=0"),
            *("-v", f"{load.ROOT}:{load.ROOT}:ro", "-e", f"PATH=/tools/{tools}:/usr/bin"),
            *("--entrypoint", "/usr/bin/sleep", IMAGE, "600"),
        )
        try:
            for name, folder in loads.items():
                median = median_ms(folder, f"docker = '{container}'")
                figure = f"{median - direct[name]:+.1f} ms  (median {median:.1f} ms)"
                row(f"{tools}, {name} block, against reading directly", figure, "< +10 ms")
        finally:
            _docker("rm", "--force", container)


def _docker(*arguments):
    return subprocess.run(["docker", *arguments], capture_output=True, text=True).stdout.strip()


def archive():
    data_dir, to = load.ROOT / "originals", load.ROOT / "archive"
    inputs = {"simulated load": load.short() / "by_block"}
    if load.CAPTURE.exists():
        inputs |= {f"capture, {each}": load.capture(each) for each in ("by_block", "streaming")}
    for name, source in inputs.items():
        shutil.copytree(source, data_dir)
        for path in load.files_of(data_dir):
            path.with_name(str(int(path.name) + 1)).write_bytes(b"\n")  # finishes the hour before
        done = run(
            *HLINGEST,
            "archive",
            "--data-dir",
            data_dir,
            "--to",
            to,
            "--json",
            "--new-destination",  # the last input's archive was here, and has been deleted
            stderr=subprocess.DEVNULL,
            env=os.environ | {"XDG_STATE_HOME": str(load.ROOT / "state")},
        )
        summary = json.loads(done.stdout)
        share = summary["compressed_bytes"] / summary["original_bytes"]
        rate = summary["original_bytes"] / done.seconds * 3600 / 1e9
        row(name, f"{rate:,.0f} GB an hour, to {share:.1%}", ">= 50 GB an hour")
        shutil.rmtree(data_dir)
        shutil.rmtree(to)
