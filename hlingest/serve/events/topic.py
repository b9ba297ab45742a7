"""Channels of things that happen. Each subscriber has a cursor in each stream that it follows.

One that is in step with a stream gets each block as it is published. One that is behind reads
from memory or the files, at its own pace, until it is in step again.
"""

import time
from collections.abc import AsyncIterator, Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, cast

from hlingest.engine.events import END, Gap, StatusBlock
from hlingest.engine.fills import Fills
from hlingest.node.paths import Stream
from hlingest.serve.delivery.subscriber import LeadingPiece, Subscriber
from hlingest.serve.delivery.topic import Channel, Topic
from hlingest.serve.events.cursor import BEFORE, Cursor
from hlingest.serve.events.log import Block, OtherChainError, OutOfRangeError
from hlingest.serve.view import View

# An encoded event, with its subject and its index in the block.
Item = tuple[str, int, bytes]

_CATCH_UP = ""  # due in place of a subject's snapshot
_ROUND_S = 0.1  # of catching up, before the subscriber's other business gets a turn
_ROUND_BYTES = 256 << 10


class EventPiece(bytes):
    stream: Stream
    cursor: Cursor


@dataclass(frozen=True)
class Events(Channel):
    needs_books: ClassVar[bool] = False  # to tell its events from the statuses

    @property
    def streams(self) -> tuple[Stream, ...]:
        return (self.needs or Stream.STATUSES,)

    def on_statuses(
        self, view: View, block: StatusBlock, subjects: Container[str], after: int
    ) -> Iterable[Item]:
        """The events beyond that index, in order."""
        return ()

    def on_fills(
        self, view: View, block: Fills, subjects: Container[str], after: int
    ) -> Iterable[Item]:
        return ()

    def on_gap(self, gap: Gap, cursors: Mapping[Stream, Cursor]) -> bytes:
        """Says that events are missing. Those cursors go on after them."""
        raise NotImplementedError

    def greeting(self, view: View, subject: str) -> bytes:
        """What comes before the first event."""
        return b""

    def topic(self, view: View) -> Topic:
        return EventTopic(self, view)


@dataclass
class _Progress:
    """Of one subscriber. A stream that has no cursor yet begins with its first live block."""

    queued: dict[Stream, Cursor]
    sent: dict[Stream, Cursor] = field(default_factory=dict)
    behind: set[Stream] = field(default_factory=set)
    ahead: set[Stream] = field(default_factory=set)  # it has asked for what is yet to come


