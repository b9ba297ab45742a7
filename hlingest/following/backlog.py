"""Tells the old lines in the node's files (the backlog) from those that are sent as live.

The boundary is where the files ended at startup, and is measured again while books load. An earlier
run may have sent the old lines, so they never go out as live events.
"""

import contextlib

from hlingest.following.node_files import NodeFiles
from hlingest.node.paths import FilePosition, Layout, Stream


class Backlog:
    """A record of where the old lines end in each stream's files, and the live lines begin.

    That is where the files ended when last measured: at startup, or while books were loading.
    """

    def __init__(self, files: NodeFiles) -> None:
        self._files = files
        self._ends: dict[str, FilePosition] | None = None  # None until the files could be listed

    @property
    def may_exist(self) -> bool:
        """Whether there may be old lines: the last listing found files, or none was made yet."""
        return self._ends != {}

    @property
    def is_measured(self) -> bool:
        return self._ends is not None

    async def measure(self) -> None:
        """Records where each stream's files end now. Does nothing if they cannot be listed."""
        with contextlib.suppress(OSError):
            self._ends = await self._files.ends()

    def is_passed(self, layout: Layout, stream: Stream, position: FilePosition | None) -> bool:
        """Returns whether the data that ends at a file position comes after the backlog.

        Returns False until the files' ends have been measured, and True for a stream that had no
        files then.
        """
        if self._ends is None:
            return False
        end = self._ends.get(layout.folder(stream))
        return end is None or (position is not None and position > end)

    def is_read(self, layout: Layout, stream: Stream, position: FilePosition) -> bool:
        """Returns whether a reader at a file position has read all of its stream's backlog."""
        return self.is_passed(layout, stream, FilePosition(position.hour, position.offset + 1))
