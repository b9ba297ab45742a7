"""Reads the records of the releases, and compares an observation with them."""

import json

from tests.releases.interface import broken_parameters
from tests.releases.scene import FIXTURES
from tests.releases.shapes import is_type_kept, losses

RELEASED = FIXTURES / "released"
RELEASES = sorted(path.parent.name for path in RELEASED.glob("*/interface.json"))

# How the values of a section are compared. In all other sections they must stay equal.
_RULES = {
    **dict.fromkeys(("websocket", "info", "json", "manifests", "nats_headers"), is_type_kept),
    # A command's one plain value lists what it requires, which must not grow.
    "commands": lambda released, now: set(now.split()) <= set(released.split()),
    "calls": lambda released, now: not broken_parameters(released, now),
    "settings": lambda released, now: True,  # these are values to try, and a test loads them
}

_NULL_CLOID = "cloid was null|str, and is optional str"

# Wrong results of a release that were put right, which is no break. By release and probe.
CORRECTIONS = {
    ("b5fae0e", "daemon"): [
        # The public API leaves out a cloid that was not set.
        f"websocket orderUpdates, live on orderUpdates $.data[].order {_NULL_CLOID}",
        f"info openOrders $[] {_NULL_CLOID}",
    ],
    ("b5fae0e", "datasets"): [
        # With 18 decimals, `px * sz` overflowed in DuckDB.
        f"tables parquet trades in trades/date=2026-05-05 {column} "
        "was decimal128(38, 18), and is decimal128(38, 12)"
        for column in ("px", "sz")
    ],
}


def record_of(release, probe):
    return json.loads((RELEASED / release / f"{probe}.json").read_text())


def breaks(release, probe, observed):
    """List what a release offered and this observation lacks, apart from the corrections."""
    found = [
        loss
        for section, released in record_of(release, probe).items()
        for loss in losses(released, observed.get(section), _RULES.get(section), section)
    ]
    corrections = CORRECTIONS.get((release, probe), [])
    unused = [f"no longer a correction: {each}" for each in corrections if each not in found]
    return [loss for loss in found if loss not in corrections] + unused


def assert_nothing_broken(probe, observed):
    found = [f"{each}: {loss}" for each in RELEASES for loss in breaks(each, probe, observed)]
    assert not found, "\n".join(found)
