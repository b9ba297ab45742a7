"""Looks at a table's changes without unpacking them, where the engine can."""

from collections.abc import Sequence

from hlingest.book.table import Change
from hlingest.native import compiled


def places_of(changes: Sequence[Change]) -> set[tuple[int, bool]]:
    if compiled and isinstance(changes, compiled.Changes):
        return changes.places()
    return {(change.order.px, change.order.is_bid) for change in changes}
