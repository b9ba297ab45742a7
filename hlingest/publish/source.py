"""The publisher's gRPC calls to its daemon, which it makes as an ordinary client does."""

import contextlib
import math
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterable
from typing import cast

import grpc
import structlog
from google.protobuf.message import Message

from hlingest.backoff import Backoff
from hlingest.client._connection import Connection, failure
from hlingest.errors import UsageError
from hlingest.node.cursor import REASON_KEY
from hlingest.node.paths import Stream
from hlingest.v1 import orderbook_pb2 as pb

log = structlog.get_logger()

_SERVICE = "/hlingest.v1.OrderbookService/"
_PAUSE_S = 0.5
_TIMEOUT_S = 10
_WARNING_INTERVAL_S = 30
_NO_SUCH_COIN = "?"
_REFUSALS = (
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
)


class OtherCoinsError(Exception):
    """The error for a daemon that has restarted with different `allowed_coins`."""


class DaemonSource(Connection):
    """The publisher's gRPC client of its daemon, which leaves streamed responses encoded."""

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """Keeps a gRPC connection to the daemon open inside the context, for all other methods."""
        self._warned_at: dict[str, float] = {}
        self._backoff = Backoff.steady(_PAUSE_S)
        self._expected_coins: frozenset[str] | None = None
        async with self._async_channel(self._addresses[0]) as self._channel:
            yield

    async def adopt_coins(self) -> frozenset[str]:
        """Waits for the daemon, and returns its `allowed_coins`, which are empty if it has all.

        From then on, a subscription raises `OtherCoinsError` if the daemon's coins have changed.
        """
        while True:
            try:
                self._expected_coins = await self._allowed_coins()
            except grpc.RpcError as error:
                await self.after_failure("answer", error)
            else:
                return self._expected_coins

    async def subscribe(self, call: str, request: Message) -> AsyncGenerator[bytes, None]:
        """Makes a streaming call to the daemon, and yields its responses still encoded.

        Raises `grpc.RpcError` if the call fails, and `OtherCoinsError` if the daemon's coins
        changed.
        """
        is_checked = False
        try:
            async with contextlib.aclosing(self._responses(call, request)) as responses:
                async for response in responses:
                    if not is_checked:  # only now is it sure to be the same daemon that answers
                        await self._check_coins()
                        is_checked = True
                    yield response
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.NOT_FOUND:
                await self._check_coins()
            raise

    async def coverage(self, stream: Stream) -> pb.StreamCoverage | None:
        """Returns which blocks the daemon has of one of the node's streams.

        Returns None if the call fails, or the daemon does not list that stream.
        """
        try:
            answer = pb.GetCoverageResponse.FromString(await self._get("GetCoverage"))
        except grpc.RpcError:
            return None
        return next((each for each in answer.streams if each.stream == stream.label), None)

    async def markets(self) -> list[str]:
        """Returns the coins that the daemon knows of, or an empty list if the call fails."""
        try:
            answer = pb.GetMarketsResponse.FromString(await self._get("GetMarkets"))
        except grpc.RpcError:
            return []
        return [market.coin for market in answer.markets]

    async def is_stale(self) -> bool:
        """Returns True if the daemon reports that it is stale, or if it does not answer."""
        try:
            return pb.GetStatusResponse.FromString(await self._get("GetStatus")).stale
        except grpc.RpcError:
            return True

    async def after_failure(self, what: str, error: grpc.RpcError) -> None:
        """Logs a failed call to the daemon, and waits before it is tried again.

        `what` names what was asked for, such as "books". Raises `ClientError` if the daemon has
        refused the call, so that trying again cannot help.
        """
        cause = failure(self._addresses[0], error)
        if error.code() in _REFUSALS:
            raise cause from None
        if time.monotonic() - self._warned_at.get(what, -math.inf) > _WARNING_INTERVAL_S:
            self._warned_at[what] = time.monotonic()
            log.warning(f"no {what} from the daemon; trying again", cause=str(cause))
        await self._backoff.pause()

    async def _get(self, call: str) -> bytes:
        """Makes a unary gRPC call with an empty request, and returns the encoded answer."""
        method: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes]
        method = self._channel.unary_unary(_SERVICE + call)
        return await method(b"", metadata=self._metadata, timeout=_TIMEOUT_S)

    async def _responses(self, call: str, request: Message) -> AsyncGenerator[bytes, None]:
        method: grpc.aio.UnaryStreamMultiCallable[bytes, bytes]
        method = self._channel.unary_stream(_SERVICE + call)
        stream = method(request.SerializeToString(), metadata=self._metadata)
        try:
            async for response in stream:
                yield response
        finally:
            stream.cancel()

    async def _check_coins(self) -> None:
        if self._expected_coins is not None and self._expected_coins != await self._allowed_coins():
            raise OtherCoinsError

    async def _allowed_coins(self) -> frozenset[str]:
        try:
            return frozenset(
                pb.GetCoverageResponse.FromString(await self._get("GetCoverage")).coins
            )
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNIMPLEMENTED:
                raise
        await self._require_all_coins()
        return frozenset()

    async def _require_all_coins(self) -> None:
        """Raises `UsageError` if a daemon that is too old to list its coins is limited to some.

        It subscribes to a coin that does not exist, which only a daemon with a limit refuses.
        """
        probe = self._responses("SubscribeBbo", pb.SubscribeBboRequest(coins=[_NO_SUCH_COIN]))
        try:
            async with contextlib.aclosing(probe):
                await anext(probe, None)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.NOT_FOUND:
                raise UsageError("the daemon has allowed_coins; name them with --coin") from None
            raise


def reason_of(error: grpc.RpcError) -> str | None:
    """Returns the daemon's code for why a cursor is out of range, if the error has one."""
    metadata = cast("Iterable[tuple[str, str]]", error.trailing_metadata() or ())
    return next((value for key, value in metadata if key == REASON_KEY), None)
