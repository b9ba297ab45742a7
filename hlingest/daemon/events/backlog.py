"""What the files held at the start. An earlier run may have sent it, so it never goes out live."""

import asyncio
import contextlib

from hlingest.daemon.node_files import NodeFiles
from hlingest.node.paths import Layout, Position, Stream
from hlingest.serve.hub import Hub

_RENEW_S = 1


class Backlog:
    def __init__(self, files: NodeFiles) -> None:
        self._files = files
        self._ends: dict[str, Position] | None = None  # None until the files could be listed

    @property
    def may_exist(self) -> bool:
        return self._ends != {}

    async def measure(self) -> None:
        with contextlib.suppress(OSError):
            self._ends = await self._files.ends()

    async def keep_up(self, hub: Hub) -> None:
        """While nobody waits for events, all that is written meanwhile is old too."""
        while self.may_exist and not all(log.is_live for log in hub.view.logs.values()):
            await asyncio.sleep(_RENEW_S)
            if not hub.view.is_loading:
                return
            if self._ends is None or not hub.subscriptions.subscribers:
                await self.measure()

    def is_passed(self, layout: Layout, stream: Stream, position: Position | None) -> bool:
        """Whether what ends there was written later."""
        if self._ends is None:
            return False
        end = self._ends.get(layout.folder(stream))
        return end is None or (position is not None and position > end)

    def is_read(self, layout: Layout, stream: Stream, position: Position) -> bool:
        return self.is_passed(layout, stream, Position(position.hour, position.offset + 1))
