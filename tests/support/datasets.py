"""Backfill output, read as a researcher would."""

import csv
import gzip
import json

import duckdb

from tests.support.process import hlingest


def backfill(path, out, *flags, **settings):
    """Returns the manifest."""
    done = hlingest("backfill", path, "--out", out, *flags, **settings)
    assert done.returncode == 0, done.stderr
    return json.loads((out / "manifest.json").read_text())


def rows(out, dataset, where="true"):
    if not (out / dataset).exists():
        return []
    order = "time, index, tid" if dataset == "trades" else "coin, seq"
    # Without this, DuckDB would fetch any extension that it lacks.
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        query = f"""
            select * replace (epoch_ns(time) as time, epoch_ns(local_time) as local_time)
            from '{out / dataset}/*/*.parquet' where {where} order by {order}
        """
        return database.sql(query).to_arrow_table().to_pylist()


def csv_rows(path):
    with gzip.open(path, "rt", newline="") as file:
        return list(csv.DictReader(file))


def content(out):
    """All that must not depend on how the work was done."""
    manifest = json.loads((out / "manifest.json").read_text())
    if manifest["output"] == "tardis":
        data = {each["path"]: csv_rows(out / each["path"]) for each in manifest["files"]}
    else:
        data = {name: rows(out, name) for name in manifest["rows"]}
    facts = ("first", "last", "events", "rows", "quality", "gaps", "error_count")
    closing = manifest["closing_snapshot"] and (out / manifest["closing_snapshot"]).read_bytes()
    return data | {name: manifest[name] for name in facts} | {"closing": closing}
