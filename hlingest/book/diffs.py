"""Applies diffs one at a time, to any order table."""

from collections.abc import Callable, Iterable

from hlingest.book.table import Fault, OrderTable
from hlingest.node.events import Diff, Status, resting_order


def apply_diffs(
    table: OrderTable, diffs: Iterable[Diff], placing: Callable[[int], Status | None], time_ns: int
) -> list[tuple[int, Diff, int]]:
    """As `OrderTable.apply`. `placing` gives the `open` or `triggered` status of an oid."""
    faults: list[tuple[int, Diff, int]] = []
    for diff in diffs:
        if diff.kind == "remove":
            if not table.remove(diff.coin, diff.oid):
                faults.append((Fault.UNKNOWN_ORDER, diff, 0))
        elif diff.kind == "new":
            order = resting_order(diff, placing(diff.oid), time_ns)
            if fault := (table.add(order, diff.before_oid) if order else Fault.NO_SIDE):
                faults.append((fault, diff, 0))
        elif old := table.get(diff.coin, diff.oid):
            table.resize(diff.coin, diff.oid, diff.sz)
            if old.sz != diff.old_sz:
                faults.append((Fault.WRONG_SIZE, diff, old.sz))
        else:
            faults.append((Fault.UNKNOWN_ORDER, diff, 0))
    return faults
