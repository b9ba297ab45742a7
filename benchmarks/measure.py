"""The baseline, and whole processes measured from outside."""

import gc
import json
import os
import subprocess
import sys
import time
from typing import NamedTuple

import orjson

from benchmarks.load import files_of

HLINGEST = [sys.executable, "-m", "hlingest"]
REPEATS = 3


class Finished(NamedTuple):
    seconds: float
    peak_mb: float
    stdout: str


def row(name, figure, target=""):
    print(f"  {name:<52} {figure:<52} {target}", flush=True)


def baseline_s(data_dir, stream="", repeats=REPEATS):
    """`orjson.loads` of every line and nothing else: the lines are read beforehand."""
    lines = [line for path in files_of(data_dir, stream) for line in path.read_bytes().splitlines()]

    def once():
        began = time.perf_counter()
        for line in lines:
            orjson.loads(line)
        return time.perf_counter() - began

    gc.disable()  # collections would halve the baseline's speed, and flatter every ratio
    try:
        return min(once() for _ in range(repeats))
    finally:
        gc.enable()


def run(*command, **options):
    # Linux starts a child's peak memory at its parent's size, so a small process goes between.
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", launcher, *map(str, command)],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        **options,
    )
    stdout, _, peak_kb = done.stdout.rstrip().rpartition("\n")
    return Finished(time.perf_counter() - began, int(peak_kb) / 1024, stdout)


def in_turns(measure, cases, repeats=REPEATS):
    """Returns each case's results. They take turns, so that all meet the machine's moods alike."""
    return list(zip(*(list(map(measure, cases)) for _ in range(repeats)), strict=True))


def replay(*arguments, repeats=REPEATS, checkout=None):
    """The fastest run's summary, with its peak memory."""
    runs = [run(*HLINGEST, "replay", *arguments, "--json", cwd=checkout) for _ in range(repeats)]
    summaries = [
        json.loads(each.stdout) | each._asdict() | {"loop_s": json.loads(each.stdout)["seconds"]}
        for each in runs
    ]
    best = min(summaries, key=lambda summary: summary["loop_s"])
    assert not best["errors"] and best["quality"] in ("exact", "approximate"), best
    return best


def clean_environment():
    for name in [name for name in os.environ if name.startswith("HLINGEST_")]:
        del os.environ[name]
