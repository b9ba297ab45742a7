"""Channels of events, such as trades and fills, which a client can follow from a cursor.

Each subscriber has a cursor in each stream that it follows. A subscriber that is in step with a
stream gets each block as it is published. One that is behind reads from memory or the files, at its
own pace, until it is in step again.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, cast

from hlingest.engine.events import EventBlock, StatusBlock
from hlingest.engine.fills import Fills
from hlingest.engine.misc_events import MiscBlock
from hlingest.engine.twaps import TwapBlock
from hlingest.events.errors import OtherChainError, OutOfRangeError
from hlingest.events.gaps import cursor_past, gaps_after, is_out_of_reach
from hlingest.events.log import is_comparable
from hlingest.node.cursor import BEFORE, Cursor
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.serve.delivery.subscriber import EventPayload, LeadingPayload, Subscriber
from hlingest.serve.delivery.topic import Channel, Everything, LogTopic, Topic
from hlingest.serve.view import View

# An event's subject, its index in the block, and its payload.
EncodedEvent = tuple[str, int, bytes]

_CATCH_UP = ""  # the subject to make due, which stands for a round of catching up
_ROUND_S = 0.1  # how long a subscriber catches up before its other messages get a turn
_ROUND_BYTES = 256 << 10
_LOADING_POLL_S = 0.02


@dataclass(frozen=True)
class EventChannel(Channel):
    """A channel that sends each event once and in order, live or from a cursor.

    Subclasses override the `on_...` methods of the streams that they use. Each method yields
    (subject, index in the block, payload) in order, for the events that concern one of `subjects`
    and whose index is above `after`.
    """

    needs_books: ClassVar[bool] = False  # whether deriving its events from statuses takes books
    # Whether one block can be larger than a subscriber's buffer. A slow reader is then served at
    # its own pace, like one that began at an old cursor, and is not dropped.
    comes_in_bursts: ClassVar[bool] = False

    @property
    def streams(self) -> tuple[Stream, ...]:
        """The node's streams that this channel's events come from."""
        return (self.needs or Stream.STATUSES,)

    def on_statuses(
        self, block: StatusBlock, subjects: Container[str], after: int
    ) -> Iterable[EncodedEvent]:
        """Encodes a block's order statuses past index `after`, for the given coins or users."""
        return ()

    def on_fills(
        self, block: Fills, subjects: Container[str], after: int
    ) -> Iterable[EncodedEvent]:
        """Encodes a block's fills past index `after`, for the given coins or users."""
        return ()

    def on_twaps(
        self, block: TwapBlock, subjects: Container[str], after: int
    ) -> Iterable[EncodedEvent]:
        """Encodes a block's TWAP statuses past index `after`, for the given coins or users."""
        return ()

    def on_misc_events(
        self, block: MiscBlock, subjects: Container[str], after: int
    ) -> Iterable[EncodedEvent]:
        """Encodes a block's misc_events past index `after`, for the given coins or users."""
        return ()

    def subject_of_gap(self, gap: Gap) -> str | None:
        """Returns the one coin or user whose events a gap lacks, or None if any may be missing."""
        return gap.coin if self.by_coin else gap.user

    def on_gap(self, gap: Gap, cursors: Mapping[Stream, Cursor]) -> bytes:
        """Encodes the notice that events are missing.

        `cursors` are where a client would resume each stream, just after the gap.
        """
        raise NotImplementedError

    def topic(self, view: View) -> Topic:
        return EventTopic(self, view)


@dataclass(frozen=True)
class EventsAfterSnapshot(EventChannel):
    """A channel that sends a snapshot of each subject's history, and then its new events.

    It follows one of the node's streams, and the new events begin exactly where the snapshot ends.
    """

    async def snapshot(self, view: View, subject: str) -> bytes:
        """Encodes a subject's earlier events, up to the newest that has been published by now."""
        raise NotImplementedError

    def topic(self, view: View) -> Topic:
        return _SnapshotTopic(self, view)


@dataclass
class _SubscriberProgress:
    """How far one subscriber has got in each stream of events.

    A stream that has no cursor yet begins with the next live block.
    """

    queued: dict[Stream, Cursor]  # up to where events have been queued for it
    behind: set[Stream] = field(default_factory=set)  # where it is catching up
    ahead: set[Stream] = field(default_factory=set)  # where the log has yet to pass its cursor
    told: dict[Stream, Gap] = field(default_factory=dict)  # a sent gap that later blocks repeat


