import grpc

from hlingest.v1 import orderbook_pb2 as pb
from tests.support import lines
from tests.support.mirror import listen
from tests.support.process import wait_for

Request = pb.GetStopOrdersRequest


def test_ratings_filters_and_sorting(tmp_path, start_daemon):
    book = [
        lines.order(1, "B", "99.0"),
        lines.order(2, "B", "95.0", "3.0"),
        lines.order(3, "A", "101.0"),
    ]
    stops = [
        lines.stop(11, "98.0", sz="1.0"),  # fills at 99
        lines.stop(12, "90.0", sz="2.0"),  # fills at 97
        lines.stop(13, "100.5", side="B", sz="5.0"),  # empties the asks at 101
        lines.stop(14, "99.0", sz="0.0", isPositionTpsl=True),
        lines.stop(15, "0.0", sz="4.0"),  # trailing; fills at 96
        lines.stop(16, coin="ETH"),  # no book
    ]
    (tmp_path / "snapshot.json").write_bytes(lines.snapshot(1, *book, *stops))
    daemon = start_daemon("--data-dir", tmp_path, "--snapshot", tmp_path / "snapshot.json")
    daemon.wait_for_height(1)

    def oids(**request):
        return [each.stop.oid for each in daemon.stub.GetStopOrders(Request(**request)).stops]

    def figures(rated):
        names = ("notional", "distance_bps", "slippage_bps", "risk")
        return [round(getattr(rated, name), 6) if rated.HasField(name) else None for name in names]

    rated = {each.stop.oid: each for each in daemon.stub.GetStopOrders(Request()).stops}
    assert {oid: figures(each) for oid, each in rated.items()} == {
        11: [98, 200, 100, 0.5],
        12: [180, 1000, 300, 0.3],
        13: [502.5, 50, 100, 2],
        14: [None, 100, None, None],
        15: [None, None, 400, None],
        16: [90, None, None, None],
    }
    assert [oid for oid, each in rated.items() if each.exceeds_book] == [13]
    assert rated[14].stop.whole_position and not rated[14].stop.HasField("sz")
    assert oids() == [13, 14, 11, 12, 15, 16]
    assert oids(sort=Request.SORT_SLIPPAGE) == [15, 12, 11, 13, 14, 16]
    assert oids(sort=Request.SORT_RISK)[:3] == [13, 11, 12]
    assert oids(coin="ETH", user=lines.USER.upper()) == [16]
    assert oids(user="0x" + "0" * 40) == []
    assert oids(side=pb.SIDE_BID) == [13]
    assert oids(min_notional=95, max_notional=200) == [11, 12]
    assert oids(min_distance_bps=60, max_distance_bps=500) == [14, 11]


def test_paging_neither_repeats_nor_skips_while_the_books_move(node, daemon):
    at_first, seen, token = node.sim.stop_oids(), [], ""
    while token or not seen:
        page = daemon.stub.GetStopOrders(Request(page_size=20, page_token=token))
        assert page.total == len(at_first)
        seen += [each.stop.oid for each in page.stops]
        token = page.next_page_token
        daemon.wait_for_height(node.advance(3))
    assert len(seen) == len(set(seen)) and at_first & node.sim.stop_oids() <= set(seen) <= at_first


def test_the_stream_keeps_the_simulators_stops(node, serve):
    listener = listen(serve(batch_size=7), "SubscribeStopOrders")
    height = node.advance(150)
    wait_for(lambda: listener.messages[-1].heartbeat.height == height)
    oids, causes = set(), set()
    for change in (change for update in listener.items("updates") for change in update.changes):
        assert (change.stop.oid in oids) != change.added
        oids ^= {change.stop.oid}
        causes.add((change.added, change.cause))
    assert oids == node.sim.stop_oids()
    assert {(True, ""), (False, "canceled")} <= causes


def test_one_clients_queries_do_not_expire_anothers_pages(daemon):
    request = pb.GetStopOrdersRequest(page_size=1)
    token = daemon.stub.GetStopOrders(request).next_page_token
    with grpc.insecure_channel(daemon.address, [("grpc.use_local_subchannel_pool", 1)]) as other:
        for _ in range(100):
            type(daemon.stub)(other).GetStopOrders(request)
    assert daemon.stub.GetStopOrders(pb.GetStopOrdersRequest(page_token=token)).stops
