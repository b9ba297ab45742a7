"""The gRPC channels of `SubscribeAccounts`: users' snapshots, order statuses and fills."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Container, Iterator
from dataclasses import dataclass

from hlingest.engine.events import StatusBlock
from hlingest.engine.fills import Fills
from hlingest.errors import InputError
from hlingest.events.log import is_comparable
from hlingest.node.cursor import END, Cursor
from hlingest.node.paths import Stream
from hlingest.serve.delivery.events import EncodedEvent, EventTopic
from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import BookTopic, Topic
from hlingest.serve.rpc.events import RpcEvents, place_fields
from hlingest.serve.rpc.messages import (
    Fields,
    fill_fields,
    order_fields,
    parts,
    status_fields,
    stop_fields,
)
from hlingest.serve.rpc.wire import as_item
from hlingest.serve.users import fills_of, statuses_of
from hlingest.serve.view import View
from hlingest.v1 import orderbook_pb2 as pb

_HOLDINGS_TIMEOUT_S = 5  # events wait behind the snapshot
_HOLDINGS_RETRY_S = 10
_HEARTBEAT_CHANCE_S = 0.05


@dataclass(frozen=True)
class AccountStatuses(RpcEvents):
    """The gRPC channel of the subscribed users' order statuses."""

    by_coin = False

    def on_statuses(
        self, block: StatusBlock, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for user, index, status in statuses_of(block, subjects, after):
            place = place_fields(Stream.STATUSES, block, index)
            yield user, index, _event(user, place, status=status_fields(status))


@dataclass(frozen=True)
class AccountFills(RpcEvents):
    """The gRPC channel of the subscribed users' fills."""

    by_coin = False
    needs = Stream.FILLS

    def on_fills(
        self, block: Fills, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for user, index, fill in fills_of(block, subjects, after):
            place = place_fields(Stream.FILLS, block, index)
            yield user, index, _event(user, place, fill=fill_fields(fill))


@dataclass(frozen=True)
class Accounts(AccountStatuses, AccountFills):
    """The gRPC channel of users' statuses and fills, with account snapshots in every epoch."""

    needs = Stream.FILLS

    @property
    def streams(self) -> tuple[Stream, ...]:
        return Stream.STATUSES, Stream.FILLS

    def topic(self, view: View) -> Topic:
        return _AccountTopic(self, view)


class _AccountTopic(EventTopic, BookTopic):
    """The subscribers of `Accounts`, who get account snapshots among their statuses and fills.

    A snapshot waits until the subscriber's events and the books have reached the same block.
    """

    def __init__(self, channel: Accounts, view: View) -> None:
        super().__init__(channel, view)
        # The subscriptions that began without a cursor and have had no snapshot yet.
        self._awaiting_snapshot: set[tuple[Subscriber, str | None]] = set()
        self._timed_out_at = -math.inf  # when the node's info server last timed out

    def join(self, who: Subscriber, subject: str | None) -> None:
        if not who.cursors:
            self._awaiting_snapshot.add((who, subject))
        super().join(who, subject)

    def leave(self, who: Subscriber, subject: str | None) -> None:
        self._awaiting_snapshot.discard((who, subject))
        super().leave(who, subject)

    def stage(self, who: Subscriber, stream: Stream, subject: str, payload: bytes) -> None:
        # The first snapshot will show the effect of earlier statuses, but it lists no fills.
        if stream is Stream.FILLS or (who, subject) not in self._awaiting_snapshot:
            who.stage(payload)

    def cursors_of(self, who: Subscriber) -> dict[Stream, Cursor]:
        """Returns a subscriber's cursors for resuming, by stream.

        The result is empty until a subscriber that began without a cursor has had the first
        snapshot of each of its accounts.
        """
        cursors = super().cursors_of(who)
        has_begun = not any(
            (who, each) in self._awaiting_snapshot for each in who.subjects.get(self, ())
        )
        return cursors if has_begun else {}

    def messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]] | None:
        """Returns a subscriber's scheduled messages: an account's snapshot, or missed events.

        Returns None while a snapshot has to wait for the subscriber's events and the books to reach
        the same block.
        """
        if subject and (self.is_behind(who) or self._may_be_ahead_of_books(who)):
            return None
        return super().messages(who, subject)

    def _may_be_ahead_of_books(self, who: Subscriber) -> bool:
        """Returns whether a subscriber's order status cursor may be past the books' last block."""
        view, cursor = self.view, self.queued_to(who, Stream.STATUSES)
        if cursor is None:
            return False
        head = view.logs[Stream.STATUSES].head
        if not (head and is_comparable(head, cursor)):
            return True
        height = view.books.height
        books_cursor = Cursor(height, view.books.state.time_ns, END) if height else head
        return books_cursor.is_before(cursor)

    async def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        """Yields a user's open orders and stops in batches, the last with positions and balances.

        While it waits for the node's info server, it yields empty payloads to allow heartbeats.
        """
        view = self.view
        self._awaiting_snapshot.discard((who, subject))
        state, height = view.books.state, view.books.height
        quality = state.qualities.worst()
        orders = sorted(state.table.of_user(subject), key=lambda order: order.oid)
        parent_of, stops_unknown = state.stops.families.parent_of, state.stops_unknown
        stops = [stop_fields(stop, parent_of(stop.oid)) for stop in state.stops.of_user(subject)]
        holdings_task = asyncio.create_task(self._holdings(subject))
        try:
            while not (await asyncio.wait([holdings_task], timeout=_HEARTBEAT_CHANCE_S))[0]:
                yield b""
        finally:
            holdings_task.cancel()
        holdings = holdings_task.result()
        for part, reset, more in parts(view.books, max(len(orders), len(stops)), True):
            in_part = slice(part.start, part.stop)
            snapshot = {
                "reset": reset,
                "more": more,
                "quality": quality,
                "orders": [
                    {"coin": each.coin, "order": order_fields(each)} for each in orders[in_part]
                ],
                "stops": stops[in_part],
                "stops_unknown": stops_unknown,
                **({} if more else holdings),
            }
            yield _event(subject, {"height": height}, snapshot=snapshot)

    async def _holdings(self, user: str) -> Fields:
        """Returns a user's positions and balances as snapshot fields, or a note of why not.

        After a timeout, the node's info server is not asked again for a while.
        """
        if time.monotonic() - self._timed_out_at > _HOLDINGS_RETRY_S:
            try:
                return await asyncio.wait_for(_holdings(self.view, user), _HOLDINGS_TIMEOUT_S)
            except TimeoutError:
                self._timed_out_at = time.monotonic()
        return {"holdings_note": f"{_POSITIONS_UNKNOWN}: the node's info server gives no answer"}


_POSITIONS_UNKNOWN = "positions are unknown until a fill"


def _event(user: str, place: Fields, **event: Fields) -> bytes:
    """Encodes an `AccountEvent` of a user as a payload. `place` holds its height and cursor."""
    fields: Fields = place | event
    return as_item(pb.AccountEvent(user=user, **fields).SerializeToString())


async def _holdings(view: View, user: str) -> Fields:
    """Asks the node's info server for a user's positions and balances, as snapshot fields.

    If they cannot be had, the fields hold a note that says why.
    """
    if view.info is None:
        return {"holdings_note": f"{_POSITIONS_UNKNOWN}: hlingest runs without --info-url"}
    try:
        positions, balances = await view.info.holdings(user, list(view.markets.metas) or [""])
    except InputError as error:
        return {"holdings_note": f"{_POSITIONS_UNKNOWN}: {error}"}
    return {
        "holdings_known": True,
        "positions": [
            {"coin": each["coin"], "sz": each["szi"], "entry_px": each.get("entryPx")}
            for each in positions
        ],
        "balances": [
            {"token": each["coin"], "total": each["total"], "hold": each["hold"]}
            for each in balances
        ],
    }