class EventTopic(Topic):
    def __init__(self, channel: Events, view: View) -> None:
        super().__init__(view)
        self._channel = channel
        self._logs = {stream: view.logs[stream] for stream in channel.streams}
        self._progress: dict[Subscriber, _Progress] = {}

    def join(self, who: Subscriber, subject: str | None) -> None:
        if who not in self._progress:
            who.follows_events = True
            self._progress[who] = _Progress(dict(who.cursors), dict(who.cursors))
            for stream, log in self._logs.items():
                if stream in who.cursors and log.refutes(who.cursors[stream]):
                    who.fail(OtherChainError())
                self.on_log(stream, [who])
        super().join(who, subject)

    def leave(self, who: Subscriber, subject: str | None) -> None:
        super().leave(who, subject)
        if self not in who.subjects:
            who.forget_due((self, _CATCH_UP))
            self._close_replays(who, self._progress.pop(who).behind)

    def open(self, who: Subscriber, subject: str | None) -> None:
        is_live = all(log.is_live for log in self._logs.values())
        if subject and is_live and (greeting := self._channel.greeting(self.view, subject)):
            who.stage(greeting)
            who.commit()

    def on_epoch(self) -> None:
        pass

    def on_live(self, stream: Stream) -> None:
        if stream in self._logs:
            self.on_log(stream)
            for subject, subscribers in self.audience.items():
                for who in list(subscribers):
                    EventTopic.open(self, who, subject)

    def on_log(self, stream: Stream, subscribers: Iterable[Subscriber] | None = None) -> None:
        if (log := self._logs.get(stream)) is None:
            return
        log.want()
        for who in subscribers or self._progress:
            progress, head = self._progress[who], log.head
            if (cursor := progress.queued.get(stream)) is None:
                if log.is_live and log.proven_head:
                    progress.queued[stream] = progress.sent[stream] = log.proven_head
            elif head and cursor.is_before(head):
                self._fall_behind(who, stream)
            else:
                progress.ahead.add(stream)

    def on_chain(self, stream: Stream) -> None:
        for who, progress in self._progress.items() if stream in self._logs else ():
            self._close_replays(who, progress.behind & {stream})
            progress.behind.discard(stream)
            progress.sent.pop(stream, None)
            if progress.queued.pop(stream, None):
                gap = Gap(stream, 0, 0, "the node is on another chain, where cursors begin anew")
                who.stage(LeadingPiece(self._channel.on_gap(gap, {})))

    def on_events(self, stream: Stream, block: Block, previous: Cursor | None) -> None:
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
            if stream in progress.behind or (cursor is None and not log.is_live):
                continue
            if cursor and stream in progress.ahead:
                self._wait_for(who, stream, block, cursor, previous or start)
                continue
            progress.sent.setdefault(stream, previous or start)
            for notice in self._notices(who, stream, block, cursor):
                who.stage(notice)
            progress.queued[stream] = end
            in_step.add(who)
        for subject, piece in (
            self._pieces(stream, block, self.subjects(), first_index) if in_step else ()
        ):
            for who in in_step.intersection(self.subscribers(subject)):
                self.stage(who, stream, subject, piece)

    def stage(self, who: Subscriber, stream: Stream, subject: str, piece: bytes) -> None:
        who.stage(piece)

    def is_behind(self, who: Subscriber) -> bool:
        return bool(self._progress[who].behind)

    def cursors_after(self, who: Subscriber, pieces: list[bytes]) -> dict[Stream, Cursor]:
        """Call with each message as it is sent. Empty until every stream has a cursor."""
        if (progress := self._progress.get(who)) is None:
            return {}
        for piece in pieces:
            if isinstance(piece, EventPiece):
                progress.sent[piece.stream] = piece.cursor
        # Before the first fill, the statuses tell where the present is.
        present = self.view.logs[Stream.STATUSES].proven_head
        for stream, log in self._logs.items():
            if present and log.is_live and not log.head:
                progress.sent.setdefault(stream, present._replace(last_index=END))
        if not who.buffered_bytes:
            progress.sent |= progress.queued
        sent = progress.sent
        return {each: sent[each] for each in self._logs} if len(sent) == len(self._logs) else {}

    def messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]] | None:
        return self._catch_up(who) if subject == _CATCH_UP else super().messages(who, subject)

    def _wait_for(
        self, who: Subscriber, stream: Stream, block: Block, cursor: Cursor, previous: Cursor
    ) -> None:
        """For a subscriber whose cursor this stream had not passed before that block."""
        progress = self._progress[who]
        if cursor == who.cursors.get(stream) and cursor.is_of_other_chain(Cursor.after(block)):
            who.fail(OtherChainError())
        elif cursor.is_before(previous):
            self._fall_behind(who, stream)
        elif cursor.is_before(Cursor.after(block)):
            progress.ahead.discard(stream)
            for piece in self._own_pieces(who, stream, block):
                who.stage(piece)

    def _fall_behind(self, who: Subscriber, stream: Stream) -> None:
        self._progress[who].behind.add(stream)
        who.make_due((self, _CATCH_UP), at_once=True)

    async def _catch_up(self, who: Subscriber) -> AsyncIterator[list[bytes]]:
        progress, until = self._progress.get(who), time.monotonic() + _ROUND_S
        while progress and progress.behind and time.monotonic() < until:
            if who.buffered_bytes > min(
                _ROUND_BYTES, self.view.delivery.subscriber_buffer_bytes // 2
            ):
                break
            stream = min(progress.behind, key=progress.queued.__getitem__)
            block = await self._next_block(who, stream)
            if who not in self._progress:  # it has unsubscribed meanwhile
                return
            if block is not None and stream in progress.behind:
                for piece in self._own_pieces(who, stream, block):
                    who.stage(piece)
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

    async def _next_block(self, who: Subscriber, stream: Stream) -> Block | None:
        view, cursor = self.view, self._progress[who].queued[stream]
        if (block := self._logs[stream].next_after(cursor)) is not None:
            await view.monitor.give_way()
            return block
        output, with_diffs = view.monitor.output, self._channel.needs_books
        if with_diffs and output and Stream.DIFFS not in output.streams:
            raise OutOfRangeError(
                f"what follows {cursor.describe()} has left memory, and to tell it from the files "
                f"takes the node's {Stream.DIFFS.node_flag}"
            )
        assert view.replays
        return await view.replays.next((self, who, stream), stream, cursor, with_diffs=with_diffs)

    def _close_replays(self, who: Subscriber, streams: set[Stream]) -> None:
        assert self.view.replays
        for stream in streams:
            self.view.replays.close((self, who, stream))

    def _own_pieces(self, who: Subscriber, stream: Stream, block: Block) -> list[bytes]:
        """What this subscriber lacks of the block, which it is then taken to have."""
        queued = self._progress[who].queued
        cursor, end = queued[stream], Cursor.after(block)
        pieces = []
        if cursor == who.cursors.get(stream) and cursor.is_of_other_chain(end):
            who.fail(OtherChainError())
        elif cursor.is_before(end):
            pieces = self._notices(who, stream, block, cursor)
            wanted = who.subjects[self]
            subjects = self.subjects() if None in wanted else cast("set[str]", wanted)
            found = self._pieces(stream, block, subjects, cursor.index_in(block))
            pieces += (piece for _, piece in found)
            queued[stream] = end
        return pieces

    def _pieces(
        self, stream: Stream, block: Block, subjects: Container[str], after: int
    ) -> Iterable[tuple[str, bytes]]:
        if isinstance(block, Fills):
            items = self._channel.on_fills(self.view, block, subjects, after)
        else:
            items = self._channel.on_statuses(self.view, block, subjects, after)
        for subject, index, encoded in items:
            self.view.monitor.counts["pieces_encoded"] += 1
            piece = EventPiece(encoded)
            piece.stream, piece.cursor = stream, Cursor.after(block, index)
            yield subject, piece

    def _notices(
        self, who: Subscriber, stream: Stream, block: Block, cursor: Cursor | None
    ) -> list[bytes]:
        notices: list[bytes] = []
        for gap in block.gaps:
            past = Cursor(gap.last, 0, END) if gap.last else Cursor.after(block)
            whose, wanted = gap.coin if self._channel.by_coin else gap.user, who.subjects[self]
            if (
                (gap.stream is stream or self._channel.needs_books)
                and (whose is None or None in wanted or whose in wanted)
                and (cursor is None or cursor.is_before(past) or not gap.last)
            ):
                resume = self._progress[who].queued | {stream: past}
                notices.append(LeadingPiece(self._channel.on_gap(gap, resume)))
        return notices
