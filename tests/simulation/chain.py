"""The model: a tiny exchange, and the events that truly happened on it. It uses no product code."""

import functools
import random
from bisect import bisect_left
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

from tests.simulation.extras import Extras

STATUSES, DIFFS = "node_order_statuses", "node_raw_book_diffs"
FILLS, TWAPS, MISC = "node_fills", "node_twap_statuses", "misc_events"
STREAMS = (DIFFS, STATUSES, FILLS, TWAPS, MISC)
COINS = ("BTC", "ETH")
USERS = tuple("0x" + pair * 20 for pair in ("a1", "b2", "c3"))
FIRST_HEIGHT = 9001

_KINDS = ("statuses", "fills", "trades", "twaps", "liquidations", "funding", "ledger")
_HOUR_NS = 3600 * 10**9
_HASH = "0x" + "0" * 64
CHAINS_APART = 3000  # each chain begins this far below the one before


class Event(NamedTuple):
    """A status, a fill, a funding payment or the like. They sort in the order of their stream."""

    serial: int  # of its block
    index: int
    key: tuple  # tells it from all others of its kind
    coin: str | None  # None for a ledger update
    user: str
    fields: dict

    @property
    def place(self):
        return self[:2]


@dataclass
class Block:
    serial: int  # counts the blocks of all chains
    chain: int
    height: int
    time_ns: int
    written: dict = field(default_factory=lambda: {stream: [] for stream in STREAMS})
    orders: dict = field(default_factory=dict)  # by oid, those that rest after it, with their user
    twaps: dict = field(default_factory=dict)  # by id, the slices of those that run after it
    is_spoiled: bool = False  # some node has torn or misnumbered one of its lines

    @property
    def time_ms(self):
        return self.time_ns // 10**6


@functools.lru_cache(maxsize=64)
def format_time(time_ns):
    seconds, ns = divmod(time_ns, 10**9)
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{ns:09}"


