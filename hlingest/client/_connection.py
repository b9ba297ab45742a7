import time
from os import PathLike
from pathlib import Path
from typing import TypeVar, cast

import grpc
from google.protobuf.message import Message

from hlingest.credentials import read_secret
from hlingest.errors import HlingestError, printable
from hlingest.v1.orderbook_pb2_grpc import OrderbookServiceStub

M = TypeVar("M", bound=Message)
File = str | PathLike[str]

_TIMEOUT_S = 10
_FIRST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 2
_PASSING = {
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNKNOWN,
    grpc.StatusCode.CANCELLED,
}
_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 2000),
    # Finds a daemon that has gone without closing the connection.
    ("grpc.keepalive_time_ms", 3000),
    ("grpc.keepalive_timeout_ms", 5000),
    ("grpc.http2.ping_timeout_ms", 5000),
    ("grpc.http2.max_pings_without_data", 0),
]


class ClientError(HlingestError):
    """The daemon cannot be reached at first, or refuses the request."""


class Connection:
    def __init__(
        self,
        address: str = "127.0.0.1:50052",
        *,
        token: str | None = None,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
    ) -> None:
        """`ca` turns TLS on: the PEM file that the daemon's certificate is checked against.

        `cert` and `key` are this client's own, for a daemon that asks for them.
        """
        if (cert or key) and not (ca and cert and key):
            raise ClientError("a client certificate needs all of ca, cert and key")
        pems = [read_secret(Path(file)) if file else None for file in (ca, key, cert)]
        self._address = address
        self._credentials = grpc.ssl_channel_credentials(*pems) if ca else None
        self._metadata = [("authorization", f"Bearer {token}")] if token else []

    def _channel(self) -> grpc.Channel:
        if self._credentials:
            return grpc.secure_channel(self._address, self._credentials, _OPTIONS)
        return grpc.insecure_channel(self._address, _OPTIONS)

    def _async_channel(self) -> grpc.aio.Channel:
        if self._credentials:
            return grpc.aio.secure_channel(self._address, self._credentials, _OPTIONS)
        return grpc.aio.insecure_channel(self._address, _OPTIONS)

    def _ask(self, call: str, request: Message, answer: type[M]) -> M:
        with self._channel() as channel:
            try:
                method = getattr(stub_on(channel), call)
                return cast(M, method(request, metadata=self._metadata, timeout=_TIMEOUT_S))
            except grpc.RpcError as error:
                raise self._failure(error) from None

    def _failure(self, error: grpc.RpcError) -> ClientError:
        details = printable(error.details() or "", 300)
        if error.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
            return ClientError(
                f"no answer from {self._address}: is `hlingest run` there? ({details})"
            )
        return ClientError(f"{self._address} refuses: {details}")


def stub_on(channel: grpc.Channel | grpc.aio.Channel) -> OrderbookServiceStub:
    return OrderbookServiceStub(channel)  # type: ignore[no-untyped-call]


class Patience:
    """Decides whether to try again, and when."""

    def __init__(self) -> None:
        self.has_connected = False
        self._pause_s = _FIRST_PAUSE_S
        self._failed_at = 0.0

    def endures(self, error: grpc.RpcError) -> bool:
        return self.has_connected and error.code() in _PASSING

    def next_pause_s(self) -> float:
        recurs = time.monotonic() - self._failed_at < 3 * _LONGEST_PAUSE_S
        self._failed_at = time.monotonic()
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S) if recurs else _FIRST_PAUSE_S
        return self._pause_s
