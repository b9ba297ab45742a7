"""Yields the trades in the NATS stream once each, in the daemon's order.

Each coin's trades are stored in order, but different coins' are not. So with several coins, trades
are held back until a publisher reports that all earlier ones are stored.
"""

import heapq
import time
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js.api import ConsumerConfig, DeliverPolicy, StreamInfo

from hlingest.bus.connection import TIMEOUT_S
from hlingest.bus.layout import (
    ID,
    PREVIOUS,
    REPORTS,
    STORED,
    MessageId,
    coin_of,
    subject_of,
    trade_cursor,
)
from hlingest.bus.stream import identity, last_messages, message_at, stored_coins
from hlingest.client._errors import ClientError
from hlingest.client._events import GapError, Trade, trade_of
from hlingest.client._nats.reading import consume
from hlingest.errors import printable
from hlingest.node.cursor import Cursor
from hlingest.node.times import NS_PER_S
from hlingest.v1 import orderbook_pb2 as pb

_CLOCKS_APART_S = 600
_PATIENCE_S = 10  # how long to wait for a publisher that has all the coins
_DROPPED = "the stream has dropped trades that were not read yet"
_ANY_OTHER = ""  # stands for a coin that only a publisher of all coins has
_MAX_HELD = 100_000
_FAR_BLOCKS = 1000  # no publisher has stored a trade that far beyond its progress report


