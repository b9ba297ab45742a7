"""The daemon, as an ordinary client sees it."""

import contextlib
import time
from collections.abc import AsyncIterator, Iterable
from typing import Any, cast

import grpc
import structlog

from hlingest.backoff import Backoff
from hlingest.client._connection import Connection, failure
from hlingest.node.cursor import REASON_KEY
from hlingest.node.paths import Stream
from hlingest.v1 import orderbook_pb2 as pb

log = structlog.get_logger()

_PAUSE_S = 0.5
_TIMEOUT_S = 10
_COMPLAIN_S = 30
_REFUSALS = (
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
)


class Source(Connection):
    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        self._complained_at: dict[str, float] = {}
        self._backoff = Backoff.steady(_PAUSE_S)
        async with self._async_stub(self._addresses[0]) as stub:
            self._daemon = stub
            yield

    def call(self, name: str, request: object) -> Any:  # noqa: ANN401
        return getattr(self._daemon, name)(request, metadata=self._metadata)

    async def coverage(self, stream: Stream) -> pb.StreamCoverage | None:
        """Returns which blocks of a stream the daemon has, or None if it does not say just now."""
        try:
            answer = await self._daemon.GetCoverage(
                pb.GetCoverageRequest(), metadata=self._metadata, timeout=_TIMEOUT_S
            )
        except grpc.RpcError:
            return None
        return next((each for each in answer.streams if each.stream == stream.label), None)

    async def after_failure(self, what: str, error: grpc.RpcError) -> None:
        """Waits before a subscription is tried again. Raises `ClientError` if that cannot help."""
        cause = failure(self._addresses[0], error)
        if error.code() in _REFUSALS:
            raise cause from None
        if (
            what not in self._complained_at
            or time.monotonic() - self._complained_at[what] > _COMPLAIN_S
        ):
            self._complained_at[what] = time.monotonic()
            log.warning(f"no {what} from the daemon; trying again", cause=str(cause))
        await self._backoff.pause()


def reason_of(error: grpc.RpcError) -> str | None:
    """Returns the daemon's code for why a cursor is out of range, if the error has one."""
    metadata = cast("Iterable[tuple[str, str]]", error.trailing_metadata() or ())
    return next((value for key, value in metadata if key == REASON_KEY), None)
