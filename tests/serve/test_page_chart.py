import asyncio

from hlingest.engine.state import State
from hlingest.node.events import Order
from hlingest.node.numbers import SCALE
from hlingest.serve.web.page_chart import chart_of
from tests.support import lines


def test_the_chart_counts_each_stop_once_and_keeps_unknown_sizes_apart(backend):
    def order(oid, is_bid, px, sz, **fields):
        return Order("BTC", oid, lines.USER, is_bid, px * SCALE, sz * SCALE, 0, 0, **fields)

    def stop(oid, sz, trigger_px):
        terms = {"coin": "BTC", "oid": oid, "side": "A", "limitPx": "1.0", "sz": f"{sz}.0"}
        trigger = {"isTrigger": True, "triggerPx": f"{trigger_px}.0"}
        return {"user": lines.USER, "status": "open", "order": terms | trigger}

    state = State(backend.table())
    state.table.add(order(1, True, 999, 2))
    state.table.add(order(2, False, 1001, 3))
    triggers = [0, 899, *range(900, 1101), 1101]
    stops = [stop(oid, 1, px) for oid, px in enumerate(triggers, 10)]
    state.stops.load(backend.statuses.batch([*stops, stop(3, 0, 950)]))

    chart = asyncio.run(chart_of(state, "BTC", 1000))
    assert (chart["bids"], chart["asks"]) == ([(999, 2)], [(1001, 3)])
    assert [(each.px, each.sz) for each in chart["stops"]] == [(px, 1) for px in range(900, 1101)]
    assert [(each.px, each.sized) for each in chart["stops"] if each.unsized] == [(950, 1)]
    assert (chart["trailing"], chart["all_stops"]) == (1, 205)
