"""Every table, and `hlingest book`, at the edges of a gap."""

import json
import math
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hlingest.node.times import format_time
from tests.support.archives import LIGHT
from tests.support.datasets import backfill, book, dumped, manifest_of, rows
from tests.support.simulated import HOUR_NS, Node

TABLES = ("orders", "stops", "order_events", "stop_events", "bbo", "depth")


def hours_around_a_gap(folder, layout, between=bool):
    """Returns a node that lacks the second of three hours, and the blocks of all three."""
    node, hours = Node(folder, layout, profile=LIGHT), []
    for index, count in enumerate((12, 110, 12)):
        blocks = node.make(count)
        hours.append([later(each, index) for each in blocks])
        if index != 1:
            node.write(hours[-1])
        if index == 0:
            between(node)
        node.next_hour()
    return node, hours


def later(block, hours):
    """Only the plain layout takes a block's time from its statuses."""
    now, then = b'"time":"2026-05-05T12', b'"time":"2026-05-05T%d' % (12 + hours)
    statuses = [each.replace(now, then) for each in block.statuses]
    return replace(block, time_ns=block.time_ns + hours * HOUR_NS, statuses=statuses)


def labels(out, table, first_ns, last_ns):
    return {row["quality"] for row in rows(out, table) if first_ns <= row["time"] <= last_ns}


def assert_damaged_from_the_gap_on(out, before, after, best):
    for table in TABLES:
        # The last streaming block before a gap may be cut short.
        assert labels(out, table, 0, before[-2].time_ns) <= {best}, table
        assert labels(out, table, after[0].time_ns, math.inf) == {"damaged"}, table
    assert labels(out, "orders", 0, before[-1].time_ns) == {best}


@pytest.mark.both_engines
@pytest.mark.parametrize("layout", ["by_block", "streaming"])
def test_no_row_after_a_gap_is_exact(tmp_path, engine, layout):
    (node, (before, _, after)), out = hours_around_a_gap(tmp_path, layout), tmp_path / "out"
    backfill(node.data_dir, out, "--snapshot", node.opening)
    assert_damaged_from_the_gap_on(out, before, after, "exact")
    legs = [json.loads(each)[1] for block in before + after for each in block.fills]
    assert [row["tid"] for row in rows(out, "fills")] == [leg["tid"] for leg in legs]
    trades = [leg["tid"] for leg in legs if leg["crossed"] and leg["tid"]]
    assert [row["tid"] for row in rows(out, "trades")] == trades


def test_book_is_not_misled_by_a_copy_that_an_earlier_release_called_exact(tmp_path):
    (node, (before, lost, after)), out = hours_around_a_gap(tmp_path, "by_block"), tmp_path / "out"
    backfill(node.data_dir, out, "--snapshot", node.opening)
    for path in (*out.glob("orders/*/*"), *out.glob("stops/*/*")):
        table = pq.ParquetFile(path).read()
        column, exact = table.schema.get_field_index("quality"), pa.repeat("exact", len(table))
        pq.write_table(table.set_column(column, table.field(column), exact), path)
    assert labels(out, "orders", after[0].time_ns, after[0].time_ns) == {"exact"}
    last = before[-1]
    for at in (last.height, format_time(last.time_ns)):
        assert dumped(out, "BTC", at)[:2] == ("exact", node.books[last.height]["BTC"])
    heights = [lost[0].height, lost[-1].height, after[0].height, after[-1].height]
    times = [last.time_ns + 1000, after[0].time_ns - 1000, after[0].time_ns]
    for at in (*heights, *map(format_time, times)):
        assert book(out, "BTC", at)["quality"] == "damaged", at


@pytest.mark.parametrize("appends", [False, True])
def test_a_missing_hour_of_plain_files_damages_every_book(tmp_path, appends):
    out = tmp_path / "out"

    def run(node):
        return backfill(node.data_dir, out, "--snapshot", node.opening, *["--append"] * appends)

    node, (before, _, after) = hours_around_a_gap(tmp_path, "plain", run if appends else bool)
    node.write([later(each, 3) for each in node.make(12)])  # the last diffs wait for more statuses
    [gap] = run(node)["gaps"]
    assert (gap["after_time"][11:16], gap["before_time"][11:16]) == ("13:00", "14:00")
    assert_damaged_from_the_gap_on(out, before, after, "approximate")
    manifest = manifest_of(out)
    spans = [(each["coin"], each["quality"]) for each in manifest["inexact"]]
    assert spans == [(None, "approximate"), (None, "damaged")]
    del manifest["inexact"][1]  # as earlier releases wrote it
    (out / "manifest.json").write_text(json.dumps(manifest))
    times = [before[-1].time_ns, after[0].time_ns - HOUR_NS // 2, after[1].time_ns]
    found = [book(out, "BTC", format_time(each))["quality"] for each in times]
    assert found == ["approximate", "damaged", "damaged"]
