"""Checks a block's statuses against its diffs, and a snapshot against its last few blocks."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hlingest.book.table import OrderTable
from hlingest.engine.state import State
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.checks import Check
from hlingest.node.events import (
    OPEN,
    PLACING,
    SYSTEM_USERS,
    TRIGGERED,
    Diff,
    Status,
    is_rejection,
)
from hlingest.node.numbers import format_number, same_as_floats

_FLOAT_NOISE = 1e-12  # diffs pass through the node's floats
_BLOCK_CHECKS = frozenset(Check) - {Check.HALF_BLOCK, Check.SNAPSHOT_BLOCK}


class Failure(NamedTuple):
    """A consistency check that one order failed, and why."""

    check: Check
    coin: str
    oid: int
    cause: str


@dataclass(slots=True)
class _OrderHistory:
    """The statuses and diffs that one block has for one order."""

    placing: Status | None = None
    ending: Status | None = None
    new: Diff | None = None
    last_diff: Diff | None = None
    is_new_twice: bool = False


def check_block(
    table: OrderTable, statuses: Statuses, diffs: Diffs, checks: Collection[Check]
) -> list[Failure]:
    """Compares a block's statuses with its diffs, and returns the checks that fail.

    It must be called before the block is applied to the order table.
    """
    if _BLOCK_CHECKS.isdisjoint(checks):
        return []
    odd_statuses, odd_diffs = table.unusual(statuses, diffs)
    histories: dict[int, _OrderHistory] = {}
    for status in odd_statuses:
        oid = status.order.oid
        if status.name == TRIGGERED or (status.name == OPEN and not status.order.is_trigger):
            histories[oid] = _OrderHistory(placing=status)
        elif status.name != OPEN and (oid in histories or not status.order.is_trigger):
            histories.setdefault(oid, _OrderHistory()).ending = status
    for diff in odd_diffs:
        history = histories.setdefault(diff.oid, _OrderHistory())
        history.last_diff = diff
        if diff.kind == "new":
            history.new, history.is_new_twice = diff, history.new is not None
    failures = [
        failure for history in histories.values() for failure in _check_order(table, history)
    ]
    if Check.TRADED_SIZE in checks:
        failures += _check_traded_sizes(table, statuses, diffs, histories, odd_diffs)
    return sorted(failure for failure in failures if failure.check in checks)


def _check_order(table: OrderTable, history: _OrderHistory) -> Iterator[Failure]:
    """Yields the checks that one order's statuses and diffs in a block fail."""
    placing, ending, new, last = history.placing, history.ending, history.new, history.last_diff
    if ending:
        coin, oid = ending.order.coin, ending.order.oid
        left = last if last and last.coin == coin else table.get(coin, oid)
        if (left and left.sz) or (new and last and new.coin != last.coin):
            yield Failure(Check.ENDED_ORDER, coin, oid, f"is {ending.name}, but still rests")
    if new and history.is_new_twice:
        yield Failure(Check.NEW_STATUS, new.coin, new.oid, "is new a second time")
    if new and not (placing and placing.order.coin == new.coin):
        if new.user and new.user not in SYSTEM_USERS:
            yield Failure(Check.NEW_STATUS, new.coin, new.oid, "is new, but has no status")
        new = None
    if placing:
        order = placing.order
        if placing.name == TRIGGERED:
            check = None if new or ending else Check.TRIGGERED_ORDER
        elif order.tif == "Alo":
            check = None if new and _is_as_placed(placing, new) else Check.ALO_OPEN
        else:
            check = Check.GTC_OPEN if order.tif == "Gtc" and not (new or ending) else None
        if check:
            cause = "its diff has other terms" if new else "has no diff"
            yield Failure(check, order.coin, order.oid, f"is {placing.name}, but {cause}")
        elif new and placing.name == OPEN and order.tif == "Gtc" and _exceeds(placing, new):
            yield Failure(Check.NEW_TERMS, order.coin, order.oid, "rests beyond its size or limit")


def _exceeds(placing: Status, new: Diff) -> bool:
    """Returns whether a `new` diff exceeds its order's limit price or size, or has the other side.

    `placing` is the order's `open` status, which has its limit price, size and side.
    """
    order = placing.order
    is_beyond_limit = (new.px > order.px) == order.is_bid and not same_as_floats(new.px, order.px)
    is_larger = new.sz > order.sz and not same_as_floats(new.sz, order.sz)
    return is_beyond_limit or is_larger or new.is_bid not in (None, order.is_bid)


