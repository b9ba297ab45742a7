"""Applies the node's book diffs one at a time to an order table of either engine."""

from collections.abc import Callable, Iterable

from hlingest.book.table import Fault, OrderTable
from hlingest.node.events import Diff, Status, resting_order


def apply_diffs(
    table: OrderTable, diffs: Iterable[Diff], placing: Callable[[int], Status | None], time_ns: int
) -> list[tuple[int, Diff, int]]:
    """Adds, resizes and removes orders as the diffs say, and returns the faults that this met.

    `placing` returns the `open` or `triggered` status of an oid, which has the order's other
    fields. The result has each `Fault` (such as an unknown order) with its diff and, for
    `WRONG_SIZE`, the order's old size.
    """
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
