"""The wheel, and backfill on a cluster of containers."""

import os

from tests.support.archives import troubled_archive
from tests.support.datasets import backfill, content
from tests.support.process import wait_for


def test_the_wheel_works_without_a_compiler(docker):
    def run(script):
        return docker(
            "run", "--rm", "--label", docker.label, "--network=none", image, "sh", "-c", script
        )

    image = docker.require("hlingest-test/wheel")
    assert run("command -v cc gcc; /venv/bin/python -V").startswith("Python 3")
    sdist, wheel = sorted(run("ls /dist").split(), key=len)
    assert sdist.endswith(".tar.gz") and "manylinux" in wheel
    hlingest = "cd fixtures && /venv/bin/hlingest"  # as installed, away from any source
    snapshots = "--snapshot sample/opening.json --verify sample/closing.json"
    run(f"{hlingest} replay sample --engine native {snapshots}")
    assert "SIMULATED DATA" in run(f"{hlingest} demo --seconds 0.5")
    chosen = "tests/serve/test_books.py tests/cli/test_replay.py"
    assert " passed" in run(f"/venv/bin/pytest -q -n 2 {chosen} -k 'not real and not buf'")


def test_backfill_on_containers_of_which_one_is_killed(tmp_path, docker):
    image, network = (
        docker.require("hlingest-test/product"),
        docker.create("network", "dask", "--internal"),
    )
    node, out = troubled_archive(tmp_path, hours=12), tmp_path / "out"
    options = [
        "--network",
        network,
        "--user",
        os.getuid(),
        "-v",
        f"{tmp_path}:{tmp_path}",
        "-e",
        "HOME=/tmp",
    ]

    def start(name, program, *arguments):
        return docker.start(
            name, *options, "--entrypoint", program, "--no-healthcheck", image, *arguments
        )

    address = f"tcp://{start('scheduler', 'dask', 'scheduler', '--no-dashboard')}:8786"
    workers = [start(f"worker-{n}", "dask", "worker", address, "--nthreads=1") for n in range(2)]
    for name in workers:
        wait_for(lambda each=name: "Registered to" in docker.log_of(each), 120)
    flags = ["--snapshot", node.opening]
    command = [
        "backfill",
        node.data_dir,
        "--out",
        out,
        *flags,
        "--scheduler",
        address,
        "--workers",
        2,
    ]
    options += ["-e", "HLINGEST_SEGMENT_BYTES=1"]
    client = start("client", "hlingest", *command)
    wait_for(lambda: any(out.glob(".work/*/books-*/1-0.json")), 120)
    docker("kill", workers[0])
    assert not (out / "manifest.json").exists()
    assert docker("wait", client) == "0"
    backfill(node.data_dir, tmp_path / "serial", *flags)
    assert content(out) == content(tmp_path / "serial")
