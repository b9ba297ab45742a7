"""Subscribes to the daemon's trades, and hands each to its coin's writer as one NATS message.

It resumes from the cursor in the last progress reports that the stream holds.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import grpc
import structlog

from hlingest.bus.layout import STREAM, MessageId, trade_cursor
from hlingest.bus.stream import last_reports, message_at, stored_coins
from hlingest.errors import UsageError
from hlingest.node.cursor import BEFORE, END, OTHER_CHAIN, TOO_OLD, Cursor, format_cursors
from hlingest.node.paths import Stream
from hlingest.publish.broker import Broker, NotStoredError
from hlingest.publish.peers import SETTLE_S, Peers
from hlingest.publish.source import DaemonSource, reason_of
from hlingest.publish.subject_writer import JobRunner
from hlingest.publish.trade_writer import TradeMessage, TradeWriter
from hlingest.v1 import orderbook_pb2 as pb

log = structlog.get_logger()

# Beyond this many blocks, the rest waits in the node's files. Clients count on under 1,000.
_MAX_BLOCKS_AHEAD = 500
_POLL_S = 0.1
_OTHER_CHAIN = f"the stream {STREAM} holds another chain's trades; delete it"


@dataclass
class _PendingResponse:
    """A daemon's response whose trades are being stored in NATS.

    The publisher adopts the response's cursor only once all of its trades are stored.
    """

    cursor: str
    has_trades: bool
    unstored: int = 1  # begins at 1, which stands for the trades that are yet to be queued


class TradeFeed:
    """The publisher's subscription to the daemon's trades, with one writer for each coin.

    Call `resume` and then `run` on each new connection to the broker.
    """

    def __init__(
        self,
        source: DaemonSource,
        broker: Broker,
        peers: Peers,
        coins: frozenset[str],
        *,
        reports_subject: str,
        report_soon: Callable[[], None],
        on_gap: Callable[[], None],
    ) -> None:
        self.coins = coins
        self.stored_to = Cursor(0, 0, BEFORE)  # all trades up to here are in the stream
        self.cursor = ""  # the same as text, once the stream has a start
        self._source, self._broker, self._peers = source, broker, peers
        self._reports_subject, self._report_soon = reports_subject, report_soon
        self._count_gap = on_gap
        self._first_cursor = ""
        self._jobs = JobRunner()
        self._writers: dict[str, TradeWriter] = {}
        self._waiting: deque[_PendingResponse] = deque()
        self._sequence = 0  # the trades up to `stored_to` are at or before this stream sequence
        self._is_flowing = self._lacks_fills = self._has_unseen_loss = False

    async def resume(self) -> None:
        """Sets the cursor after which to publish trades, from the last progress reports in NATS.

        The cursor can move backwards, since the broker may have lost messages.
        """
        reports = await self._broker.ask(last_reports)
        self._jobs, self._writers, self._waiting = JobRunner(), {}, deque()
        self._sequence = max((each.trades_sequence for each in reports), default=0)
        self._is_flowing = False
        # With no report at all, the stream is new or purged, and consumers can see that.
        if cursor := _cursor_for(self.coins, reports) or (reports and self._first_cursor):
            self.cursor = ""
            self._advance(cursor, 0)

    async def run(self) -> None:
        """Publishes trades until it is cancelled, subscribing again whenever the daemon fails."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._jobs.run())
            if self._has_unseen_loss and self.cursor:
                await self._store_gap_for_unseen_loss()
            while True:
                try:
                    await self._follow()
                except grpc.RpcError as error:
                    await self._on_failure(error)

    def note_unseen_loss(self) -> None:
        """Makes the next `run` store a gap, because the broker lost messages while connected."""
        self._has_unseen_loss = True

    def report(self) -> pb.PublisherMark:
        """Returns a progress report with only the fields about trades.

        It first moves the cursor forward if another publisher has stored more of the same coins'
        trades.
        """
        self._catch_up_with_peers()
        return pb.PublisherMark(
            cursor=self.cursor,
            trades_sequence=self._sequence,
            has_trades=self._is_flowing,
            without_fills=self._lacks_fills,
        )

    async def _follow(self) -> None:
        """Subscribes to the daemon's trades after the cursor, and queues them until the call ends.

        Without a cursor yet, it only agrees with any peers on a starting cursor, and returns.
        """
        await self._drain()
        self._catch_up_with_peers()
        request = pb.SubscribeTradesRequest(coins=sorted(self.coins), after=self.cursor)
        async with contextlib.aclosing(
            self._source.subscribe("SubscribeTrades", request)
        ) as responses:
            async for encoded in responses:
                response = pb.SubscribeTradesResponse.FromString(encoded)
                self._lacks_fills = False
                if response.cursor and not trade_cursor(response.cursor).height:
                    raise UsageError(
                        "the node's files have no heights; run it with --batch-by-block"
                    )
                if request.after:
                    await self._on_response(response)
                elif response.cursor:
                    await self._agree_on_start(response)
                    return

    async def _on_failure(self, error: grpc.RpcError) -> None:
        self._is_flowing = False
        self._lacks_fills |= error.code() == grpc.StatusCode.FAILED_PRECONDITION
        if reason_of(error) == OTHER_CHAIN:
            raise UsageError(_OTHER_CHAIN) from None
        if reason_of(error) == TOO_OLD:
            await self._skip_pruned(cause=error.details() or "")
        await self._source.after_failure("trades", error)

    async def _on_response(self, message: pb.SubscribeTradesResponse) -> None:
        """Queues the gaps and trades of a daemon's response, to be stored in NATS.

        It then waits while storing lags by more than `_MAX_BLOCKS_AHEAD` blocks or responses.
        """
        for gap in message.gaps:
            if not (gap.last_height or gap.cursor):  # only a change of chain leaves no way on
                raise UsageError(_OTHER_CHAIN)
            await self._on_gap(gap)
        if message.heartbeat.stale:
            self._is_flowing = False
        elif not self._is_flowing:
            await self._begin_flowing()
        response = _PendingResponse(message.cursor, bool(message.trades))
        self._waiting.append(response)
        for trade in message.trades:
            body = pb.SubscribeTradesResponse(trades=[trade], cursor=trade.cursor)
            self._put(trade.coin, MessageId(trade.height, trade.index), body, response)
        self._on_stored(response, 0)
        height = message.trades[-1].height if message.trades else 0
        while self._waiting and (
            height - self.stored_to.height > _MAX_BLOCKS_AHEAD
            or len(self._waiting) > _MAX_BLOCKS_AHEAD
        ):
            await asyncio.sleep(_POLL_S / 5)

    async def _begin_flowing(self) -> None:
        """Announces that trades are arriving again, and pauses if there may be other publishers.

        The pause lets another publisher finish storing a gap notice, which must lie in the stream
        before our next trades.
        """
        self._is_flowing = True
        self._report_soon()
        if len(self._peers) or not self._peers.are_known.is_set():
            await asyncio.sleep(SETTLE_S)
        for writer in self._writers.values():
            writer.forget_last()

    def _on_stored(self, response: _PendingResponse, sequence: int) -> None:
        """Counts one trade of a daemon's response as stored in NATS.

        The cursor then moves past each of the oldest responses whose trades are all stored.
        `sequence` is a stream sequence at or before which the trade is stored.
        """
        response.unstored -= 1
        self._sequence = max(self._sequence, sequence)
        while self._waiting and not self._waiting[0].unstored:
            done = self._waiting.popleft()
            self._advance(done.cursor, 0)
            if done.has_trades:
                self._report_soon()

    async def _agree_on_start(self, message: pb.SubscribeTradesResponse) -> None:
        """Agrees with other publishers on the cursor at which the trades in NATS begin.

        It stores a progress report that proposes a cursor, and adopts the cursor of the report that
        was stored first. If two publishers find an empty stream, their reports have the same
        message id, so JetStream keeps only the first.
        """
        first = message.cursor
        if message.trades:
            block_start = trade_cursor(message.trades[0].cursor)._replace(last_index=BEFORE)
            first = format_cursors({Stream.FILLS: block_start})
        report = pb.PublisherMark(name=self._peers.name, coins=sorted(self.coins), cursor=first)
        subject, body = self._reports_subject, report.SerializeToString()
        with contextlib.suppress(NotStoredError):
            sequence = await self._broker.store(subject, body, f"{subject}:start")
            agreed = await self._broker.ask(lambda stream: message_at(stream, sequence))
            # The broker knows an id even after a purge has taken its message.
            start = pb.PublisherMark.FromString(agreed.data or b"").cursor if agreed else first
            self._advance(start, 0)
            log.info("publishing trades", after=self.cursor)

    async def _skip_pruned(self, cause: str) -> None:
        """Moves the cursor up to the daemon's oldest block, over blocks that the daemon has lost.

        A gap is stored for those blocks, unless a peer stores their trades.
        """
        held = await self._source.coverage(Stream.FILLS)
        if held is None:
            return
        if self.stored_to.is_of_other_chain(Cursor(held.last_height, held.last_time_ns, END)):
            raise UsageError(_OTHER_CHAIN)
        first = self.stored_to.height + (self.stored_to.last_index == END)
        last = held.first_height - 1
        if first <= last:
            cursor = format_cursors({Stream.FILLS: Cursor(last, 0, END)})
            gap = pb.Gap(first_height=first, last_height=last, cause=cause, cursor=cursor)
            await self._on_gap(gap)
            self._advance(cursor, 0)

    async def _on_gap(self, gap: pb.Gap) -> None:
        """Stores a notice of the daemon's gap on each coin's NATS subject for trades.

        It first waits while another publisher of these coins is receiving trades, and stores
        nothing if that publisher gets past the gap.
        """
        await self._drain()
        coins = self.coins or await self._known_coins()
        self._is_flowing, end = False, trade_cursor(gap.cursor)
        await self._peers.are_known.wait()
        self._catch_up_with_peers()
        while self.stored_to.is_before(end) and any(
            each.has_trades for each in self._peers.reports_covering(self.coins)
        ):
            await asyncio.sleep(_POLL_S)
            self._catch_up_with_peers()
        if not self.stored_to.is_before(end):
            return
        await self._store_gap(gap, coins)

    async def _store_gap_for_unseen_loss(self) -> None:
        """Stores a gap for the trades that the broker may have lost while it was connected.

        The lost trades cannot be stored again in order, since later trades may already be stored.
        """
        first, last = trade_cursor(self._first_cursor).height, self.stored_to.height
        cause = "the broker has lost messages"
        gap = pb.Gap(first_height=first, last_height=last, cause=cause, cursor=self.cursor)
        await self._store_gap(gap, self.coins or await self._known_coins())
        self._has_unseen_loss = False

    async def _store_gap(self, gap: pb.Gap, coins: frozenset[str]) -> None:
        """Stores a notice of missing trades on each coin's NATS subject, and waits until done."""
        log.warning("trades are missing", cause=gap.cause)
        self._count_gap()
        # The gap's id must sort before any trades of its last block that are still to come.
        before = max(MessageId(gap.last_height, BEFORE), MessageId.at(self.stored_to))
        message_id, response = before.of_gap(), _PendingResponse("", has_trades=True)
        self._waiting.append(response)
        for coin in sorted(coins):
            self._put(
                coin,
                message_id,
                pb.SubscribeTradesResponse(gaps=[gap], cursor=gap.cursor),
                response,
            )
        self._on_stored(response, 0)
        await self._drain()

    async def _known_coins(self) -> frozenset[str]:
        """Returns every coin that the stream has messages for, or that the daemon knows of."""
        books: list[str] = await self._broker.ask(partial(stored_coins, kind="deltas"))
        trades: list[str] = await self._broker.ask(partial(stored_coins, kind="trades"))
        return frozenset({*books, *trades, *await self._source.markets()})

    def _put(
        self,
        coin: str,
        message_id: MessageId,
        body: pb.SubscribeTradesResponse,
        response: _PendingResponse,
    ) -> None:
        if coin not in self._writers:
            self._writers[coin] = TradeWriter(self._broker, self._jobs, coin, self)
        response.unstored += 1
        on_stored = partial(self._on_stored, response)
        self._writers[coin].put(TradeMessage(message_id, body.SerializeToString(), on_stored))

    def _catch_up_with_peers(self) -> None:
        """Moves the cursor up to that of any peer that has stored more of our coins' trades."""
        for report in self._peers.reports_covering(self.coins):
            self._advance(report.cursor, report.trades_sequence)

    def _advance(self, cursor: str, sequence: int) -> None:
        """Moves the cursor of stored trades forward to `cursor`, unless it is already further.

        `sequence` is a stream sequence at or before which those trades are stored, or 0 if unknown.
        """
        if not cursor:
            return
        place = trade_cursor(cursor)
        if not self.cursor or self.stored_to.is_before(place):
            self.cursor, self.stored_to = cursor, place
            self._first_cursor = self._first_cursor or cursor
            self._sequence = max(self._sequence, sequence)

    async def _drain(self) -> None:
        """Waits until all queued trades are stored."""
        while self._waiting:
            await asyncio.sleep(_POLL_S / 5)


def _cursor_for(coins: frozenset[str], reports: list[pb.PublisherMark]) -> str:
    """Returns the cursor up to which, by the progress reports, all these coins' trades are stored.

    An empty `coins` stands for every coin. Coins that were never published do not count, and with
    only such coins the result is "".
    """

    def place(cursor: str) -> MessageId:
        return MessageId.at(trade_cursor(cursor))

    reports = [each for each in reports if each.cursor]
    unlisted_coin = ""  # stands for a coin that only a publisher of all coins has
    furthest = []
    for coin in coins or {unlisted_coin}.union(*(each.coins for each in reports)):
        cursors = [each.cursor for each in reports if not each.coins or coin in each.coins]
        if cursors:
            furthest.append(max(cursors, key=place))
    return min(furthest, key=place, default="")
