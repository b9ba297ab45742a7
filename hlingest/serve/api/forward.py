"""Forwards info requests to the node's info server or to the operator's `upstream_url`.

Only the request's JSON is sent, and none of the client's headers, path or cookies.
"""

import asyncio
import time
from collections import deque

import aiohttp
import orjson

from hlingest.errors import printable
from hlingest.serve.api.answer import Answer, HttpRefusalError
from hlingest.serve.api.shapes import Json

# The read-only types that the node's info server answers.
NODE_TYPES = frozenset(
    """
    meta spotMeta perpDexs clearinghouseState spotClearinghouseState openOrders frontendOpenOrders
    exchangeStatus liquidatable activeAssetData maxMarketOrderNtls vaultSummaries userVaultEquities
    leadingVaults extraAgents subAccounts userFees userRateLimit spotDeployState
    perpDeployAuctionStatus delegations delegatorSummary maxBuilderFee userToMultiSigSigners
    userRole perpsAtOpenInterestCap validatorL1Votes marginTable webData2 userAbstraction
    """.split()  # noqa: SIM905
)
_LIGHT = ("l2Book", "allMids", "clearinghouseState", "orderStatus", "spotClearinghouseState")
_WEIGHTS = dict.fromkeys((*_LIGHT, "exchangeStatus"), 2) | {"userRole": 60}
_USUAL_WEIGHT = 20
_ITEMS_A_WEIGHT = 20  # in a history; for candles it is 60
_HISTORY_WORDS = ("fills", "history", "historical", "funding", "trades", "updates", "rewards")
_SHARED_S = 1  # how long an answer is reused for identical requests
_MAX_SHARED = 64
_MAX_ANSWER_BYTES = 32 << 20
_TIMEOUT = aiohttp.ClientTimeout(total=8)
_PATIENCE_S = 1  # how long a request may wait for the rate limit


class Allowance:
    """A rate limiter that caps the total cost, or weight, of requests in any `window_s` seconds."""

    def __init__(self, weight: int, window_s: float) -> None:
        self._left, self._window_s = weight, window_s
        self._spent: deque[tuple[float, int]] = deque()

    def spend(self, weight: int) -> None:
        """Counts weight against the limit at once, even if that exceeds the limit."""
        self._left -= weight
        self._spent.append((time.monotonic() + self._window_s, weight))

    async def take(self, weight: int, patience_s: float) -> bool:
        """Waits until the limit has room for `weight`, spends it, and returns True.

        Returns False if there will be no room within `patience_s` seconds.
        """
        until = time.monotonic() + patience_s
        while True:
            while self._spent and self._spent[0][0] <= time.monotonic():
                self._left += self._spent.popleft()[1]
            if self._left >= weight:
                self.spend(weight)
                return True
            if not self._spent or self._spent[0][0] > until:
                return False
            await asyncio.sleep(self._spent[0][0] - time.monotonic())


class Server:
    """A rate-limited client of another server's `/info` endpoint."""

    def __init__(
        self, name: str, url: str, allowance: Allowance, session: aiohttp.ClientSession
    ) -> None:
        self._name, self._allowance, self._session = name, allowance, session
        self._url = url.rstrip("/").removesuffix("/info") + "/info"

    async def ask(self, request: Json) -> Answer:
        """Forwards a request and returns the answer. Raises `HttpRefusalError` on any failure."""
        if not await self._allowance.take(self._weight(request), _PATIENCE_S):
            raise HttpRefusalError(
                429, f"hlingest's limit on requests to the {self._name} is reached"
            )
        body, headers = bytearray(), {"Content-Type": "application/json"}
        try:
            async with self._session.post(
                self._url,
                data=orjson.dumps(request),
                headers=headers,
                timeout=_TIMEOUT,
                allow_redirects=False,
            ) as response:
                async for payload in response.content.iter_any():
                    body += payload
                    if len(body) > _MAX_ANSWER_BYTES:
                        raise HttpRefusalError(502, f"the {self._name}'s answer is too long")
        except (aiohttp.ClientError, TimeoutError) as error:
            # Without the error's text, since the URL in it may hold a key.
            raise HttpRefusalError(
                502, f"the {self._name} gave no answer ({type(error).__name__})"
            ) from None
        if response.status != 200:
            status = response.status if response.status >= 400 else 502
            raise HttpRefusalError(status, printable(bytes(body), 1000), self._name)
        try:
            orjson.loads(body)
        except orjson.JSONDecodeError:
            raise HttpRefusalError(502, f"the {self._name}'s answer is no JSON") from None
        return Answer(bytes(body), self._name)

    def _weight(self, request: Json) -> int:
        return 1


class Upstream(Server):
    """The `/info` client for `upstream_url`, which keeps within the public API's rate limit.

    Each request counts with the cost, or weight, that the public API gives it. Identical requests
    that name no user share one answer for a short time.
    """

    def __init__(self, url: str, weight: int, session: aiohttp.ClientSession) -> None:
        super().__init__("upstream", url, Allowance(weight, 60), session)
        self._shared: dict[bytes, asyncio.Task[Answer]] = {}

    async def ask(self, request: Json) -> Answer:
        key = orjson.dumps(request, option=orjson.OPT_SORT_KEYS)
        if "user" in request or (key not in self._shared and len(self._shared) >= _MAX_SHARED):
            return await self._ask(request)
        if key not in self._shared:
            self._shared[key] = asyncio.create_task(self._ask(request))
            self._shared[key].add_done_callback(lambda task: self._expire(key, task))
        return await asyncio.shield(self._shared[key])

    async def _ask(self, request: Json) -> Answer:
        """Forwards a request, then counts a long answer's extra cost against the rate limit."""
        answer, kind = await super().ask(request), request["type"].lower()
        if kind == "candlesnapshot":
            self._allowance.spend(answer.body.count(b'"t"') // (3 * _ITEMS_A_WEIGHT))
        elif any(word in kind for word in _HISTORY_WORDS):
            self._allowance.spend(answer.body.count(b"},{") // _ITEMS_A_WEIGHT)
        return answer

    def _expire(self, key: bytes, task: asyncio.Task[Answer]) -> None:
        """Schedules the removal of an answer that is cached for identical requests.

        The answer is removed after `_SHARED_S` seconds, or at once if its request failed.
        """
        has_failed = task.cancelled() or task.exception()
        asyncio.get_running_loop().call_later(0 if has_failed else _SHARED_S, self._shared.pop, key)

    def _weight(self, request: Json) -> int:
        return _WEIGHTS.get(request["type"], _USUAL_WEIGHT)
