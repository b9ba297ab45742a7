"""`orderStatus` calls an order working only if it is."""

import pytest

from hlingest.node.times import format_time
from hlingest.sim import NodeWriter, SimBlock
from tests.serve.test_passing_on import ask
from tests.support import lines
from tests.support.lines import order, status, stop

BID, STOP = order(1, px="95.0"), stop(10, "99.0", px="99.0", orderType="Stop Limit")
RESTS = [lines.new(10, side="A", px="99.0")]


@pytest.fixture
def write(tmp_path):
    """Writes a block that has as many seconds as its height."""

    def write(height, statuses=(), diffs=()):
        time_ns = (1778002754 + height) * 10**9
        dated = [status(*each, time=format_time(time_ns)) for each in statuses]
        events = ([lines.compact(each) for each in some] for some in (dated, diffs, ()))
        writer.write(SimBlock(height, time_ns, *events))
        return height

    with NodeWriter(tmp_path / "data", "by_block") as writer:
        yield write


@pytest.fixture
def start(tmp_path, start_daemon):
    def start(height, *orders):
        (opening := tmp_path / "opening.json").write_bytes(lines.snapshot(height, BID, *orders))
        flags = ["--data-dir", tmp_path / "data", "--snapshot", opening]
        daemon = start_daemon(*flags, "--state-dir", tmp_path / "state", stale_after_s=100)
        daemon.wait_for_status(lambda status: status.caught_up)
        return daemon

    return start


def state_of(daemon, oid):
    """The order's status, or the HTTP status of a refusal."""
    answer = ask(daemon, type="orderStatus", user=lines.USER, oid=oid)
    return answer.json()["order"]["status"] if answer.ok else answer.status_code


@pytest.mark.both_engines
def test_a_stop_that_fires_and_rests_is_triggered_until_it_ends(write, start):
    write(2)
    daemon = start(1, STOP)
    assert state_of(daemon, 10) == "open"
    daemon.wait_for_height(write(3, [("triggered", STOP)], RESTS))
    assert (state_of(daemon, 10), state_of(daemon, 1)) == ("triggered", "open")

    assert daemon.stop() == 0
    daemon = start(1, STOP)
    assert state_of(daemon, 10) == "triggered"
    cancel = [("canceled", STOP | {"isTrigger": False})], [lines.remove(10, side="A", px="99.0")]
    daemon.wait_for_height(write(4, *cancel))
    assert state_of(daemon, 10) == "canceled"


def test_orders_that_a_gap_took_are_not_working(write, start):
    placed = [("open", STOP), ("open", stop(11)), ("open", order(12, px="94.0"))]
    write(2, placed, [lines.new(12, px="94.0")])
    write(3, [("triggered", STOP)], RESTS)
    for height in (50, 51):
        write(height)
    daemon = start(50)
    assert [state_of(daemon, oid) for oid in (1, 10, 11, 12)] == ["open", 422, 422, 422]


def test_a_book_that_has_met_a_gap_vouches_for_no_order(write, start):
    write(2, [("triggered", STOP)], RESTS)
    daemon = start(1, STOP)
    assert state_of(daemon, 10) == "triggered"
    daemon.wait_for_height(write(50))
    assert (state_of(daemon, 10), state_of(daemon, 1)) == (503, 503)


def test_a_status_counts_only_just_ahead_of_the_books(tmp_path, write, start):
    write(2)
    daemon = start(1)
    [path] = (tmp_path / "data").glob("node_order_statuses_by_block/hourly/*/*")
    with path.open("ab") as file:  # the diffs of these blocks do not come
        for height, oid in ((3, 20), (30, 21)):
            time = format_time((1778002754 + height) * 10**9)
            file.write(lines.block(height, status("open", order(oid), time=time), time=time))
    assert (state_of(daemon, 20), state_of(daemon, 21)) == ("open", 422)
