"""Trades from the stream. Each coin's are in order there, and the marks put several in order."""

import heapq
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js.api import ConsumerConfig, DeliverPolicy, StreamInfo

from hlingest.bus.connection import TIMEOUT_S
from hlingest.bus.layout import ID, LAST, MARKS, PREVIOUS, STORED, Place, subject_of
from hlingest.client._connection import ClientError
from hlingest.client._events import GapError, Trade, trade_of
from hlingest.client._nats.reading import consume
from hlingest.errors import printable
from hlingest.v1 import orderbook_pb2 as pb

_CLOCKS_APART_S = 600
_MAX_HELD = 100_000
_FAR_BLOCKS = 1000  # no publisher has stored a trade that far beyond its mark


class Trades:
    def __init__(self, coins: Sequence[str], after: str | None) -> None:
        self._subjects = {subject_of("trades", coin) for coin in coins}
        self._asked = (
            next(iter(self._subjects)) if len(self._subjects) == 1 else "hlingest.trades.*"
        )
        try:
            self._after = Place.of_cursor(after) if after else None
        except ValueError as error:
            raise ClientError(f"'{printable(after or '', 80)}' {error}") from None
        self._after_s = int((after or "").rpartition("@")[2] or 0) / 1e9
        self._begin = self._read_to = -1
        self._last: dict[str, tuple[Place, int]] = {}  # by subject, with the sequence
        self._held: list[tuple[Place, str, bytes]] = []  # a heap
        self._marked: list[tuple[int, str]] = []  # sequences and cursors

    async def starts(self, client: Client, info: StreamInfo) -> dict[str, int]:
        if self._read_to < 0:
            self._begin = self._read_to = (
                await self._before(client, info) if self._after else info.state.last_seq
            )
        elif self._read_to > info.state.last_seq:
            raise ClientError("the stream has been made anew, and trades may be missing")
        return {self._asked: self._read_to + 1}

    def on_message(self, message: Msg, sequence: int) -> Iterator[Trade]:
        self._read_to, subject, headers = sequence, message.subject, message.headers or {}
        if not self._subjects or subject in self._subjects:
            place = Place.of_id(headers[ID])
            last, last_sequence = self._last.get(subject, (self._after or Place(0), self._begin))
            if int(headers[PREVIOUS]) > last_sequence:
                raise ClientError("the stream has dropped trades that were not read yet")
            self._last[subject] = (max(last, place), sequence)
            if place > last:
                heapq.heappush(self._held, (place, subject, message.data))
        yield from self._release(None if len(self._subjects) == 1 else headers[STORED])
        yield from self._release_marked()

    def on_end(self, subject: str) -> Iterator[Trade]:
        return iter(())

    def on_marks(self, alive: list[pb.PublisherMark]) -> Iterator[Trade]:
        self._marked = [(each.trades_sequence, each.cursor) for each in alive if each.cursor]
        return self._release_marked()

    def on_disconnect(self) -> Iterator[Trade]:
        return iter(())

    def _release_marked(self) -> Iterator[Trade]:
        for sequence, cursor in self._marked if self._held else ():
            if sequence <= self._read_to:
                yield from self._release(cursor)

    def _release(self, cursor: str | None) -> Iterator[Trade]:
        """Those up to the cursor. A gap is told once all before it has been."""
        end = Place.of_cursor(cursor) if cursor and self._held else None
        while self._held:
            place = self._held[0][0]
            if end and place > end and not place.part and len(self._held) < _MAX_HELD:
                return
            response = pb.SubscribeTradesResponse.FromString(heapq.heappop(self._held)[2])
            if response.gaps:
                raise GapError(response.gaps[0])
            yield from map(trade_of, response.trades)

    async def _before(self, client: Client, info: StreamInfo) -> int:
        """A sequence before the first trade after the cursor."""
        assert self._after
        oldest = await _first_cursor(client, ConsumerConfig(deliver_policy=DeliverPolicy.ALL))
        if oldest and _next(self._after) < _next(Place.of_cursor(oldest[0])):
            height = Place.of_cursor(oldest[0]).height
            raise ClientError(
                f"the stream does not reach that cursor: the oldest is height {height}"
            )
        # No trade is stored before it is made, so a mark of that time is early enough.
        start = datetime.fromtimestamp(max(self._after_s - _CLOCKS_APART_S, 1), UTC)
        by_time = ConsumerConfig(deliver_policy=DeliverPolicy.BY_START_TIME, opt_start_time=start)
        near = await _first_cursor(client, by_time)
        if (
            near
            and near != oldest
            and Place.of_cursor(near[0]).height < self._after.height - _FAR_BLOCKS
        ):
            return near[1]
        return max(info.state.first_seq - 1, 0)


async def _first_cursor(client: Client, config: ConsumerConfig) -> tuple[str, int] | None:
    """Of the marks from there on, with its sequence."""
    subscription = await client.subscribe(inbox := client.new_inbox())
    try:
        has_more = await consume(client, f"{MARKS}.*", inbox, config)
        while has_more:
            message = await subscription.next_msg(TIMEOUT_S)
            if not message.data:
                if message.reply:  # flow control
                    await client.publish(message.reply)
                continue
            if cursor := pb.PublisherMark.FromString(message.data).cursor:
                return cursor, message.metadata.sequence.stream
            has_more = bool(message.metadata.num_pending)
        return None
    finally:
        await subscription.unsubscribe()


def _next(place: Place) -> Place:
    """A block's end is the next one's start."""
    return Place(place.height + 1, -1) if place.rank == LAST else place