def _is_as_placed(placing: Status, new: Diff) -> bool:
    """Returns whether a `new` diff has the side, price and size with which its order was placed.

    `placing` is the order's `open` status. A reduce-only order may rest with another size.
    """
    order = placing.order
    return (
        new.is_bid in (None, order.is_bid)
        and same_as_floats(new.px, order.px)
        and (order.reduce_only or same_as_floats(new.sz, order.sz))
    )


def _check_traded_sizes(
    table: OrderTable,
    statuses: Statuses,
    diffs: Diffs,
    histories: dict[int, _OrderHistory],
    odd: list[Diff],
) -> Iterator[Failure]:
    """Yields a failure for each side of a book whose makers shrank by less than takers traded.

    Makers may shrink by more, since a TWAP slice trades without a status. `odd` holds the diffs
    that `OrderTable.unusual` picked out.
    """
    owed: Counter[tuple[str, bool]] = Counter()  # by the makers' coin and side
    takers = {}
    for oid, history in histories.items():
        if history.placing and (traded := _traded(history.placing, history)):
            side = (history.placing.order.coin, not history.placing.order.is_bid)
            owed[side] += traded - int(traded * _FLOAT_NOISE)
            takers[side] = oid
    if not owed:
        return
    updated = set()
    for diff in odd:
        if diff.kind == "update":
            updated.add(diff.oid)
            shrunk = max(0, diff.old_sz - diff.sz) + int(diff.old_sz * _FLOAT_NOISE)
            for is_bid in (True, False) if diff.is_bid is None else (diff.is_bid,):
                owed[diff.coin, is_bid] -= shrunk
    if not +owed:  # the unary plus keeps only the sizes above zero
        return
    # A maker that leaves the book needs no update.
    placed = {diff.oid: diff for diff in diffs if diff.kind == "new"}
    for status in statuses:
        coin, oid = status.order.coin, status.order.oid
        if status.name in PLACING or oid in updated:
            continue
        if maker := table.get(coin, oid) or placed.get(oid):
            owed[coin, status.order.is_bid] -= max(0, maker.sz - status.order.sz)
    for side, sz in (+owed).items():
        cause = f"traded {format_number(sz)} more than the diffs show"
        yield Failure(Check.TRADED_SIZE, side[0], takers[side], cause)


def _traded(placing: Status, history: _OrderHistory) -> int:
    """Returns the size that an order certainly traded on arrival, or 0 if that cannot be told.

    `placing` is the order's `open` or `triggered` status.
    """
    order = placing.order
    # A reduce-only order can shrink unseen, and an outcome can trade in its mirror's book.
    if order.reduce_only or order.tif == "Alo" or order.coin.startswith("#"):
        return 0
    if history.new:
        return max(0, order.sz - history.new.sz)
    if history.ending and not is_rejection(history.ending.name):
        return max(0, order.sz - history.ending.order.sz)
    return 0


def check_snapshot(state: State, statuses: list[Statuses], diffs: list[Diffs]) -> Iterator[Failure]:
    """Yields a failure for each order whose state in a snapshot contradicts the node's files.

    `state` holds the snapshot. `statuses` and `diffs` are those of the last blocks up to the
    snapshot's height.
    """
    for diff in {diff.oid: diff for batch in diffs for diff in batch}.values():
        order = state.table.get(diff.coin, diff.oid)
        if not same_as_floats(sz := order.sz if order else 0, diff.sz):
            in_snapshot, in_files = format_number(sz), format_number(diff.sz)
            cause = f"has size {in_snapshot} in the snapshot, but {in_files} in the files"
            yield Failure(Check.SNAPSHOT_BLOCK, diff.coin, diff.oid, cause)
    if not state.lists_stops:
        return
    last = {each.order.oid: each for batch in statuses for each in batch}
    for oid, status in last.items():
        is_stop = status.name == OPEN and status.order.is_trigger
        if is_stop != (oid in state.stops.oids):
            cause = f"is {status.name} in the files, but {'no' if is_stop else 'a'} stop here"
            yield Failure(Check.SNAPSHOT_BLOCK, status.order.coin, oid, cause)
