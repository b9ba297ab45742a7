"""The live page."""

from aiohttp.typedefs import Handler

from hlingest.serve.hub import Hub


class Page:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub

    def routes(self) -> dict[str, Handler]:
        return {}

    async def keep_history(self) -> None:
        """Runs for as long as the server does."""
