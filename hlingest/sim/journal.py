"""Collects the events of the simulated block that is being built, as the node's JSON."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

from hlingest.sim.formatting import NS_PER_MS, iso_time
from hlingest.sim.orders import SYSTEM_USER, SimOrder


@dataclass(frozen=True)
class SimBlock:
    """One simulated block with the events of each stream, each encoded as compact JSON."""

    height: int
    time_ns: int
    statuses: list[bytes]
    diffs: list[bytes]
    fills: list[bytes]
    misc_events: list[bytes] = field(default_factory=list)


class Journal:
    """A recorder that encodes statuses, diffs, fills and other events into the current block."""

    def __init__(self, height: int, time_ns: int) -> None:
        self.begin(height, time_ns)

    def begin(self, height: int, time_ns: int) -> None:
        """Starts a new, empty block."""
        self.block = SimBlock(height, time_ns, [], [], [])
        self.time_ms = time_ns // NS_PER_MS
        self._time_text = iso_time(time_ns)

    def status(self, order: SimOrder, status: str, tx_hash: str | None = None) -> None:
        if order.user == SYSTEM_USER:
            return
        hash_json = f'"{tx_hash}"' if tx_hash else "null"
        self.block.statuses.append(
            f'{{"time":"{self._time_text}","user":"{order.user}","hash":{hash_json},'
            f'"builder":{order.terms.builder_json},"status":"{status}",'
            f'"order":{order.json(status == "open")}}}'.encode()
        )

    def added(self, order: SimOrder, ahead_of: SimOrder | None = None) -> None:
        place = f',"insertBefore":{ahead_of.oid}' if ahead_of else ""
        self._diff(order, f'{{"new":{{"sz":"{order.sz_text}"{place}}}}}')

    def resized(self, order: SimOrder, old_sz_text: str) -> None:
        self._diff(order, f'{{"update":{{"origSz":"{old_sz_text}","newSz":"{order.sz_text}"}}}}')

    def removed(self, order: SimOrder) -> None:
        self._diff(order, '"remove"')

    def fill(self, user: str, fields: str) -> None:
        self.block.fills.append(f'["{user}",{{{fields}}}]'.encode())

    def misc_event(self, tx_hash: str, kind: str, fields: Mapping[str, object]) -> None:
        event = {"time": self._time_text, "hash": tx_hash, "inner": {kind: fields}}
        self.block.misc_events.append(json.dumps(event, separators=(",", ":")).encode())

    def ledger_update(self, tx_hash: str, users: list[str], delta: Mapping[str, object]) -> None:
        self.misc_event(tx_hash, "LedgerUpdate", {"users": users, "delta": delta})

    def _diff(self, order: SimOrder, change: str) -> None:
        self.block.diffs.append(
            f'{{"user":"{order.user}","oid":{order.oid},"coin":"{order.market.coin}",'
            f'"side":"{order.side}","px":"{order.px_text}","raw_book_diff":{change}}}'.encode()
        )
