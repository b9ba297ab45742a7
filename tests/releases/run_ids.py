"""The ids of backfill runs, by the formulas of the releases.

A run's id is a hash of its options and of its input's paths. Those differ from where a fixture was
made, so tests put in the id that the release would have worked out here.
"""

import hashlib
import json

from tests.releases.scene import FIXTURES

NODE = FIXTURES / "backfill-v1-unfinished"  # its input is also that of the version 2 fixtures
MADE_IN = "/srv/node"


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def spelt_limits(coins):
    return (
        "'max_price': Decimal('10000000000'), 'max_size': Decimal('1000000000000000000'), "
        f"'max_coin_length': 64, 'allowed_coins': {sorted(coins)!a}, 'max_markets': 50000, "
        "'max_line_bytes': 134217728, 'max_snapshot_bytes': 8589934592, 'max_streaming_skip': 100"
    )


def version_1_id(
    data_dir, snapshot, output="parquet", start=None, end=None, statuses=False, coins=()
):
    """Return a run's id by b5fae0e's formula, which stored runs bear."""
    inputs = sorted((str(path), path.stat().st_size) for path in data_dir.glob("*/hourly/*/*"))
    opening = f"(PosixPath({str(snapshot.resolve())!a}), {snapshot.stat().st_size})"
    first, last = (each and f"Moment(value={each}, is_height=True)" for each in (start, end))
    options = f"({output!a}, {first}, {last}, {statuses}, 20)"
    facts = f"({inputs!a}, {opening}, None, {options}, 10.0, {{{spelt_limits(coins)}}})"
    return digest(facts)


def version_2_ids(root, output="parquet", end=None, coins=()):
    """Return the ids of a command and its run by 7845479's formula, with NODE's files in `root`."""
    limits = f"{{{spelt_limits(coins)}, 'disabled_checks': []}}"
    command = f"({output!a}, None, {end!a}, False, False, 20, 10.0, None, {limits})"
    files = sorted(
        (f"{root}/{path.relative_to(NODE)}", path.stat().st_size)
        for path in NODE.glob("data/*/hourly/*/*")
    )
    opening = (NODE / "opening.json").read_bytes()
    sizes, paths = {f"{root}/opening.json": len(opening)}, [f"{root}/data"]
    return {
        "command": digest(f"({command}, {paths!a})"),
        "run": digest(f"({command}, {files!a}, {sizes!a}, {opening[:4096]!a})"),
    }


def set_run_id(path, run_id):
    """It depends on where the input is, which differs from where the fixture was made."""
    path.write_text(json.dumps(json.loads(path.read_text()) | {"run_id": run_id}))
