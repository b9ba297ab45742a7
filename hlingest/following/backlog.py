"""What the files held at the start. An earlier run may have sent it, so it never goes out live."""

import contextlib

from hlingest.following.node_files import NodeFiles
from hlingest.node.paths import FilePosition, Layout, Stream


class Backlog:
    def __init__(self, files: NodeFiles) -> None:
        self._files = files
        self._ends: dict[str, FilePosition] | None = None  # None until the files could be listed

    @property
    def may_exist(self) -> bool:
        return self._ends != {}

    @property
    def is_measured(self) -> bool:
        return self._ends is not None

    async def measure(self) -> None:
        with contextlib.suppress(OSError):
            self._ends = await self._files.ends()

    def is_passed(self, layout: Layout, stream: Stream, position: FilePosition | None) -> bool:
        """Whether what ends there was written later."""
        if self._ends is None:
            return False
        end = self._ends.get(layout.folder(stream))
        return end is None or (position is not None and position > end)

    def is_read(self, layout: Layout, stream: Stream, position: FilePosition) -> bool:
        return self.is_passed(layout, stream, FilePosition(position.hour, position.offset + 1))
