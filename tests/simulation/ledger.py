"""Holds what one subscriber gets of one stream to the rule: each event once, or else a gap."""

import math
import re

BEFORE, END = -1, math.inf
EVERYBODY = "all"  # as a subject
CURSOR_LETTERS = {"statuses": "s", "fills": "f", "trades": "f", "liquidations": "f", "funding": "m"}


class RuleError(AssertionError):
    """The daemon has broken the rule."""


def require(condition, complaint):
    if not condition:
        raise RuleError(complaint)


class Ledger:
    """A place is a block's serial and an index in it."""

    def __init__(self, chain, kind, subject):
        self.kind = kind
        self.passed = None  # the place up to which all is accounted for
        self.coins = frozenset()  # that the daemon has said it is limited to
        self.count = 0
        self._chain, self._subject = chain, subject
        self._due_after = None  # where it begins at the latest
        self._gaps = []  # ranges of heights
        self._open_gap_steps = 0  # one without heights covers the stream's next two steps
        self._excused_serials = set()
        self._keys = set()  # of the events since it began

    def begin_after(self, place):
        self.passed, self._keys = place, set()

    def begin_live(self, host):
        """It may begin anywhere, but once the daemon has loaded, not after the next block."""
        self.begin_after(None)
        self._due_after = None if host.is_starting else (len(self._chain.blocks), BEFORE)

    def on_gap(self, first_height=0, last_height=0):
        if last_height:
            self._gaps.append(range(first_height, last_height + 1))
        else:
            self._open_gap_steps = 2

    def on_event(self, key, height=0, index=None):
        """Returns the model's event."""
        event = self._chain.by_key.get((self.kind, *key))
        require(event and self.is_wanted(event), f"{self.kind} {key} is made up, or another's")
        name = self.describe(event)
        is_in_order = not self.passed or self.passed < event.place
        # Unknowable: the order within a block that lost lines, which the node then wrote again.
        may_be_late = self.passed and self.passed[0] == event.serial and self._is_in_gap(event)
        is_new = key not in self._keys and (is_in_order or may_be_late)
        require(is_new, f"{name} comes twice, or too late")
        self._keys.add(key)
        block = self._chain.blocks[event.serial]
        require(height in (0, block.height), f"{name} has the height {height}")
        if is_in_order:
            self._pass(event.place, name, includes_end=False)
        # Where a block lacks lines, nobody can count its events.
        require(index in (None, event.index) or self._is_in_gap(event), f"{name} has index {index}")
        self.count += 1
        return event

    def on_cursor(self, text):
        pattern = CURSOR_LETTERS[self.kind] + r"(\d+)\.(\w+)@(\d+)"
        height, index, time_ns = re.search(pattern, text).groups()
        index = {"start": BEFORE, "end": END}.get(index) or int(index)
        if place := self._place_of(int(height), int(time_ns) // 10**6, index):
            self.skip_to(place)

    def skip_to(self, place):
        if not self.passed or self.passed < place:
            self._pass(place, "a cursor", includes_end=True)

    def is_wanted(self, event):
        return self._subject in (EVERYBODY, event.coin, event.user, event.fields.get("builder"))

    def on_liquidation(self, tid, height, index, user, kind, counterparty):
        event = self.on_event((tid,), height, index)
        told, true = {"kind": kind, "counterparty": counterparty}, event.fields
        lacks_leg = not counterparty and kind in (true["kind"], "unknown")
        is_right = told == true or (lacks_leg and self._is_in_gap(event))
        require(is_right and user == event.user, f"{self.describe(event)} is {told}, not {true}")

    def describe(self, event):
        return f"{event.key[:2]} at {self._chain.blocks[event.serial].height}.{event.index}"

    def _place_of(self, height, time_ms, index):
        if not time_ms:
            block = self._chain.block_at(height)
            return block and (block.serial, index)
        serial = self._chain.serial_at(time_ms)
        block = self._chain.blocks[min(serial, len(self._chain.blocks) - 1)]
        if block.time_ms != time_ms:
            return serial, BEFORE
        require(height in (0, block.height), f"a cursor of {block.height} has height {height}")
        return serial, index

    def _pass(self, place, what, *, includes_end):
        after = self.passed or self._due_after or place
        if self._open_gap_steps:
            self._excused_serials.update(range(after[0], place[0] + 1))
            self._open_gap_steps -= place[0] > after[0]
        for event in self._chain.between(self.kind, after, (place[0], place[1] + includes_end)):
            is_served = not self.coins or event.coin in (None, *self.coins)
            if is_served and self.is_wanted(event) and not self._is_in_gap(event):
                raise RuleError(f"{what} is past {self.describe(event)}, with no gap told")
        self.passed = place

    def _is_in_gap(self, event):
        height = self._chain.blocks[event.serial].height
        return event.serial in self._excused_serials or any(height in gap for gap in self._gaps)
