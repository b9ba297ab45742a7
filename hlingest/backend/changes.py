"""Inspects an order table's changes, without unpacking them if the engine is the compiled one."""

from collections.abc import Sequence

from hlingest.book.table import Change
from hlingest.native import compiled


def touched_levels(changes: Sequence[Change]) -> set[tuple[int, bool]]:
    """Returns the price levels that the changes touch, each as `(px, is_bid)`."""
    if compiled and isinstance(changes, compiled.Changes):
        return changes.places()
    return {(change.order.px, change.order.is_bid) for change in changes}