class TradeHandler:
    """A `MessageHandler` that puts trades from NATS in order, and drops duplicates."""

    def __init__(self, coins: Sequence[str], after: str | None) -> None:
        self._subjects = {subject_of("trades", coin) for coin in coins}
        self._asked = (
            next(iter(self._subjects)) if len(self._subjects) == 1 else "hlingest.trades.*"
        )
        try:
            self._after = trade_cursor(after) if after else None
        except ValueError:
            text = printable(after or "", 80)
            raise ClientError(f"'{text}' is not the cursor of a trade") from None
        self._passed_id = MessageId.at(self._after) if self._after else MessageId(0)
        self._start_id = self._passed_id  # the trades up to this id are not wanted
        self._begin = self._read_to = -1
        self._last: dict[str, tuple[MessageId, int]] = {}  # last id and sequence, by subject
        self._held: list[tuple[MessageId, str, bytes]] = []  # a heap of trades that wait their turn
        self._reported: list[tuple[int, str]] = []  # each publisher's trade sequence and cursor
        self._coins = set(coins)  # if none was named, those seen so far
        self._uncovered_since: float | None = None
        self._stream = ""
        self._lost_after: int | None = None  # the last sequence that a broker's loss has left

    async def starts(self, client: Client, info: StreamInfo) -> dict[str, int]:
        """Returns the subject to read, with the stream sequence at which to begin.

        The first call sets the starting point, from the user's cursor or else at the stream's end.
        Raises `ClientError` if the stream lacks trades that have not been read yet.
        """
        if self._read_to < 0:
            if not self._after and len(self._subjects) != 1:
                self._start_id = await self._newest_id(client, info.state.last_seq)
                self._passed_id = self._start_id
            self._begin = self._read_to = (
                await self._sequence_before_cursor(client, info)
                if self._after
                else info.state.last_seq
            )
            self._stream = identity(info)
        elif self._stream != identity(info):
            raise ClientError("the stream has been made anew, and trades may be missing")
        elif self._read_to + 1 < info.state.first_seq:
            raise ClientError(_DROPPED)
        elif self._lost_after is not None:
            await self._require_surviving_report(client, self._lost_after)
            self._lost_after = None
        return {self._asked: self._read_to + 1}

    def on_message(self, message: Msg, sequence: int) -> Iterator[Trade]:
        self._read_to, subject, headers = sequence, message.subject, message.headers or {}
        if not self._subjects or subject in self._subjects:
            message_id = MessageId.of_header(headers[ID])
            last, last_sequence = self._last.get(subject) or (self._passed_id, self._begin)
            if int(headers[PREVIOUS]) > last_sequence:
                raise ClientError(_DROPPED)
            if subject not in self._last:
                self._coins.add(coin := coin_of(subject))
                if self._start_id < message_id < self._passed_id and not message_id.is_gap:
                    raise ClientError(
                        f"trades of {printable(coin, 80)} have been stored after later ones of "
                        "other coins, since a publisher has gained coins; begin at an older cursor"
                    )
            self._last[subject] = (max(last, message_id), sequence)
            if message_id > last:
                heapq.heappush(self._held, (message_id, subject, message.data))
        if len(self._subjects) == 1 or headers.get(STORED):
            yield from self._release(None if len(self._subjects) == 1 else headers[STORED])
        yield from self._release_reported()

    def on_end(self, subject: str, sequence: int = 0) -> Iterator[Trade]:
        self._read_to = max(self._read_to, sequence)  # or a quiet coin's place would age out
        return iter(())

    def on_reports(self, alive: list[pb.PublisherMark]) -> Iterator[Trade]:
        if not self._subjects:
            self._coins.update(*(each.coins or [_ANY_OTHER] for each in alive))
        covering = [each for each in alive if _covers(each, self._coins)]
        self._note_coverage(not alive or not all(each.without_fills for each in covering))
        self._reported = [(each.trades_sequence, each.cursor) for each in covering if each.cursor]
        return self._release_reported()

    def on_disconnect(self) -> Iterator[Trade]:
        return iter(())

    def rewind(self, sequence: int, *, is_loss: bool) -> None:
        # Publishers store lost trades again, and those that were read are known by their id.
        self._begin, self._read_to = min(self._begin, sequence), min(self._read_to, sequence)
        self._last = {
            subject: (id_, min(at, sequence)) for subject, (id_, at) in self._last.items()
        }
        self._reported = []
        if is_loss:
            self._lost_after = sequence

    async def _require_surviving_report(self, client: Client, lost_after: int) -> None:
        """Raises `ClientError` if the broker has lost every progress report with a trade cursor.

        `lost_after` is the last stream sequence that survived the loss. Publishers need such a
        report to know from where to store the lost trades again.
        """
        from_start = ConsumerConfig(deliver_policy=DeliverPolicy.ALL)
        oldest = await _first_cursor(client, from_start, self._coins)
        if oldest is None or oldest[1] > lost_after:
            raise ClientError(
                "the broker has lost the stream's messages, and trades may be missing"
            )

    def _note_coverage(self, is_covered: bool) -> None:
        """Raises `ClientError` if for too long no single publisher has had all the wanted coins.

        `is_covered` says whether one has them now, which resets the timer. Publishers of different
        coins go at their own paces, so no cursor holds for both.
        """
        now = time.monotonic()
        if is_covered:
            self._uncovered_since = None
            return
        self._uncovered_since = self._uncovered_since or now
        if now - self._uncovered_since > _PATIENCE_S:
            is_all = _ANY_OTHER in self._coins or not self._coins
            coins = "all coins" if is_all else printable(", ".join(sorted(self._coins)), 200)
            advice = "see its --coin, its daemon's allowed_coins and its node's --write-fills"
            raise ClientError(f"no one publisher stores the trades of {coins}; {advice}")

    def _release_reported(self) -> Iterator[Trade]:
        """Yields the buffered trades up to the cursor of a progress report, in order.

        A report says that all trades up to its cursor are stored. It counts only once this client
        has read the stream far enough to have received them.
        """
        if not self._held:
            return
        for sequence, cursor in self._reported:
            if sequence <= self._read_to:
                yield from self._release(cursor)

    def _release(self, cursor: str | None) -> Iterator[Trade]:
        """Yields the buffered trades up to `cursor` in order, or all of them if it is None.

        Later trades are yielded too while the buffer is full. Raises `GapError` at a gap, once all
        trades before it have been yielded.
        """
        end = MessageId.at(trade_cursor(cursor)) if cursor and self._held else None
        while self._held:
            first = self._held[0][0]
            if end and first > end and not first.is_gap and len(self._held) < _MAX_HELD:
                return
            self._passed_id, _, body = heapq.heappop(self._held)
            response = pb.SubscribeTradesResponse.FromString(body)
            if response.gaps:
                raise GapError(response.gaps[0])
            yield from map(trade_of, response.trades)

    async def _newest_id(self, client: Client, sequence: int) -> MessageId:
        """Returns the highest message id among the wanted trades stored up to a stream sequence.

        While a publisher catches up, one coin's trades can be stored far ahead of another's, so
        every wanted coin is looked up.
        """
        stream = client.jetstream(timeout=TIMEOUT_S)
        subjects = sorted(self._subjects) or [
            subject_of("trades", coin) for coin in await stored_coins(stream, "trades")
        ]
        newest = MessageId(0)
        for message in await last_messages(stream, subjects):
            while message and (message.seq or 0) > sequence:
                previous = int((message.headers or {})[PREVIOUS])
                message = await message_at(stream, previous) if previous else None
            if message:
                newest = max(newest, MessageId.of_header((message.headers or {})[ID]))
        return newest

    async def _sequence_before_cursor(self, client: Client, info: StreamInfo) -> int:
        """Returns a stream sequence that lies before the first trade after the user's cursor.

        Raises `ClientError` if the stream does not reach back that far.
        """
        assert self._after
        from_start = ConsumerConfig(deliver_policy=DeliverPolicy.ALL)
        oldest = await _first_cursor(client, from_start, self._coins)
        self._note_coverage(oldest is not None)
        if oldest is None:
            raise ConnectionError("no publisher has said where its trades begin")
        reach = trade_cursor(oldest[0])
        if info.state.first_seq > 1:  # trades beyond that report can have been dropped before it
            reach = Cursor(reach.height + _FAR_BLOCKS, 0, 0)
        if not self._after.height or self._after.is_before(reach):
            raise ClientError(
                f"the stream does not reach that cursor: the oldest is height {reach.height}"
            )
        # No trade is stored before it is made, so a report of that time is early enough.
        after_s = self._after.time_ns / NS_PER_S
        start = datetime.fromtimestamp(max(after_s - _CLOCKS_APART_S, 1), UTC)
        by_time = ConsumerConfig(deliver_policy=DeliverPolicy.BY_START_TIME, opt_start_time=start)
        near = await _first_cursor(client, by_time, self._coins)
        if (
            near
            and near != oldest
            and trade_cursor(near[0]).height < self._after.height - _FAR_BLOCKS
        ):
            return near[1]
        return max(info.state.first_seq - 1, 0)


async def _first_cursor(
    client: Client, config: ConsumerConfig, coins: set[str]
) -> tuple[str, int] | None:
    """Finds the first progress report with a trade cursor from a publisher of all of `coins`.

    Returns that cursor and the report's stream sequence, or None if there is no such report.
    `config` says where in the NATS stream the search begins.
    """
    subscription = await client.subscribe(inbox := client.new_inbox())
    try:
        has_more = await consume(client, f"{REPORTS}.*", inbox, config)
        while has_more:
            message = await subscription.next_msg(TIMEOUT_S)
            if not message.data:
                if message.reply:  # flow control
                    await client.publish(message.reply)
                continue
            report = pb.PublisherMark.FromString(message.data)
            if report.cursor and _covers(report, coins):
                return report.cursor, message.metadata.sequence.stream
            has_more = bool(message.metadata.num_pending)
        return None
    finally:
        await subscription.unsubscribe()


def _covers(report: pb.PublisherMark, coins: set[str]) -> bool:
    """Returns whether a progress report comes from a publisher of all these coins."""
    return not report.coins or coins.issubset(report.coins)
