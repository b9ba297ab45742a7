"""Builds the engine's state from the bytes of an L4 snapshot, which lists every order."""

import weakref
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress

from pydantic import ValidationError

from hlingest.backend import Backend
from hlingest.book.quality import QUALITY_BY_LABEL, Qualities, Quality
from hlingest.book.table import Fault
from hlingest.engine.damage import FAULT_CAUSES
from hlingest.engine.state import State
from hlingest.errors import LimitError, UsageError, printable
from hlingest.node.batches import Statuses
from hlingest.node.events import Order
from hlingest.node.paths import LayoutGuarantees
from hlingest.node.problems import Problem, describe
from hlingest.node.schema import Limits, Schema, ValidOrder, ValidStatus, schema_for
from hlingest.node.times import NS_PER_MS
from hlingest.node.unknown_fields import counters_of
from hlingest.read.tally import Tally
from hlingest.store.snapshot_parser import SnapshotParser

_BATCH_ENTRIES = 1000
_WIDEST = Limits(max_coin_length=1024)


class SnapshotLoader:
    """An incremental reader of a snapshot. Call `feed` with each chunk, then `finish`.

    The other public methods are the parser's callbacks: see `SnapshotSink`.
    """

    def __init__(self, backend: Backend, name: str, keeps: Callable[[str], bool] = bool) -> None:
        """Starts an empty state, into which only the coins that `keeps` accepts are loaded."""
        self._keeps = keeps
        self.tally = Tally()
        self.unreadable: set[str] = set()  # coins with an entry that was left out
        self._backend = backend
        self._name = name
        self._state = State(backend.table(), qualities=Qualities(Quality.EXACT))
        # With a reference cycle, the books of a failed load would wait for the garbage collector.
        self._parser = SnapshotParser(name, weakref.proxy(self), backend.limits.max_snapshot_bytes)
        self._coin: str | None = None  # None while the market is passed over
        self._labelled: str | None = None
        self._labels: dict[str, Quality] = {}
        self._waiting: list[ValidStatus] = []
        self._parents: list[tuple[int, str, str, bytes]] = []  # oid, coin, user and children
        self._says_stops_unknown = False
        self._newest_ms = self._newest_oid = 0

    def feed(self, data: bytes) -> None:
        self._parser.feed(data)

    def finish(self) -> State:
        """Ends the parsing and returns the engine's state as loaded from the snapshot.

        A book whose best bid is at or above its best ask gets the quality damaged.
        """
        self._parser.finish()
        self._flush()
        state = self._state
        # The dump of a book that was not exact says so, and so must what is built on it.
        state.qualities.lower(None, min(self._labels.values(), default=Quality.EXACT))
        for coin, quality in self._labels.items():
            state.qualities.lower(coin, quality)
        for coin in state.table.coins():
            bid, ask = (state.table.first(coin, is_bid) for is_bid in (True, False))
            if bid and ask and bid.px >= ask.px:
                self._report_damage("contradiction", coin, 0, "the book is crossed")
        for oid, coin, user, children in self._parents:
            state.stops.add_parent(Order(coin, oid, user, False, 0, 0, 0, 0, children=children), [])
        state.lists_stops &= not self._says_stops_unknown
        state.snapshot_coins = frozenset(self._labels)
        state.plain.progress.start_ns = (self._newest_ms + 1) * NS_PER_MS
        state.plain.snapshot_oid = state.plain.highest_oid = self._newest_oid
        return state

    def height(self, height: int) -> None:
        self._state.height = height

    def market(self, coin: str) -> None:
        self._flush()
        self._coin = self._labelled = None
        if not self._backend.limits.allows(coin):
            return
        try:
            self._backend.schema.coin.validate_python(coin)
        except ValidationError as error:
            cause = f"coin {printable(coin, 80)}: {describe(error)}"
            self.tally.report(Problem("bad_event", self._name, self._parser.offset, cause))
            return
        self._labelled = coin
        self._labels.setdefault(coin, Quality.EXACT)
        if not self._keeps(coin):
            return
        if not self._state.table.open(coin):
            raise self._parser.error("it has more markets than max_markets allows", LimitError)
        self._coin = coin

    def field(self, name: str, value: object) -> None:
        self._state.lists_stops |= name == "untriggered_orders"
        self._says_stops_unknown |= name == "stops_unknown" and value is True
        if name == "only_coins" and isinstance(value, list):
            self._state.qualities.widen(list(map(str, value)), self._backend.limits.allowed_coins)
        if name == "quality" and self._labelled:
            self._labels[self._labelled] = QUALITY_BY_LABEL.get(str(value), Quality.DAMAGED)

    def entry(self, entry: bytes, offset: int) -> None:
        if self._coin is None:
            return
        try:
            user, order = _validate(self._backend.schema, entry)
        except ValidationError as error:
            self._report_damage("bad_event", self._coin, offset, describe(error), printable(entry))
            self.unreadable.add(self._coin)
            with suppress(ValidationError):
                _validate(schema_for(_WIDEST), entry)  # if this passes, only a limit is broken
                self._state.incurable.add(self._coin)
            return
        self._count(counters_of([("order", order)]))
        if self._backend.limits.allows(order["coin"]):
            self._waiting.append({"user": user, "status": "open", "order": order})
        if len(self._waiting) >= _BATCH_ENTRIES:
            self._flush()

    def entries(self, buffer: bytes, start: int) -> int:
        end, entries, unknown_fields = self._backend.scan_entries(buffer, start)
        if self._coin:
            self._count(unknown_fields)
        if entries and self._coin:
            self._flush()
            self._load(entries)
        return end

    def _count(self, unknown_fields: Iterable[str]) -> None:
        if unknown_fields:
            self._backend.names.add_counts(Counter(unknown_fields), self.tally.counts)

    def _flush(self) -> None:
        """Loads the orders that are validated but not yet in the books, as one batch."""
        if self._waiting:
            waiting, self._waiting = self._waiting, []
            self._load(self._backend.statuses.batch(waiting))

    def _load(self, entries: Statuses) -> None:
        """Adds a batch of the snapshot's orders to the books and stops.

        An order that cannot be accepted, such as one listed under another coin, is reported, and
        its book's quality becomes damaged.
        """
        newest_ms, newest_oid = entries.newest()
        self._newest_ms = max(self._newest_ms, newest_ms)
        self._newest_oid = max(self._newest_oid, newest_oid)
        parents, faults = self._state.table.load(entries)
        coins_with_stops = self._state.stops.load(entries)
        self._state.lists_stops |= bool(coins_with_stops)
        for other in coins_with_stops.union(self._state.table.take_touched()):
            if self._coin and other != self._coin:
                cause = f"an order of {printable(other)} is listed under {printable(self._coin)}"
                for coin in (self._coin, other):
                    self._report_damage("contradiction", coin, self._parser.offset, cause)
        self._parents += [(each.oid, each.coin, each.user, each.children) for each in parents]
        for fault, order in faults:
            cause = f"order {order.oid} {FAULT_CAUSES[Fault(fault)]}"
            self._report_damage("contradiction", order.coin, 0, cause)

    def _report_damage(
        self, kind: str, coin: str, offset: int, cause: str, excerpt: str = ""
    ) -> None:
        """Reports a problem in the snapshot, and lowers that coin's quality to damaged."""
        self.tally.report(Problem(kind, self._name, offset, f"{coin}: {cause}", excerpt))
        self._state.qualities.lower(coin, Quality.DAMAGED)


def _validate(schema: Schema, entry: bytes) -> tuple[str, ValidOrder]:
    """Parses one order of a snapshot, and returns its user ("" if not given) and the order."""
    if entry.startswith(b"["):
        return schema.owned_order.validate_json(entry)
    return "", schema.order.validate_json(entry)


def settle_height(state: State, name: str, given: int | None) -> None:
    """Sets a loaded snapshot's height to `given`, the value of `--snapshot-height`, if not None.

    Raises `UsageError` if the snapshot has another height of its own. `name` is for that message.
    """
    if given is not None and state.height and state.height != given:
        raise UsageError(f"--snapshot-height is {given}, but {name} is at height {state.height}")
    if given is not None:
        state.height = given


def require_height(state: State, name: str, guarantees: LayoutGuarantees) -> None:
    """Raises `UsageError` if the node's files have heights but the loaded snapshot has none.

    `guarantees` describes the layout of the files, and `name` names the snapshot in the message.
    """
    if guarantees.heights and state.height is None:
        raise UsageError(
            f"{name} has no height; give it with --snapshot-height "
            "(for compute-l4-snapshots, it is the number in the .rmp file's name)"
        )
