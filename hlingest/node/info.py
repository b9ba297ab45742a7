"""A client of the node's info server (`--serve-info`)."""

from typing import Any

import aiohttp
import orjson

from hlingest.errors import InputError, printable
from hlingest.node.markets import Markets

_MAX_ANSWER_BYTES = 32 << 20
_TIMEOUT_S = 10


class InfoClient:
    def __init__(self, url: str) -> None:
        self.url = url.rstrip("/").removesuffix("/info") + "/info"

    async def ask(self, request: dict[str, Any]) -> Any:
        body = await self._post(request, _TIMEOUT_S)
        try:
            return orjson.loads(body)
        except orjson.JSONDecodeError as error:
            raise InputError(f"{self.url} answered with no JSON: {printable(body)}") from error

    async def _post(self, request: dict[str, Any], timeout_s: float) -> bytes:
        asking = f"{self.url} ({request['type']})"
        body = bytearray()
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=timeout_s)) as session,
                session.post(self.url, json=request, allow_redirects=False) as response,
            ):
                async for piece in response.content.iter_any():
                    body += piece
                    if len(body) > _MAX_ANSWER_BYTES:
                        raise InputError(f"{asking} answered with too many bytes")
        except TimeoutError as error:
            raise InputError(f"{asking} gave no answer in {timeout_s:g} s") from error
        except aiohttp.ClientError as error:
            raise InputError(f"cannot reach {asking}: {error}") from error
        if response.status != 200:
            raise InputError(f"{asking} answered {response.status}: {printable(bytes(body))}")
        return bytes(body)

    async def write_snapshot(self, path: str, timeout_s: float) -> None:
        """Has the node write all its orders to a path in its own file system."""
        request = {
            "type": "fileSnapshot",
            "request": {"type": "l4Snapshots", "includeUsers": True, "includeTriggerOrders": True},
            "outPath": path,
            "includeHeightInOutput": True,
        }
        await self._post(request, timeout_s)

    async def markets(self) -> Markets:
        markets = Markets()
        markets.add_spot(await self.ask({"type": "spotMeta"}), self.url)
        dexs = markets.add_dexs(await self.ask({"type": "perpDexs"}), self.url)
        for position, dex in enumerate(dexs or [""]):
            request = {"type": "meta", "dex": dex} if dex else {"type": "meta"}
            markets.add_perps(position, await self.ask(request), self.url)
        return markets
