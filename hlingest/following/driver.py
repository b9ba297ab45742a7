"""Reads more lines from the node's files for whichever streams hold up the next block."""

import time
from collections.abc import Mapping
from typing import Protocol

from hlingest.following.node_files import StreamFeeder
from hlingest.node.paths import Stream

POLL_S = 0.1  # for file systems that send no notice of a change
BEHIND_S = 2  # busy for this long without reaching the end, a reader is no longer caught up
_QUIET_S = 0.5


class BlockMaker(Protocol):
    """An object that makes blocks from the lines of one stream or of several."""

    def wanted(self) -> list[Stream]:
        """Returns the streams that hold up the next block."""

    def at_end_of_files(self, *, quiet: bool) -> None:
        """Is called when the awaited streams have no more lines, so that a last block may be ended.

        `quiet` means that no line has come for half a second.
        """


class Driver:
    """Feeds lines to a `BlockMaker`, reading only the streams that hold up its next block.

    The other streams wait on disk.
    """

    def __init__(self, source: BlockMaker, feeders: Mapping[Stream, StreamFeeder]) -> None:
        self.feeders = feeders
        self.is_at_end = False  # as of the last step
        self._source = source
        self._read_at = time.monotonic()

    @property
    def poll_s(self) -> float:
        """The seconds to wait before looking at the files again.

        Each look costs a little CPU, so the wait is longer when no bytes have come for a while.
        """
        return POLL_S if time.monotonic() - self._read_at < BEHIND_S else 5 * POLL_S

    async def step(self) -> bool:
        """Feeds each awaited stream a bounded amount, and returns whether any bytes were read.

        It never waits for the files to grow.
        """
        was_read, wanted = False, self._source.wanted()
        for stream in wanted:
            was_read |= await self.feeders[stream].pull()
        now = time.monotonic()
        if was_read:
            self._read_at = now
        self.is_at_end = not was_read and all(self.feeders[each].follower.at_end for each in wanted)
        if self.is_at_end:
            self._source.at_end_of_files(quiet=now - self._read_at > _QUIET_S)
        return was_read

    async def close(self) -> None:
        for feeder in self.feeders.values():
            await feeder.follower.close()
