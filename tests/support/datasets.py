"""Backfill output, read as a researcher would."""

import csv
import gzip
import json

from tests.support.process import hlingest


def backfill(path, out, *flags, **settings):
    """Returns the manifest."""
    done = hlingest("backfill", path, "--out", out, *flags, **settings)
    assert done.returncode == 0, done.stderr
    return manifest_of(out)


def manifest_of(out):
    return json.loads((out / "manifest.json").read_text())


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def book(out, coin, at, *flags):
    done = hlingest("book", out, coin, "--at", at, "--json", *flags)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def dumped(out, coin, at):
    """The quality, the orders as the simulator lists them, and the stops' oids."""
    quality = book(out, coin, at, "--dump", path := out.parent / "dump.json")["quality"]
    markets = dict(json.loads(path.read_text())[1])
    market = markets.get(coin, {"book_orders": [], "untriggered_orders": []})
    orders = [order for side in market["book_orders"] for _, order in side]
    listing = [(each["side"], each["limitPx"], each["oid"], each["sz"]) for each in orders]
    return quality, listing, {stop["oid"] for _, stop in market["untriggered_orders"]}


def _connect():
    import duckdb

    # Without this, DuckDB would fetch any extension that it lacks.
    return duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})


def rows(out, dataset, where="true"):
    if not (out / dataset).exists():
        return []
    by_place = "time, index, tid"
    orders = dict.fromkeys(("trades", "fills", "liquidations"), by_place)
    order = (orders | {"funding": "time, index", "candles": "coin, time"}).get(dataset, "coin, seq")
    times = ["time"] if dataset == "candles" else ["time", "local_time"]
    with _connect() as database:
        query = f"""
            select * replace ({", ".join(f"epoch_ns({each}) as {each}" for each in times)})
            from '{out / dataset}/*/*.parquet' where {where} order by {order}
        """
        return database.sql(query).to_arrow_table().to_pylist()


def csv_rows(path):
    with gzip.open(path, "rt", newline="") as file:
        return list(csv.DictReader(file))


def content(out):
    """All that must not depend on how the work was done."""
    manifest = manifest_of(out)
    if manifest["output"] == "tardis":
        data = {each["path"]: csv_rows(out / each["path"]) for each in manifest["files"]}
    elif manifest["output"] == "hftbacktest":
        import numpy

        files = manifest["files"]
        data = {each["path"]: numpy.load(out / each["path"])["data"].tobytes() for each in files}
    else:
        data = {name: rows(out, name) for name in manifest["rows"]}
    facts = ("first", "last", "events", "rows", "quality", "gaps", "error_count")
    facts += ("streams", "inexact", "openings")
    closing = manifest["closing_snapshot"] and (out / manifest["closing_snapshot"]).read_bytes()
    return data | {name: manifest.get(name) for name in facts} | {"closing": closing}
