"""The daemon, as an ordinary client sees it."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from typing import Any

import grpc
import structlog

from hlingest.client._connection import Connection, failure, stub_on

log = structlog.get_logger()

_PAUSE_S = 0.5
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
        async with self._async_channel(self._addresses[0]) as channel:
            self._stub = stub_on(channel)
            yield

    def call(self, name: str, request: object) -> Any:  # noqa: ANN401
        return getattr(self._stub, name)(request, metadata=self._metadata)

    async def after_failure(self, what: str, error: grpc.RpcError) -> None:
        cause = failure(self._addresses[0], error)
        if error.code() in _REFUSALS:
            raise cause from None
        if (
            what not in self._complained_at
            or time.monotonic() - self._complained_at[what] > _COMPLAIN_S
        ):
            self._complained_at[what] = time.monotonic()
            log.warning(f"no {what} from the daemon; trying again", cause=str(cause))
        await asyncio.sleep(_PAUSE_S)