class Chain:
    """Every block with events places an order, and every trade fills its maker whole."""

    def __init__(self, seed, has_extras=False):
        self.streams = STREAMS if has_extras else STREAMS[:-1]
        self.blocks = []
        self.events = {kind: [] for kind in _KINDS}
        self.by_key = {}
        self.number = 0  # of the present chain
        self.first_serial = 0  # of the present chain
        self._random = random.Random(seed)
        self._extras = Extras(seed, COINS, USERS) if has_extras else None
        self._last_id = 0
        self._orders, self._twaps = {}, {}

    def begin_anew(self):
        self.number, self.first_serial = self.number + 1, len(self.blocks)
        self._orders, self._twaps = {}, {}

    def back(self, count):
        """Returns the block that many before the last, or the present chain's first."""
        return self.blocks[max(len(self.blocks) - 1 - count, self.first_serial)]

    def block_at(self, height):
        return next((block for block in self.blocks if block.height == height), None)

    def serial_at(self, time_ms):
        """Returns the serial of the first block at or after a time, which may be yet to come."""
        return bisect_left(self.blocks, time_ms, key=lambda block: block.time_ms)

    def between(self, kind, after, until):
        """Returns the events after one place and before another."""
        events = self.events[kind]
        first = bisect_left(events, (after[0], after[1] + 1))
        return events[first : bisect_left(events, until)]

    def grow(self, time_ns, *, is_busy=False):
        """Adds a block. In a busy one, every stream has events, for each coin and each user."""
        draw, serial = self._random, len(self.blocks)
        height = FIRST_HEIGHT - CHAINS_APART * self.number + serial - self.first_serial
        block = Block(serial, self.number, height, time_ns // 10**6 * 10**6 + 123)
        may_be_empty = serial > self.first_serial and self.blocks[-1].written[STATUSES]
        self.blocks.append(block)
        if is_busy:
            for number, user in enumerate(USERS):
                self._trade(block, self._place(block, COINS[(number + serial) % 2], user), is_busy)
                self._begin_twap(block, user)
                self._end_twap(block, self._last_id)
        elif not may_be_empty or draw.random() > 0.1:
            self._fill_at_random(block)
        if self._extras:
            self._add_misc_events(block, is_busy)
        block.orders = dict(self._orders)
        block.twaps = {twap_id: slices for twap_id, (_, slices) in self._twaps.items()}
        return block

    def _fill_at_random(self, block):
        draw = self._random
        if not block.serial:  # a node without a file of fills is taken not to write them
            self._trade(block, self._place(block, COINS[0], USERS[0]))
        for _ in range(draw.choice((0, 0, 1, 1, 2))):
            if self._orders:
                self._trade(block, draw.choice(list(self._orders)))
        if len(self._orders) > 4:
            self._remove(block, draw.choice(list(self._orders)), "canceled")
        for _ in range(draw.choice((1, 1, 2))):
            self._place(block, draw.choice(COINS), draw.choice(USERS))
        if self._twaps and draw.random() < 0.15:
            self._end_twap(block, draw.choice(list(self._twaps)))
        if draw.random() < 0.2:
            self._begin_twap(block, draw.choice(USERS))

    def _add_misc_events(self, block, is_busy):
        hour_before = self.blocks[block.serial - 1].time_ns // _HOUR_NS if block.serial else None
        begins_hour, index = block.time_ns // _HOUR_NS != hour_before, 0
        for event in self._extras.misc_events(block.time_ms, is_busy or begins_hour):
            written = {"time": format_time(block.time_ns), "hash": event.hash, "inner": event.inner}
            self._add(block, MISC, written)
            for offset, *told in event.told:
                self._record(Event(block.serial, index + offset, *told))
            index += event.width

    def _next_id(self):
        self._last_id += 1
        return self._last_id

    def _place(self, block, coin, user):
        oid = self._next_id()
        order = {
            "coin": coin,
            "side": "B",
            "limitPx": f"{self._random.randint(95, 105)}.0",
            "sz": "1.0",
            "oid": oid,
            "timestamp": block.time_ms,
            "triggerCondition": "N/A",
            "isTrigger": False,
            "triggerPx": "0.0",
            "children": [],
            "isPositionTpsl": False,
            "reduceOnly": False,
            "orderType": "Limit",
            "origSz": "1.0",
            "tif": "Alo",
            "cloid": None,
        }
        self._orders[oid] = (user, order)
        self._change(block, user, order, "open", {"new": {"sz": "1.0"}})
        return oid

    def _remove(self, block, oid, name):
        user, order = self._orders.pop(oid)
        self._change(block, user, order | {"sz": "0.0"} if name == "filled" else order, name)

    def _change(self, block, user, order, name, change="remove"):
        status = {"time": format_time(block.time_ns), "user": user, "hash": None, "builder": None}
        status |= {"status": name, "order": order}
        self._add(block, STATUSES, status)
        self._note(block, STATUSES, ("statuses", order["oid"], name), order["coin"], user, status)
        diff = {"user": user, "oid": order["oid"], "coin": order["coin"], "side": "B"}
        self._add(block, DIFFS, diff | {"px": order["limitPx"], "raw_book_diff": change})

    def _trade(self, block, oid, is_busy=False):
        maker, order = self._orders[oid]
        taker, coin, tid = USERS[USERS.index(maker) - 1], order["coin"], self._next_id()
        twap_id = next(
            (
                twap_id
                for twap_id, (state, _) in self._twaps.items()
                if (state["user"], state["coin"]) == (taker, coin)
            ),
            None,
        )
        if twap_id:
            state, slices = self._twaps[twap_id]
            self._twaps[twap_id] = (state, slices + 1)
        for user, side, of_twap in ((maker, "B", None), (taker, "A", twap_id)):
            leg = {
                "coin": coin,
                "px": order["limitPx"],
                "sz": "1.0",
                "side": side,
                "time": block.time_ms,
                "startPosition": "0.0",
                "dir": "Buy",
                "closedPnl": "0.0",
                "hash": _HASH,
                "oid": oid if user == maker else tid,
                "crossed": user == taker,
                "fee": "0.0",
                "tid": tid,
                "feeToken": "USDC",
                "twapId": of_twap,
            }
            self._add(block, FILLS, [user, leg])
            self._note(block, FILLS, ("fills", tid, user), coin, user, leg)
        self._note(block, FILLS, ("trades", tid), coin, taker, leg)
        if self._extras and (found := self._extras.mark_trade(block.written[FILLS][-2:], is_busy)):
            self._note(block, FILLS, ("liquidations", tid), coin, *found)
        self._remove(block, oid, "filled")

    def _begin_twap(self, block, user):
        state = {"coin": self._random.choice(COINS), "user": user, "side": "A", "sz": "1000.0"}
        state |= {"executedSz": "0.0", "executedNtl": "0.0", "minutes": 600, "reduceOnly": False}
        state |= {"randomize": False, "timestamp": block.time_ms}
        self._twaps[twap_id := self._next_id()] = (state, 0)
        self._tell_of_twap(block, twap_id, state, "activated")

    def _end_twap(self, block, twap_id):
        state, slices = self._twaps.pop(twap_id)
        self._tell_of_twap(block, twap_id, state | {"executedSz": f"{slices}.0"}, "terminated")

    def _tell_of_twap(self, block, twap_id, state, name):
        status = {"time": format_time(block.time_ns), "twap_id": twap_id, "state": state}
        self._add(block, TWAPS, status | {"status": name})
        self._note(block, TWAPS, ("twaps", twap_id, name), state["coin"], state["user"], state)

    def _add(self, block, stream, written):
        block.written[stream].append(written)

    def _note(self, block, stream, key, coin, user, fields):
        """Records an event at the place of the stream's last one. The key begins with its kind."""
        self._record(Event(block.serial, len(block.written[stream]) - 1, key, coin, user, fields))

    def _record(self, event):
        self.events[event.key[0]].append(event)
        self.by_key[event.key] = event
