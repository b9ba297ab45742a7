"""The Python engine's order table: the reference that the compiled one must equal."""

from collections.abc import Collection, Container, Iterable, Sequence
from itertools import groupby, islice, takewhile

from hlingest.book.depth import DepthShape, checksum
from hlingest.book.diffs import apply_diffs
from hlingest.book.sides import PythonBook, Queue
from hlingest.book.table import CHECKED_LEVELS, Bucket, Change, ChangeKind, Fault, Level, Top
from hlingest.node.batches import Diffs, PythonDiffs, PythonStatuses, Statuses
from hlingest.node.convert import to_diff, to_order, to_status
from hlingest.node.events import OPEN, PLACING, Diff, Order, Status
from hlingest.node.schema import ValidDiff, ValidStatus


class PythonChanges(list[Change]):
    """A list of visible book changes that can be grouped by coin."""

    def by_coin(self) -> dict[str, list[Change]]:
        groups: dict[str, list[Change]] = {}
        for change in self:
            groups.setdefault(change.order.coin, []).append(change)
        return groups


class PythonTable:
    """Every coin's resting orders, in pure Python. `OrderTable` documents the methods."""

    def __init__(self, max_markets: int) -> None:
        self._max_markets = max_markets
        self._books: dict[str, PythonBook] = {}
        self._watched: frozenset[str] | None = frozenset()
        self._changes = PythonChanges()
        self._touched: dict[str, PythonBook] = {}

    def __len__(self) -> int:
        return sum(book.shown for book in self._books.values())

    def coins(self) -> list[str]:
        return list(self._books)

    def count(self, coin: str) -> int:
        return self._books[coin].shown if coin in self._books else 0

    def open(self, coin: str) -> bool:
        if coin not in self._books:
            if len(self._books) >= self._max_markets:
                return False
            self._books[coin] = PythonBook(coin, self._watched is None or coin in self._watched)
        return True

    def add(self, order: Order, before_oid: int | None = None) -> int:
        coin, oid = order.coin, order.oid
        if coin not in self._books and not self.open(coin):
            return Fault.TOO_MANY_MARKETS
        book = self._books[coin]
        fault = Fault.DOUBLED if oid in book.queue_of and self.remove(coin, oid) else Fault.NONE
        side = book.sides[order.is_bid]
        queue = book.queue_of[oid] = side.queues.get(order.px) or side.open(order.px)
        queue.orders[oid] = order
        if before_oid is not None:
            if before_oid != oid and before_oid in queue.orders:
                queue.move_last_before(before_oid)
            else:
                fault = fault or Fault.MISSING_ANCHOR
        if order.sz:
            self._show(book, queue, order)
        return fault

    def resize(self, coin: str, oid: int, sz: int) -> bool:
        old = self.get(coin, oid)
        if old is None:
            return False
        if sz == old.sz:
            return True
        book = self._books[coin]
        queue = book.queue_of[oid]
        order = queue.orders[oid] = old._replace(sz=sz)
        if not sz:
            self._hide(book, queue, old)
        elif not old.sz:
            self._show(book, queue, order)
        else:
            queue.sz += sz - old.sz
            self._touched[coin] = book
            if book.watched:
                self._changes.append(Change(ChangeKind.RESIZE, order))
        return True

    def remove(self, coin: str, oid: int) -> bool:
        book = self._books.get(coin)
        if book is None or (queue := book.queue_of.pop(oid, None)) is None:
            return False
        order = queue.orders.pop(oid)
        if order.sz:
            self._hide(book, queue, order)
        if not queue.orders:
            book.sides[order.is_bid].close(order.px)
        return True

    def set_children(self, coin: str, oid: int, children: bytes) -> None:
        if order := self.get(coin, oid):
            self._books[coin].queue_of[oid].orders[oid] = order._replace(children=children)

    def apply(self, diffs: Diffs, statuses: Statuses, time_ns: int) -> list[tuple[int, Diff, int]]:
        assert isinstance(diffs, PythonDiffs) and isinstance(statuses, PythonStatuses)
        placings = statuses.openings()

        def placing(oid: int) -> Status | None:
            return statuses[placings[oid]] if oid in placings else None

        # The usual diffs are applied straight from their JSON. Any other is left to `apply_diffs`.
        faults = []
        for diff in diffs.events:
            if diff["raw_book_diff"] == "remove":
                if self.remove(diff["coin"], diff["oid"]):
                    continue
            elif (index := placings.get(diff["oid"])) is not None:
                status = statuses.events[index]
                order = status["order"]
                if _rests_as_placed(status, diff) and order.get("tif") != "Ioc":
                    if fault := self.add(to_order(status["user"], order)):
                        faults.append((fault, to_diff(diff), 0))
                    continue
            faults += apply_diffs(self, [to_diff(diff)], placing, time_ns)
        return faults

    def unusual(self, statuses: Statuses, diffs: Diffs) -> tuple[list[Status], list[Diff]]:
        assert isinstance(diffs, PythonDiffs) and isinstance(statuses, PythonStatuses)
        odd = set()
        removed: dict[int, str] = {}  # with their coin
        new: dict[int, ValidDiff] = {}
        for diff in diffs.events:
            oid, change = diff["oid"], diff["raw_book_diff"]
            if oid in removed:
                odd.add(oid)
            elif change == "remove":
                removed[oid] = diff["coin"]
            elif "new" in change and oid not in new:
                new[oid] = diff
            else:
                odd.add(oid)
        unplaced = new.copy()
        for status in statuses.events:
            order = status["order"]
            oid = order["oid"]
            if status["status"] in PLACING:
                if not (oid in unplaced and _rests_as_placed(status, unplaced.pop(oid))):
                    odd.add(oid)
            elif oid in new:
                if not removed.get(oid) == new[oid]["coin"] == order["coin"]:
                    odd.add(oid)
            elif removed.get(oid) != order["coin"] and self.get(order["coin"], oid):
                odd.add(oid)
        odd.update(unplaced)
        return (
            [to_status(each) for each in statuses.events if each["order"]["oid"] in odd],
            [to_diff(each) for each in diffs.events if each["oid"] in odd],
        )

    def load(self, statuses: Statuses) -> tuple[list[Order], list[tuple[int, Order]]]:
        parents, faults = [], []
        for status in statuses:
            order = status.order
            if order.children != b"[]":
                parents.append(order)
            if not order.is_trigger and (fault := self.add(order)):
                faults.append((fault, order))
        return parents, faults

    def follow(
        self, statuses: Statuses, start: int, idle_names: Container[str], early: Container[int]
    ) -> int:
        return start

    def size_of(self, coin: str, oid: int) -> int | None:
        order = self.get(coin, oid)
        return order.sz if order else None

    def get(self, coin: str, oid: int) -> Order | None:
        book = self._books.get(coin)
        queue = book and book.queue_of.get(oid)
        return queue.orders[oid] if queue else None

    def first(self, coin: str, is_bid: bool) -> Order | None:
        book = self._books.get(coin)
        queue = book and book.sides[is_bid].best()
        return next(order for order in queue.orders.values() if order.sz) if queue else None

    def levels(
        self, coin: str, is_bid: bool, depth: int, bucket: Bucket | None = None
    ) -> list[Level]:
        if coin not in self._books:
            return []
        shown = (queue for queue in self._books[coin].sides[is_bid].best_first() if queue.shown)
        if bucket is None:
            return [(queue.px, queue.sz, queue.shown) for queue in islice(shown, depth)]
        groups = ((px, list(group)) for px, group in groupby(shown, lambda each: bucket(each.px)))
        return [
            (px, sum(queue.sz for queue in queues), sum(queue.shown for queue in queues))
            for px, queues in islice(groups, depth)
        ]

    def level(self, coin: str, is_bid: bool, px: int) -> Level:
        book = self._books.get(coin)
        queue = book and book.sides[is_bid].queues.get(px)
        return (px, queue.sz, queue.shown) if queue else (px, 0, 0)

    def tops(self, coins: Iterable[str]) -> list[Top]:
        def best(coin: str, is_bid: bool) -> Top:
            return next(iter(self.levels(coin, is_bid, 1)), (None, None, None))

        return [best(coin, True) + best(coin, False) for coin in coins]

    def checksum(self, coin: str) -> int:
        return checksum(*DepthShape(CHECKED_LEVELS).sides(self, coin))

    def ahead(self, coin: str, oid: int) -> tuple[int, int]:
        if self.get(coin, oid) is None:
            return 0, 0
        orders = self._books[coin].queue_of[oid].orders.values()
        sizes = [each.sz for each in takewhile(lambda order: order.oid != oid, orders) if each.sz]
        return len(sizes), sum(sizes)

    def of_user(self, user: str) -> list[Order]:
        orders = (order for coin in self._books for order in self.freeze(coin))
        return [order for order in orders if order.sz and order.user.lower() == user]

    def freeze(self, coin: str, spare: Sequence[Order] | None = None) -> Sequence[Order]:
        orders: list[Order] = []
        if coin not in self._books:
            return orders
        for side in reversed(self._books[coin].sides):
            for queue in side.best_first():
                orders += queue.orders.values()
        return orders

    def watch(self, coins: Collection[str] | None) -> None:
        self._watched = None if coins is None else frozenset(coins)
        for coin, book in self._books.items():
            book.watched = self._watched is None or coin in self._watched

    def take_changes(self) -> PythonChanges:
        changes, self._changes = self._changes, PythonChanges()
        return changes

    def crossed(self) -> list[str]:
        return [coin for coin, book in self._touched.items() if book.is_crossed()]

    def take_touched(self) -> list[str]:
        touched, self._touched = self._touched, {}
        return list(touched)

    def _show(self, book: PythonBook, queue: Queue, order: Order) -> None:
        """Adds an order to its level's size and the order counts, and records a `PLACE` change.

        The change is recorded only if the coin was chosen with `watch`.
        """
        queue.sz += order.sz
        queue.shown += 1
        book.shown += 1
        self._touched[book.coin] = book
        if book.watched:
            self._changes.append(Change(ChangeKind.PLACE, order, queue.shown_after(order.oid)))

    def _hide(self, book: PythonBook, queue: Queue, order: Order) -> None:
        """Takes an order out of its level's size and the order counts, and records a `REMOVE`.

        The change is recorded only if the coin was chosen with `watch`.
        """
        queue.sz -= order.sz
        queue.shown -= 1
        book.shown -= 1
        self._touched[book.coin] = book
        if book.watched:
            self._changes.append(Change(ChangeKind.REMOVE, order))


def _rests_as_placed(status: ValidStatus, diff: ValidDiff) -> bool:
    """Returns whether a `new` diff adds an order exactly as its `open` status describes it."""
    order = status["order"]
    return (
        status["status"] == OPEN
        and diff["raw_book_diff"] == {"new": {"sz": order["sz"]}}
        and diff["px"] == order["limitPx"]
        and diff.get("side") == order["side"]
        and diff["coin"] == order["coin"]
        and not order.get("isTrigger")
    )
