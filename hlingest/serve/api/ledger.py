"""Serves an account's funding payments and other ledger updates, on `/info` and `/ws`.

They come from the node's `misc_events`. Without that stream, the requests and subscriptions are
forwarded like any that hlingest does not serve.
"""

import sqlite3
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import orjson
from pydantic import BaseModel, Field

from hlingest.engine.misc_events import MiscBlock
from hlingest.events.coverage import NEVER_MS, Reason, Shortfall
from hlingest.events.errors import NotYetError, UncoveredError
from hlingest.events.index import queries
from hlingest.node.paths import Stream
from hlingest.node.schema import Millis, Whole
from hlingest.serve.api import shapes
from hlingest.serve.api.answer import Answer
from hlingest.serve.api.frames import frame
from hlingest.serve.api.history import User, as_list
from hlingest.serve.api.shapes import Json
from hlingest.serve.api.socket_channels import SocketEvents, grouped_by_subject
from hlingest.serve.delivery.events import EncodedEvent, EventsAfterSnapshot
from hlingest.serve.view import View

_PAGE_ROWS = 500


class _HistoryRequest(BaseModel):
    user: User
    start_ms: Millis | None = Field(None, alias="startTime")
    end_ms: Whole | None = Field(None, alias="endTime")


class _Table(NamedTuple):
    """How to query the history index's SQLite table of funding payments or of ledger updates.

    The rows of both are stored in the format that `/info` answers with.
    """

    query: Callable[[sqlite3.Connection, queries.PageRequest], list[bytes]]
    is_by_coin: bool  # so `allowed_coins` keeps some rows out


_FUNDING = _Table(queries.funding, is_by_coin=True)
_LEDGER = _Table(queries.ledger_updates, is_by_coin=False)


async def user_funding(view: View, request: Json) -> Answer | None:
    return await _answer(view, request, _FUNDING)


async def user_ledger_updates(view: View, request: Json) -> Answer | None:
    return await _answer(view, request, _LEDGER)


async def _answer(view: View, request: Json, table: _Table) -> Answer | None:
    """Answers a request for a user's funding or ledger updates with one page of rows.

    That is the first page from `startTime` on, or the newest page if there is no `startTime`.
    Returns None if hlingest has no `misc_events`. Raises if they are still loading, or if rows
    after `startTime` may be lost.
    """
    presence = await view.events.known_presence(Stream.MISC_EVENTS)
    if not (presence.has_files or view.events.index.coverage[Stream.MISC_EVENTS].ranges):
        return None
    asked = _HistoryRequest.model_validate(request)
    if not view.logs[Stream.MISC_EVENTS].is_live:
        raise NotYetError("the misc_events are being read; ask again")
    end_ms = min(NEVER_MS if asked.end_ms is None else asked.end_ms, NEVER_MS)
    times_ms = range(asked.start_ms or 0, end_ms + 1)
    page = queries.PageRequest(asked.user, times_ms, _PAGE_ROWS, is_newest=asked.start_ms is None)
    present_ms = await view.events.settle(Stream.MISC_EVENTS)
    rows, shortfall = await _read_page(view, table, page, present_ms)
    if not shortfall:
        return Answer.of(as_list(rows))
    if not page.is_newest and shortfall.reason in (Reason.TOO_OLD, Reason.GAP):
        raise UncoveredError(shortfall.cause)
    return Answer.of(as_list(rows), is_partial=True, since_ms=shortfall.whole_since_ms)


async def _read_page(
    view: View,
    table: _Table,
    page: queries.PageRequest,
    present_ms: int = 0,
    *,
    is_snapshot: bool = False,
) -> tuple[list[bytes], Shortfall | None]:
    """Returns a page of a user's funding or ledger rows, and why it may be incomplete.

    The oldest row comes first, and the reason is None for a complete page. `present_ms` is the
    block time that the page should reach.
    """
    found = await view.events.ask_now(
        lambda index: table.query(index, page),
        present_ms,
        about=Stream.MISC_EVENTS,
        needs_funding=is_snapshot,  # since the live messages go on from the log's head
    )
    times_ms = [orjson.loads(row)["time"] for row in (*found.value[:1], *found.value[-1:])]
    start_ms, end_ms = page.times_ms.start, page.times_ms.stop - 1
    if len(found.value) == page.limit:
        start_ms, end_ms = (times_ms[0], end_ms) if page.is_newest else (start_ms, times_ms[1])
    coverage = found.misc_events if table.is_by_coin else found.misc_events.of_all_coins()
    return found.value, coverage.shortfall(start_ms, end_ms, user=page.user)


@dataclass(frozen=True)
class _LedgerChannel(SocketEvents, EventsAfterSnapshot):
    """The base of channels that send a user's newest funding or ledger rows, then each new row."""

    by_coin = False
    needs = Stream.MISC_EVENTS
    name: ClassVar[str]
    key: ClassVar[str]  # of the list in a message
    table: ClassVar[_Table]

    async def snapshot(self, view: View, subject: str) -> bytes:
        page = queries.PageRequest(subject, range(NEVER_MS), _PAGE_ROWS, is_newest=True)
        try:
            rows, shortfall = await _read_page(view, self.table, page, is_snapshot=True)
            is_partial = bool(shortfall)
        except NotYetError:
            rows, is_partial = [], True
        data = {"isSnapshot": True, "user": subject, self.key: list(map(self._from_index, rows))}
        return frame(self.name, data, is_partial=is_partial)

    def on_misc_events(
        self, block: MiscBlock, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for user, rows in grouped_by_subject(self._rows_in(block, subjects, after)).items():
            yield user, block.last_index, frame(self.name, {"user": user, self.key: rows})

    def _from_index(self, row: bytes) -> object:
        """Converts a row of the history index to the format that this channel sends."""
        return orjson.Fragment(row)

    def _rows_in(
        self, block: MiscBlock, users: Container[str], after: int
    ) -> Iterator[tuple[str, object]]:
        """Yields (user, row) for the users' events whose index in a block is above `after`."""
        raise NotImplementedError


@dataclass(frozen=True)
class UserFundings(_LedgerChannel):
    """The `userFundings` channel, which sends a user's funding payments."""

    name, key, table = "userFundings", "fundings", _FUNDING

    def _from_index(self, row: bytes) -> object:
        record = orjson.loads(row)
        del record["delta"]["type"]
        return {"time": record["time"], **record["delta"]}

    def _rows_in(
        self, block: MiscBlock, users: Container[str], after: int
    ) -> Iterator[tuple[str, object]]:
        for _, time_ms, payment in block.payments(after):
            if payment.user in users:
                yield payment.user, shapes.funding(time_ms, payment)


@dataclass(frozen=True)
class UserLedgerUpdates(_LedgerChannel):
    """The `userNonFundingLedgerUpdates` channel: a user's deposits, transfers and the like."""

    name, key, table = "userNonFundingLedgerUpdates", "nonFundingLedgerUpdates", _LEDGER

    def _rows_in(
        self, block: MiscBlock, users: Container[str], after: int
    ) -> Iterator[tuple[str, object]]:
        for index, update in block.ledger.items():
            for user in update.users:
                if index > after and user in users:
                    yield user, update.public()
