"""A finished backfill of any release is recognised by the same command today."""

import shutil
from dataclasses import dataclass

import pytest

from hlingest.backfill.sources import VERSION_1_LIMITS, identifying_limits
from hlingest.node.schema import Limits
from tests.releases.run_ids import (
    NODE,
    set_run_id,
    spelt_limits,
    version_1_id,
    version_2_ids,
)
from tests.releases.scene import FIXTURES, OPENING, SAMPLE
from tests.support.datasets import files_in
from tests.support.process import hlingest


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
def test_a_finished_backfill_of_version_1_is_still_found_finished(tmp_path, output, flags, options):
    out = shutil.copytree(FIXTURES / "backfill-v1" / output, tmp_path / "out")
    set_run_id(out / "manifest.json", version_1_id(SAMPLE, OPENING, output, **options))
    before = files_in(out)
    done = hlingest(
        "backfill", SAMPLE, "--out", out, "--snapshot", OPENING, "--format", output, *flags
    )
    assert done.returncode == 0 and "nothing was done" in done.stderr, done.stderr
    assert files_in(out) == before


@pytest.mark.parametrize("output", ["parquet", "tardis", "hftbacktest"])
def test_a_finished_backfill_of_version_2_is_still_found_finished(tmp_path, output):
    out = shutil.copytree(FIXTURES / "backfill-v2" / output, tmp_path / "out")
    options = {"output": output, "end": "1008", "coins": ["BTC"]}
    set_run_id(out / "manifest.json", version_2_ids(NODE, **options)["run"])
    before = files_in(out)
    flags = ["--snapshot", NODE / "opening.json", "--format", output, "--to", 1008, "--coin", "BTC"]
    done = hlingest("backfill", NODE / "data", "--out", out, *flags)
    assert done.returncode == 0 and "nothing was done" in done.stderr, done.stderr
    assert files_in(out) == before


def test_a_later_limit_changes_a_runs_id_only_when_it_is_set():
    @dataclass(frozen=True)
    class LaterLimits(Limits):
        max_something: int = 5

    released = f"{{{spelt_limits([])}}}"
    assert ascii(identifying_limits(LaterLimits(), VERSION_1_LIMITS)) == released
    assert identifying_limits(LaterLimits(max_something=6), VERSION_1_LIMITS)["max_something"] == 6
