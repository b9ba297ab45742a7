"""The TWAPs that are running, and the latest statuses of all."""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, TypeVar

from hlingest.engine.fills import Fills
from hlingest.node.numbers import spell_decimal
from hlingest.node.times import NS_PER_MS
from hlingest.node.twaps import TwapState, TwapStatus

K = TypeVar("K")
V = TypeVar("V")

_RUNNING = ("activated", "waitingForTrigger")
_MAX_KEPT = 10_000
_MAX_RUNNING = 50_000
_LONGEST_MS = 24 * 3600 * 1000


@dataclass(slots=True)
class _Executed:
    sz: Decimal = Decimal(0)
    notional: Decimal = Decimal(0)


class Running(NamedTuple):
    twap_id: int
    state: TwapState
    is_executed_known: bool  # or else its slices before hlingest started are not counted


class Twaps:
    def __init__(self) -> None:
        self.since_ms: int | None = None  # None until the files have been read, if there are any
        self.history: dict[tuple[int, str], TwapStatus] = {}
        self._running: dict[int, TwapState] = {}
        self._executed: dict[int, _Executed] = {}  # a slice can be read before its status
        self._fills_since_ms: int | None = None

    def add_status(self, status: TwapStatus) -> bool:
        """False if the node has written it before."""
        twap_id, name = status["twap_id"], status["status"]
        if (key := (twap_id, name if isinstance(name, str) else "error")) in self.history:
            return False
        _put(self.history, key, status, _MAX_KEPT)
        if name in _RUNNING:
            _put(self._running, twap_id, status["state"], _MAX_RUNNING)
        else:
            self._running.pop(twap_id, None)
            self._executed.pop(twap_id, None)
        return True

    def add_fills(self, block: Fills) -> set[str]:
        """Returns the users whose TWAPs have moved on."""
        if self._fills_since_ms is None or block.gaps:
            self._fills_since_ms = block.time_ns // NS_PER_MS
        users = set()
        for user, fill in block.fills.values():
            if twap_id := fill.get("twapId"):
                done = self._executed.pop(twap_id, None) or _Executed()
                done.sz += Decimal(fill["sz"])
                done.notional += Decimal(fill["sz"]) * Decimal(fill["px"])
                _put(self._executed, twap_id, done, _MAX_KEPT)
                users.add(user.lower())
        return users

    def has_all(self, now_ms: int) -> bool:
        """Whether none can have begun before the files do."""
        return self.since_ms is not None and now_ms - self.since_ms >= _LONGEST_MS

    def running(self, user: str | None = None) -> Iterator[Running]:
        for twap_id, state in list(self._running.items()):
            if user not in (None, state["user"].lower()):
                continue
            if done := self._executed.get(twap_id):
                sz, notional = spell_decimal(done.sz), spell_decimal(done.notional)
                state = {**state, "executedSz": sz, "executedNtl": notional}
            since_ms = self._fills_since_ms
            yield Running(twap_id, state, since_ms is not None and since_ms <= state["timestamp"])


def _put(kept: dict[K, V], key: K, value: V, most: int) -> None:
    kept[key] = value
    if len(kept) > most:
        del kept[next(iter(kept))]
