"""Follows the daemon's trades from where the stream's marks end. Each is a message of its own."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import grpc
import structlog

from hlingest.bus.layout import ID, PREVIOUS, STORED, STREAM, MessageId, subject_of, trade_cursor
from hlingest.bus.stream import last_message, message_at, stored_coins
from hlingest.errors import UsageError
from hlingest.node.cursor import BEFORE, END, OTHER_CHAIN, TOO_OLD, Cursor, spell_cursors
from hlingest.node.paths import Stream
from hlingest.publish.broker import Broker, BrokerError
from hlingest.publish.lane import Head, Lane
from hlingest.publish.peers import Peers
from hlingest.publish.source import Source, reason_of
from hlingest.v1 import orderbook_pb2 as pb

log = structlog.get_logger()

_MAX_WAITING = 2000  # responses; beyond that the rest waits in the node's files
_POLL_S = 0.1
_OTHER_CHAIN = f"the stream {STREAM} holds another chain's trades; delete it"


@dataclass
class _Response:
    cursor: str
    unstored: int = 0
    has_trades: bool = False


class _Message(NamedTuple):
    id: MessageId
    body: bytes
    response: _Response


class _TradeLane(Lane[_Message]):
    def __init__(self, broker: Broker, coin: str, feed: "TradeFeed") -> None:
        super().__init__(broker, subject_of("trades", coin))
        self._feed = feed

    async def _step(self) -> None:
        message_id, body, response = self.queue[0]
        head = await self._current_head()
        is_gap = bool(message_id.part)
        if is_gap and head and head.id.height == message_id.height:  # a peer got further
            message_id = max(message_id, head.id._replace(part=1))
        if message_id <= MessageId.at(self._feed.stored_to) or (head and message_id <= head.id):
            self._skipped()
        else:
            headers = {
                ID: message_id.header_on(self._subject),
                PREVIOUS: str(head.sequence if head else 0),
            }
            if not self._feed.coins:
                headers[STORED] = self._feed.cursor
            sequence = await self._broker.store(self._subject, body, headers)
            head = self._head = Head(message_id, sequence, headers)
        self.queue.popleft()
        self._feed.on_stored(response, head.sequence if head else 0)


class TradeFeed:
    def __init__(
        self,
        source: Source,
        broker: Broker,
        peers: Peers,
        coins: frozenset[str],
        marks: str,
        hurry_mark: Callable[[], None],
    ) -> None:
        self.stored_to = Cursor(0, 0, BEFORE)  # all up to here is in the stream
        self.cursor = ""  # the same as text, once the stream has a start
        self.gaps = 0
        self._source, self._broker, self._peers, self.coins = source, broker, peers, coins
        self._marks, self._hurry_mark = marks, hurry_mark
        self._lanes: dict[str, _TradeLane] = {}
        self._waiting: deque[_Response] = deque()
        self._sequence, self._is_flowing = 0, False
        broker.on_new_stream = self._forget_sequence

    async def begin(self) -> None:
        """Before the first mark, which would hide the last."""
        if last := await self._broker.ask(lambda stream: last_message(stream, self._marks)):
            mark = pb.PublisherMark.FromString(last.data or b"")
            self._advance(mark.cursor, mark.trades_sequence)

    async def run(self, tasks: asyncio.TaskGroup) -> None:
        self._tasks = tasks
        while True:
            await self._drain(0)
            self._catch_up_with_peers()
            call = self._source.call(
                "SubscribeTrades", pb.SubscribeTradesRequest(coins=self.coins, after=self.cursor)
            )
            try:
                async for message in call:
                    if not await self._take(message):
                        break
            except grpc.RpcError as error:
                self._is_flowing = False
                if reason_of(error) == OTHER_CHAIN:
                    raise UsageError(_OTHER_CHAIN) from None
                if reason_of(error) == TOO_OLD:
                    await self._skip_pruned(cause=error.details() or "")
                await self._source.after_failure("trades", error)
            finally:
                call.cancel()

    def fill_in(self, mark: pb.PublisherMark) -> None:
        self._catch_up_with_peers()
        mark.cursor, mark.trades_sequence, mark.has_trades = (
            self.cursor,
            self._sequence,
            self._is_flowing,
        )

    def on_stored(self, response: _Response, sequence: int) -> None:
        response.unstored -= 1
        self._sequence = max(self._sequence, sequence)
        while self._waiting and not self._waiting[0].unstored:
            done = self._waiting.popleft()
            self._advance(done.cursor, 0)
            if done.has_trades:
                self._hurry_mark()

    async def _take(self, message: pb.SubscribeTradesResponse) -> bool:
        """False if the stream is to be opened anew."""
        if message.cursor and not trade_cursor(message.cursor).height:
            raise UsageError("the node's files have no heights; run it with --batch-by-block")
        if not self.cursor:
            if message.cursor:
                await self._agree_on_start(message)
            return not message.cursor
        for gap in message.gaps:
            if not (gap.last_height or gap.cursor):  # only a change of chain leaves no way on
                raise UsageError(_OTHER_CHAIN)
            await self._on_gap(gap)
        self._is_flowing = not message.heartbeat.stale
        self._waiting.append(response := _Response(message.cursor, 1, bool(message.trades)))
        for trade in message.trades:
            body = pb.SubscribeTradesResponse(trades=[trade], cursor=trade.cursor)
            self._put(trade.coin, MessageId(trade.height, trade.index), body, response)
        self.on_stored(response, 0)
        await self._drain(_MAX_WAITING)
        return True

    async def _agree_on_start(self, message: pb.SubscribeTradesResponse) -> None:
        """Of two that find an empty stream, the first to store this says where both begin."""
        first = message.cursor
        if message.trades:
            block_start = trade_cursor(message.trades[0].cursor)._replace(last_index=BEFORE)
            first = spell_cursors({Stream.FILLS: block_start})
        mark = pb.PublisherMark(name=self._peers.name, coins=self.coins, cursor=first)
        with contextlib.suppress(BrokerError):
            sequence = await self._broker.store(
                self._marks, mark.SerializeToString(), {ID: f"{self._marks}:start"}
            )
            agreed = await self._broker.ask(lambda stream: message_at(stream, sequence))
            # The broker knows an id even after a purge has taken its message.
            self._advance(
                pb.PublisherMark.FromString(agreed.data or b"").cursor if agreed else first, 0
            )
            log.info("publishing trades", after=self.cursor)

    async def _skip_pruned(self, cause: str) -> None:
        """Treats the blocks between the stream's cursor and the daemon's oldest as a gap."""
        held = await self._source.coverage(Stream.FILLS)
        if held is None:
            return
        if self.stored_to.is_of_other_chain(Cursor(held.last_height, held.last_time_ns, END)):
            raise UsageError(_OTHER_CHAIN)
        first = self.stored_to.height + (self.stored_to.last_index == END)
        last = held.first_height - 1
        if first <= last:
            cursor = spell_cursors({Stream.FILLS: Cursor(last, 0, END)})
            gap = pb.Gap(first_height=first, last_height=last, cause=cause, cursor=cursor)
            await self._on_gap(gap)
            self._advance(cursor, 0)

    async def _on_gap(self, gap: pb.Gap) -> None:
        """Stores a gap on each subject, unless a peer's node has the trades that ours lacks."""
        await self._drain(0)
        self._is_flowing, end = False, trade_cursor(gap.cursor)
        await self._peers.are_known.wait()
        self._catch_up_with_peers()
        while self.stored_to.is_before(end) and any(
            each.has_trades for each in self._peers.marks_covering(self.coins)
        ):
            await asyncio.sleep(_POLL_S)
            self._catch_up_with_peers()
        if not self.stored_to.is_before(end):
            return
        log.warning("trades are missing", cause=gap.cause)
        self.gaps += 1
        known: list[str] = await self._broker.ask(lambda stream: stored_coins(stream, "deltas"))
        coins = set(self.coins or known)
        # Before those of the last block's trades that are still to come.
        before = max(MessageId(gap.last_height, BEFORE), MessageId.at(self.stored_to))
        message_id, response = before._replace(part=1), _Response("", 1, True)
        self._waiting.append(response)
        for coin in coins | self._lanes.keys():
            self._put(
                coin,
                message_id,
                pb.SubscribeTradesResponse(gaps=[gap], cursor=gap.cursor),
                response,
            )
        self.on_stored(response, 0)
        await self._drain(0)

    def _put(
        self,
        coin: str,
        message_id: MessageId,
        body: pb.SubscribeTradesResponse,
        response: _Response,
    ) -> None:
        if coin not in self._lanes:
            self._lanes[coin] = _TradeLane(self._broker, coin, self)
            self._tasks.create_task(self._lanes[coin].run())
        response.unstored += 1
        self._lanes[coin].put(_Message(message_id, body.SerializeToString(), response))

    def _forget_sequence(self) -> None:
        self._sequence = 0

    def _catch_up_with_peers(self) -> None:
        for mark in self._peers.marks_covering(self.coins):
            self._advance(mark.cursor, mark.trades_sequence)

    def _advance(self, cursor: str, sequence: int) -> None:
        if not cursor:
            return
        place = trade_cursor(cursor)
        if not self.cursor or self.stored_to.is_before(place):
            self.cursor, self.stored_to = cursor, place
            self._sequence = max(self._sequence, sequence)

    async def _drain(self, most: int) -> None:
        while len(self._waiting) > most:
            await asyncio.sleep(_POLL_S / 5)