class EventTopic(LogTopic):
    """The topic of an `EventChannel`, which sends live events and replays older ones."""

    def __init__(self, channel: EventChannel, view: View) -> None:
        super().__init__(view)
        self._channel = channel
        self._logs = {stream: view.logs[stream] for stream in channel.streams}
        self._progress: dict[Subscriber, _SubscriberProgress] = {}

    def join(self, who: Subscriber, subject: str | None) -> None:
        if who not in self._progress:
            who.follows_events = True
            who.sent_to |= who.cursors
            self._progress[who] = _SubscriberProgress(dict(who.cursors))
            for stream, log in self._logs.items():
                if stream in who.cursors and log.refutes(who.cursors[stream]):
                    who.fail(OtherChainError())
                self.on_jump(stream, [who])
            who.commit()
        super().join(who, subject)

    def leave(self, who: Subscriber, subject: str | None) -> None:
        super().leave(who, subject)
        if self not in who.subjects:
            who.forget_due((self, _CATCH_UP))
            self._close_replays(who, self._progress.pop(who).behind)

    def on_live(self, stream: Stream) -> None:
        self.on_jump(stream)
        for who in self._progress:
            who.wake()  # for a snapshot that has waited

    def on_jump(self, stream: Stream, subscribers: Iterable[Subscriber] | None = None) -> None:
        """Schedules catching up for subscribers whose cursor is before the end of a stream's log.

        `subscribers` defaults to all. A subscriber without a cursor starts at the end of the log,
        once the stream's files have been read to their end.
        """
        if (log := self._logs.get(stream)) is None:
            return
        log.want()
        for who in subscribers or self._progress:
            progress, head = self._progress[who], log.head
            if (cursor := progress.queued.get(stream)) is None:
                if log.is_live and log.proven_head:
                    self._move(who, stream, log.proven_head)
            elif head and cursor.is_before(head):
                self._fall_behind(who, stream)
            elif cursor != head or cursor == who.cursors.get(stream):
                progress.ahead.add(stream)

    def on_chain(self, stream: Stream) -> None:
        for who, progress in self._progress.items() if stream in self._logs else ():
            self._close_replays(who, progress.behind & {stream})
            progress.behind.discard(stream)
            if (cursor := progress.queued.get(stream)) is None:
                continue
            if self._awaits_present_chain(stream, cursor):
                progress.ahead.add(stream)
                continue
            cause = "the node is on another chain, where cursors begin anew"
            who.stage(LeadingPayload(self._channel.on_gap(Gap.because(cause, stream, 0, 0), {})))
            # A time to come holds on any chain, and a replay may have reached the new one first.
            left_at = self._logs[stream].left_at
            if (not cursor.height and stream in progress.ahead) or (
                left_at and left_at.time_ns < cursor.time_ns and left_at.is_of_other_chain(cursor)
            ):
                progress.ahead.add(stream)
            else:
                del progress.queued[stream]
                progress.ahead.discard(stream)
                who.stage_cursor(stream, None)

    def on_events(self, stream: Stream, block: EventBlock, previous: Cursor | None) -> None:
        """Stages a new block's events and gaps for the subscribers that are not catching up.

        In a channel whose events come in bursts, a subscriber whose buffer is half full is instead
        left to catch up at its own pace.
        """
        if stream is Stream.STATUSES and self.view.logs[stream].is_live:
            self._begin_without_events(self._progress, Cursor.after(block))
        if (log := self._logs.get(stream)) is None:
            return
        log.want()
        start, end = Cursor.after(block, BEFORE), Cursor.after(block)
        first_index = (
            previous.index_in(block) if previous and not end.is_before(previous) else BEFORE
        )
        in_step = set()
        for who, progress in self._progress.items():
            cursor = progress.queued.get(stream)
            if stream in progress.behind or (cursor is None and not self._is_new(who, stream, end)):
                continue
            if cursor and stream in progress.ahead:
                self._wait_for(who, stream, block, cursor, previous or start)
                continue
            is_half_full = who.buffered_bytes > self.view.delivery.subscriber_buffer_bytes // 2
            if cursor and is_half_full and self._channel.comes_in_bursts:
                self._fall_behind(who, stream)
                continue
            self._stage_gaps(who, stream, block, block.gaps)
            self._move(who, stream, end)
            in_step.add(who)
        subjects = self.subjects()
        if self._channel.comes_in_bursts and len(in_step) < len(self._progress):
            subjects = self._subjects_of(in_step)
        if not in_step:
            return
        for subject, payload in self._payloads(stream, block, subjects, first_index):
            for who in in_step.intersection(self.subscribers(subject)):
                self.stage(who, stream, subject, payload)

    def stage(self, who: Subscriber, stream: Stream, subject: str, payload: bytes) -> None:
        """Adds an encoded event to a subscriber's next message.

        Subclasses leave out the events whose effect the subscriber's snapshot shows.
        """
        who.stage(payload)

    def is_behind(self, who: Subscriber) -> bool:
        """Returns whether a subscriber is still catching up in any stream."""
        return bool(self._progress[who].behind)

    def queued_to(self, who: Subscriber, stream: Stream) -> Cursor | None:
        """Returns the cursor up to which a stream's events have been queued for a subscriber."""
        return self._progress[who].queued.get(stream)

    def cursors_of(self, who: Subscriber) -> dict[Stream, Cursor]:
        """Returns the cursors from which a subscriber could resume after its last message.

        It first gives the subscriber a starting cursor in streams that have had no event yet. The
        result is empty until there is a cursor for every stream of the channel.
        """
        if present := self.view.logs[Stream.STATUSES].proven_head:
            self._begin_without_events([who], present)
        has_all = all(stream in who.sent_to for stream in self._logs)
        return {stream: who.sent_to[stream] for stream in self._logs} if has_all else {}

    def messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]] | None:
        return self._catch_up(who) if subject == _CATCH_UP else super().messages(who, subject)

    def _begin_without_events(self, subscribers: Iterable[Subscriber], present: Cursor) -> None:
        """Gives subscribers a cursor to resume from in each stream that has had no event yet.

        The cursor is just before `present`, a block of the order statuses. Such a stream may be
        lagging, not empty, so `present` must be no later than the first block since the subscribers
        connected, or a resume could skip events. Streams that are still loading and subscribers
        with unsent data are skipped, and an existing cursor is kept.
        """
        for stream, log in self._logs.items():
            if not log.is_live or log.head:
                continue
            for who in subscribers:
                if not who.buffered_bytes:
                    who.sent_to.setdefault(stream, present._replace(last_index=BEFORE))

    def _is_new(self, who: Subscriber, stream: Stream, place: Cursor) -> bool:
        """Returns whether a subscriber that asked only for new events may begin at cursor `place`.

        It may not while the stream's backlog is being read, or if the subscriber has already been
        sent a cursor later than `place`.
        """
        present = who.sent_to.get(stream)  # what it was told while the stream had no events
        is_late = present and not present.is_of_other_chain(place) and place.is_before(present)
        return self._logs[stream].is_live and not is_late

    def _move(self, who: Subscriber, stream: Stream, cursor: Cursor) -> None:
        """Advances a subscriber's cursor in a stream, past events that are being staged for it."""
        self._progress[who].queued[stream] = cursor
        who.stage_cursor(stream, cursor)

    def _wait_for(
        self, who: Subscriber, stream: Stream, block: EventBlock, cursor: Cursor, previous: Cursor
    ) -> None:
        """Starts sending events to a subscriber once a new block passes the cursor it waits at.

        The subscriber waits because its cursor was at or beyond the end of the stream's log.
        `previous` is where the log ended before this block. The subscription ends with an error if
        the cursor is of another chain. If the log has skipped over the cursor, the subscriber is
        scheduled to read what it missed.
        """
        if cursor == who.cursors.get(stream) and (
            cursor.is_of_other_chain(Cursor.after(block))
            or is_out_of_reach(cursor, block, time.time_ns())
        ):
            who.fail(OtherChainError())
        elif cursor.is_before(previous) or not is_comparable(cursor, Cursor.after(block)):
            self._fall_behind(who, stream)
        elif cursor.is_before(Cursor.after(block)):
            self._progress[who].ahead.discard(stream)
            self._stage_rest(who, stream, block)
        who.wake()  # for a snapshot that has waited

    def _fall_behind(self, who: Subscriber, stream: Stream) -> None:
        """Stops sending a stream's live blocks to a subscriber, and schedules those it missed."""
        self._progress[who].behind.add(stream)
        who.make_due((self, _CATCH_UP), at_once=True)

    async def _catch_up(self, who: Subscriber) -> AsyncIterator[list[bytes]]:
        """Queues missed blocks for a subscriber that is catching up, within time and size limits.

        If blocks remain, it schedules another call.
        """
        progress, until = self._progress.get(who), time.monotonic() + _ROUND_S
        room_bytes = min(_ROUND_BYTES, self.view.delivery.subscriber_buffer_bytes // 2)
        while progress and progress.behind and time.monotonic() < until:
            if who.failure or who.buffered_bytes > room_bytes:
                break
            stream = min(progress.behind)  # one at a time, or its replays could wait for each other
            block = await self._next_block(who, stream)
            if self._progress.get(who) is not progress:  # it has unsubscribed meanwhile
                return
            if block is not None and stream in progress.behind:
                self._stage_rest(who, stream, block)
                who.commit(may_overflow=True)
            head = self._logs[stream].head
            if stream in progress.behind and not (head and progress.queued[stream].is_before(head)):
                progress.behind.discard(stream)
                progress.ahead.add(stream)
                self._close_replays(who, {stream})
        if progress and progress.behind:
            who.make_due((self, _CATCH_UP), at_once=True)
        who.wake()  # for a snapshot that has waited
        yield []

    async def _next_block(self, who: Subscriber, stream: Stream) -> EventBlock | None:
        """Returns the block after a subscriber's cursor, from memory or from the files.

        Returns None if there is no block to give yet. Raises `OutOfRangeError` if the block cannot
        be replayed from the files.
        """
        view, log, cursor = self.view, self._logs[stream], self._progress[who].queued[stream]
        if self._awaits_present_chain(stream, cursor):
            await asyncio.sleep(_LOADING_POLL_S)
            return None
        if (block := log.next_after(cursor)) is not None:
            self._close_replays(who, {stream})
            await view.monitor.give_way()
            return block
        output, needs_diffs = view.monitor.output, self._channel.needs_books
        if needs_diffs and output and Stream.DIFFS not in output.streams:
            raise OutOfRangeError(
                f"what follows {cursor.describe()} has left memory, and to tell it from the files "
                f"takes the node's {Stream.DIFFS.node_flag}"
            )
        owner = (self, who, stream)
        return await view.events.replays.next(owner, log, cursor, needs_diffs=needs_diffs)

    def _awaits_present_chain(self, stream: Stream, cursor: Cursor) -> bool:
        """Returns whether a cursor must wait until it is known which chain the node is on.

        A cursor with a height but no time could mean a block of any chain. It waits while the files
        are loading, since their later blocks may be of another chain.
        """
        logs = self.view.logs
        return not (cursor.time_ns or (logs[stream].is_live and logs[Stream.FILLS].is_live))

    def _close_replays(self, who: Subscriber, streams: set[Stream]) -> None:
        for stream in streams:
            self.view.events.replays.close((self, who, stream))

    def _stage_rest(self, who: Subscriber, stream: Stream, block: EventBlock) -> None:
        """Stages a block's gaps and events past one subscriber's cursor, and advances the cursor.

        The subscriber fails instead if the cursor that it asked for is of another chain.
        """
        cursor, end = self._progress[who].queued[stream], Cursor.after(block)
        is_clients_cursor = cursor == who.cursors.get(stream)
        if is_clients_cursor and cursor.is_of_other_chain(end):
            who.fail(OtherChainError())
        elif cursor.is_before(end):
            self._stage_gaps(
                who, stream, block, gaps_after(cursor, block) if is_clients_cursor else block.gaps
            )
            subjects = self._subjects_of([who])
            for subject, payload in self._payloads(stream, block, subjects, cursor.index_in(block)):
                self.stage(who, stream, subject, payload)
            self._move(who, stream, end)

    def _subjects_of(self, subscribers: Iterable[Subscriber]) -> Container[str]:
        wanted = set[str | None]().union(*(who.subjects[self] for who in subscribers))
        return Everything() if None in wanted else cast("set[str]", wanted)

    def _payloads(
        self, stream: Stream, block: EventBlock, subjects: Container[str], after: int
    ) -> Iterable[tuple[str, bytes]]:
        """Yields (subject, payload with its cursor) for a block's events past index `after`."""
        if isinstance(block, Fills):
            items = self._channel.on_fills(block, subjects, after)
        elif isinstance(block, TwapBlock):
            items = self._channel.on_twaps(block, subjects, after)
        elif isinstance(block, MiscBlock):
            items = self._channel.on_misc_events(block, subjects, after)
        else:
            assert isinstance(block, StatusBlock)
            items = self._channel.on_statuses(block, subjects, after)
        for subject, index, encoded in items:
            self.view.monitor.counts["pieces_encoded"] += 1
            payload = EventPayload(encoded)
            payload.stream, payload.cursor = stream, Cursor.after(block, index)
            yield subject, payload

    def _stage_gaps(
        self, who: Subscriber, stream: Stream, block: EventBlock, gaps: list[Gap]
    ) -> None:
        """Stages a notice of each gap that concerns a subscriber, without repeating a notice."""
        told = self._progress[who].told
        for gap in gaps:
            if (earlier := told.get(stream)) and _is_rest_of(gap, earlier):
                continue
            if gap.last > block.height or not gap.last:
                told[stream] = gap
            gap_subject, wanted = self._channel.subject_of_gap(gap), who.subjects[self]
            is_of_stream = gap.stream is stream or self._channel.needs_books
            if is_of_stream and (gap_subject is None or None in wanted or gap_subject in wanted):
                resume = self._progress[who].queued | {stream: cursor_past(gap, block)}
                who.stage(LeadingPayload(self._channel.on_gap(gap, resume)))


def _is_rest_of(gap: Gap, earlier: Gap) -> bool:
    """Returns whether a gap only continues an earlier gap, and so needs no notice of its own."""
    if not gap.last:
        return gap.problem is earlier.problem
    return gap.first > earlier.first and (gap.problem, gap.last) == (earlier.problem, earlier.last)


class _SnapshotTopic(EventTopic):
    """The topic of an `EventsAfterSnapshot` channel, which sends events only after a snapshot."""

    def __init__(self, channel: EventsAfterSnapshot, view: View) -> None:
        super().__init__(channel, view)
        self._encode_snapshot = channel.snapshot
        [self._stream] = channel.streams
        # The subscriptions whose snapshot has not been taken yet.
        self._awaiting_snapshot: set[tuple[Subscriber, str | None]] = set()

    def open(self, who: Subscriber, subject: str | None) -> None:
        self._awaiting_snapshot.add((who, subject))
        who.make_due((self, subject or ""), at_once=True)

    def leave(self, who: Subscriber, subject: str | None) -> None:
        self._awaiting_snapshot.discard((who, subject))
        super().leave(who, subject)

    def stage(self, who: Subscriber, stream: Stream, subject: str, payload: bytes) -> None:
        # A snapshot that is yet to be taken will have the event.
        if (who, subject) not in self._awaiting_snapshot:
            who.stage(payload)

    def messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]] | None:
        if subject == _CATCH_UP:
            return super().messages(who, subject)
        is_in_step = self._logs[self._stream].is_live and not self.is_behind(who)
        return self._send_snapshot(who, subject) if is_in_step else None

    async def _send_snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]]:
        """Yields a subject's snapshot, after a short wait for the history index to catch up.

        If the subscriber has fallen behind meanwhile, the snapshot is scheduled again instead.
        """
        await self.view.events.settle(self._stream)
        if (who, subject) not in self._awaiting_snapshot:
            return
        if self.is_behind(who):
            self.open(who, subject)
            return
        self._awaiting_snapshot.discard((who, subject))
        self._skip_indexed(who)
        yield [await self._encode_snapshot(self.view, subject)]

    def _skip_indexed(self, who: Subscriber) -> None:
        """Moves a subscriber's cursor past the events that its snapshot will already hold.

        The snapshot comes from the history index, which after a restart can have events that the
        log has yet to read again.
        """
        stream, progress = self._stream, self._progress[who]
        ranges, head = self.view.events.index.coverage[stream].ranges, self._logs[stream].head
        if ranges and (head.time_ns if head else 0) < ranges[-1].until.time_ns:
            # Without its height, the cursor holds even if the chain has changed since.
            progress.queued[stream] = ranges[-1].until._replace(height=0)
            progress.ahead.add(stream)
