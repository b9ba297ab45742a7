"""Tells the lines that the files held at startup from those written since.

An earlier run may have sent the old lines, so they never go out as live events.
"""

import contextlib

from hlingest.following.node_files import NodeFiles
from hlingest.node.paths import FilePosition, Layout, Stream


class Backlog:
    """A record of where each stream's files ended when the daemon started."""

    def __init__(self, files: NodeFiles) -> None:
        self._files = files
        self._ends: dict[str, FilePosition] | None = None  # None until the files could be listed

    @property
    def may_exist(self) -> bool:
        """Whether the files held any lines at startup, or have not been listed yet."""
        return self._ends != {}

    @property
    def is_measured(self) -> bool:
        return self._ends is not None

    async def measure(self) -> None:
        """Records where each stream's files end now. Does nothing if they cannot be listed."""
        with contextlib.suppress(OSError):
            self._ends = await self._files.ends()

    def is_passed(self, layout: Layout, stream: Stream, position: FilePosition | None) -> bool:
        """Returns whether the data that ends at a file position was written after startup.

        Returns False until the files' ends have been measured, and True for a stream that had no
        files then.
        """
        if self._ends is None:
            return False
        end = self._ends.get(layout.folder(stream))
        return end is None or (position is not None and position > end)

    def is_read(self, layout: Layout, stream: Stream, position: FilePosition) -> bool:
        """Returns whether a reader at a file position has read all that was there at startup."""
        return self.is_passed(layout, stream, FilePosition(position.hour, position.offset + 1))
