"""Node lines written by hand, and an engine run over them."""

import json
from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta

from hlingest.engine.books import Engine
from hlingest.engine.state import State
from hlingest.node.numbers import format_number
from hlingest.node.paths import Chunk, HourFile, Layout, Stream
from hlingest.offline.drive import drive
from hlingest.store.snapshot import SnapshotLoader

USER = "0x" + "ab" * 20
TIME = "2026-05-05T17:39:13.024084407"


def compact(value):
    return json.dumps(value, separators=(",", ":")).encode()


def order(oid, side="B", px="100.0", sz="1.0", coin="BTC", **fields):
    return {
        "coin": coin,
        "side": side,
        "limitPx": px,
        "sz": sz,
        "oid": oid,
        "timestamp": 1778002753000,
        "triggerCondition": "N/A",
        "isTrigger": False,
        "triggerPx": "0.0",
        "children": [],
        "isPositionTpsl": False,
        "reduceOnly": False,
        "orderType": "Limit",
        "origSz": sz,
        "tif": "Gtc",
        "cloid": None,
    } | fields


def stop(oid, trigger_px="90.0", side="A", **fields):
    trigger = {"isTrigger": True, "triggerPx": trigger_px, "orderType": "Stop Market", "tif": None}
    return order(oid, side, triggerCondition=f"Price below {trigger_px}", **trigger | fields)


def status(name, order, user=USER, time=TIME):
    return {
        "time": time,
        "user": user,
        "hash": None,
        "builder": None,
        "status": name,
        "order": order,
    }


def diff(oid, change, side="B", px="100.0", coin="BTC", user=USER):
    return {"user": user, "oid": oid, "coin": coin, "side": side, "px": px, "raw_book_diff": change}


def new(oid, sz="1.0", before=None, **fields):
    return diff(oid, {"new": {"sz": sz} | ({"insertBefore": before} if before else {})}, **fields)


def update(oid, old_sz, sz, **fields):
    return diff(oid, {"update": {"origSz": old_sz, "newSz": sz}}, **fields)


def remove(oid, **fields):
    return diff(oid, "remove", **fields)


def block(height, *events, time=TIME):
    envelope = {"local_time": TIME, "block_time": time, "block_number": height, "events": events}
    return compact(envelope) + b"\n"


def time_of(height):
    """At mainnet's pace, from `TIME` on."""
    return f"{datetime.fromisoformat(TIME[:26]) + timedelta(milliseconds=69 * height):%FT%T.%f}"


def timed(height, *events, at=None):
    """A line with the time of its height, or of the height `at`."""
    return block(height, *events, time=time_of(height if at is None else at))


def bare(*events):
    return b"".join(compact(event) + b"\n" for event in events)


def snapshot(height, *orders):
    markets = {}
    for each in orders:
        market = markets.setdefault(
            each["coin"], {"book_orders": [[], []], "untriggered_orders": []}
        )
        side = market["book_orders"][each["side"] == "A"]
        (market["untriggered_orders"] if each["isTrigger"] else side).append([USER, each])
    return compact([height, list(markets.items())])


def load(backend, data, piece=1 << 20):
    loader = SnapshotLoader(backend, "snapshot.json")
    for start in range(0, len(data), piece):
        loader.feed(data[start : start + piece])
    return loader.finish()


def listing(state):
    """As the simulator lists its books."""
    books = {
        coin: [
            ("B" if each.is_bid else "A", format_number(each.px), each.oid, format_number(each.sz))
            for each in state.table.freeze(coin)
            if each.sz
        ]
        for coin in state.table.coins()
    }
    return {coin: orders for coin, orders in books.items() if orders}


def stop_oids(state):
    return {each.oid for coin in state.stops.coins() for each in state.stops.of_coin(coin)}


@dataclass
class Outcome:
    state: State
    updates: list
    counts: Counter
    problems: list

    def oids(self, coin="BTC"):
        return [oid for _, _, oid, _ in listing(self.state).get(coin, [])]

    def sizes(self, coin="BTC"):
        return {oid: sz for _, _, oid, sz in listing(self.state).get(coin, [])}

    def quality(self, coin="BTC"):
        return self.state.qualities.of(coin).label


def chunks(data, size):
    file = HourFile(2026050517, "17")
    return (Chunk(file, start, data[start : start + size]) for start in range(0, len(data), size))


def run_engine(backend, layout, statuses=None, diffs=None, opening=None, chunk=1 << 20):
    state = load(backend, opening) if opening else State(backend.table())
    state.table.watch(None)
    given = {Stream.STATUSES: statuses, Stream.DIFFS: diffs}
    sources = {name: chunks(data, chunk) for name, data in given.items() if data is not None}
    engine = Engine(backend, state, Layout(layout), sources.keys())
    updates = list(drive(engine, sources))
    counts, problems = engine.tally.drain()
    return Outcome(state, updates, Counter(counts), problems)
