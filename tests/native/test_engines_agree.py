import sys

import pytest
from structlog.testing import capture_logs

from hlingest.backend import choose_backend
from hlingest.errors import UsageError
from hlingest.node.schema import Limits
from hlingest.sim import LAYOUTS
from hlingest.tail.compression import zstd
from tests.native import fuzz
from tests.support.lines import block, order, run_engine, status
from tests.support.simulated import FILLS, Node

pytestmark = pytest.mark.usefixtures("native")


def on_both(layout, *inputs):
    return [fuzz.observed(backend, layout, *inputs) for backend in fuzz.backends(Limits())]


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
def test_on_the_real_capture(capture, layout):
    streams = capture.streams(layout)
    statuses, diffs = (
        streams[f"node_{name}_{layout}"] for name in ("order_statuses", "raw_book_diffs")
    )
    native, python = on_both(
        layout, statuses, diffs, zstd.decompress(capture.snapshot.read_bytes())
    )
    assert native == python and len(native["changes"]) == 1332
    counts = run_engine(choose_backend("native", Limits()), layout, statuses, diffs).counts
    assert (counts["read_by_scanner"], counts["read_by_pydantic"]) == (41_592 + 1332, 0)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("has_diffs", [True, False])
def test_on_simulated_runs(tmp_path, layout, has_diffs):
    node = Node(tmp_path, layout)
    statuses, diffs = node.stream_bytes(node.make(100))
    native, python = on_both(
        layout, statuses, diffs if has_diffs else None, node.opening.read_bytes()
    )
    assert native == python and native["changes"]


def test_on_mutated_lines():
    for seed in range(10_000, 10_060):
        fuzz.check(seed)


def test_at_the_highest_height():
    native, python = on_both("streaming", block(2**63 - 1, status("open", order(1))))
    assert native == python and native["blocks"][0][0] == 2**63 - 1


def test_an_odd_event_costs_only_its_own_speed():
    events = [status("open", order(1)), status("open", order(2, tif="")), status("open", order(3))]
    outcome = run_engine(choose_backend("native", Limits()), "by_block", block(1, *events))
    assert outcome.oids() == [1, 2, 3]
    assert (outcome.counts["read_by_scanner"], outcome.counts["read_by_pydantic"]) == (2, 1)


def test_more_names_than_the_scanner_can_number():
    events = [status(f"ending{n}", order(0)) for n in range(66_000)]
    events.append(status("open", order(1, coin="NEW", tif="Novel")))
    outcome = run_engine(choose_backend("native", Limits()), "by_block", block(1, *events))
    assert outcome.state.table.get("NEW", 1).tif == "Novel"
    assert outcome.counts["unknown_statuses"] == 66_000


def test_without_the_compiled_engine(monkeypatch):
    monkeypatch.setitem(sys.modules, "hlingest.backend.compiled", None)
    with capture_logs() as logs:
        assert choose_backend("auto", Limits()).name == "python"
    assert len(logs) == 1 and "not built" in logs[0]["event"]
    with pytest.raises(UsageError, match="not built"):
        choose_backend("native", Limits())


def test_each_block_of_plain_fills_knows_where_it_ends(tmp_path, backend):
    """Or a daemon that reads old and new fills in one go would take the new ones for old."""
    node, ends = Node(tmp_path, "plain"), []
    for each in node.make(20):
        if node.write([each])[0].fills:
            ends.append(node.path(FILLS).stat().st_size)
    blocks, _ = fuzz.fills_of(backend, "plain", node.path(FILLS).read_bytes())
    assert len(ends) > 2 and [each.end.offset for each in blocks] == ends
