"""Finds out how much of what a consumer has seen is still in the NATS stream.

JetStream acknowledges a message before it is on the disk. A broker that loses power comes back
without its last messages, and reuses their sequences for new ones. The new messages can be told
from the lost ones by their later times.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

from nats.js import JetStreamContext
from nats.js.api import StreamInfo

from hlingest.bus.stream import identity, message_at

_ROUNDING = timedelta(microseconds=5)  # a delivered message's time has passed through a float


class Survived(NamedTuple):
    """How far the NATS stream still has what a consumer read, and whether the rest was lost."""

    sequence: int  # up to here, the stream is the one that was seen
    is_loss: bool  # the broker has lost later messages that were seen


class Bookmark:
    """The sequence and time of the newest message that a consumer has seen, to detect losses."""

    def __init__(self) -> None:
        self._stream = ""
        self._sequence = 0
        self._time: datetime | None = None

    def move_to(self, sequence: int, time: datetime) -> None:
        if sequence > self._sequence:
            self._sequence, self._time = sequence, time

    async def check(self, stream: JetStreamContext, info: StreamInfo) -> Survived | None:
        """Returns how much of what the consumer has read is still in the stream.

        For a stream that the consumer has not seen before, this moves the bookmark to the stream's
        end and returns None. After a loss, the bookmark moves back to the last surviving message,
        which is found by binary search.
        """
        dropped_to = max(info.state.first_seq - 1, 0)
        if self._stream != identity(info):
            last = await message_at(stream, info.state.last_seq) if info.state.messages else None
            self._stream, self._sequence = identity(info), info.state.last_seq
            self._time = last.time if last else None
            return None
        if self._sequence <= dropped_to:
            return Survived(dropped_to, is_loss=False)
        if await self._is_old(stream, self._sequence):
            return Survived(self._sequence, is_loss=False)
        low, high = dropped_to, min(self._sequence, info.state.last_seq + 1)
        while high - low > 1:
            middle = (low + high) // 2
            if await self._is_old(stream, middle):
                low = middle
            else:
                high = middle
        survivor = await message_at(stream, low) if low else None
        self._sequence, self._time = low, survivor.time if survivor else None
        return Survived(low, is_loss=True)

    async def _is_old(self, stream: JetStreamContext, sequence: int) -> bool:
        """Returns whether `sequence` has a message stored no later than the newest one seen.

        A message with a later time has reused the sequence number of one that the broker lost.
        """
        message = await message_at(stream, sequence)
        if not (message and message.time and self._time):
            return False
        return message.time <= self._time + _ROUNDING
