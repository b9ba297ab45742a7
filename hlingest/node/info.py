"""Asks the node's info server (`--serve-info`) for markets, snapshots and account holdings."""

from collections.abc import Iterable
from typing import Any, NotRequired

import aiohttp
import orjson
from typing_extensions import TypedDict

from hlingest.errors import InputError, UnreachableError, printable
from hlingest.node.markets import Markets, checked

_MAX_ANSWER_BYTES = 32 << 20
_TIMEOUT_S = 10


class Position(TypedDict):
    coin: str
    szi: str
    entryPx: NotRequired[str | None]


class Balance(TypedDict):
    coin: str
    total: str
    hold: str


class _AssetPosition(TypedDict):
    position: Position


class _PerpState(TypedDict):
    assetPositions: list[_AssetPosition]


class _SpotState(TypedDict):
    balances: list[Balance]


class InfoClient:
    """An HTTP client of the node's info server. Its requests raise `InputError` on failure."""

    def __init__(self, url: str) -> None:
        self.url = url.rstrip("/").removesuffix("/info") + "/info"

    async def ask(self, request: dict[str, Any]) -> object:
        """Sends one request to the info server, and returns the parsed JSON answer."""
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
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > _MAX_ANSWER_BYTES:
                        raise InputError(f"{asking} answered with too many bytes")
        except TimeoutError as error:
            raise InputError(f"{asking} gave no answer in {timeout_s:g} s") from error
        except aiohttp.ClientError as error:
            is_refused = isinstance(error, aiohttp.ClientConnectorError)
            kind = UnreachableError if is_refused else InputError
            raise kind(f"cannot reach {asking}: {error}") from error
        if response.status != 200:
            raise InputError(f"{asking} answered {response.status}: {printable(bytes(body))}")
        return bytes(body)

    async def write_snapshot(self, path: str, timeout_s: float) -> None:
        """Asks the node to write a snapshot of all its orders to a path in its own file system."""
        request = {
            "type": "fileSnapshot",
            "request": {"type": "l4Snapshots", "includeUsers": True, "includeTriggerOrders": True},
            "outPath": path,
            "includeHeightInOutput": True,
        }
        await self._post(request, timeout_s)

    async def holdings(
        self, user: str, dexs: Iterable[str]
    ) -> tuple[list[Position], list[Balance]]:
        """Fetches a user's perpetual positions on the given dexes, and the user's spot balances."""
        positions = []
        for dex in dexs:
            request = {"type": "clearinghouseState", "user": user} | ({"dex": dex} if dex else {})
            perps = checked(_PerpState, await self.ask(request), self.url)
            positions += [each["position"] for each in perps["assetPositions"]]
        spot = await self.ask({"type": "spotClearinghouseState", "user": user})
        return positions, checked(_SpotState, spot, self.url)["balances"]

    async def markets(self) -> Markets:
        """Fetches the list of spot markets and of every dex's perpetual markets."""
        markets = Markets()
        markets.add_spot(await self.ask({"type": "spotMeta"}), self.url)
        dexs = markets.add_dexs(await self.ask({"type": "perpDexs"}), self.url)
        for position, dex in enumerate(dexs or [""]):
            request = {"type": "meta", "dex": dex} if dex else {"type": "meta"}
            markets.add_perps(position, await self.ask(request), self.url)
        return markets
