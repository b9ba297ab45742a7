"""What both clients share: addresses, credentials, gRPC connections and error handling."""

import contextlib
import sys
from collections.abc import AsyncIterator, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, cast

import grpc
from google.protobuf.message import Message

from hlingest.client._coverage import KnownCoins
from hlingest.client._errors import ClientError
from hlingest.credentials import read_secret
from hlingest.errors import printable
from hlingest.extras import require_extra
from hlingest.v1.orderbook_pb2_grpc import OrderbookServiceStub

if TYPE_CHECKING:
    from hlingest.client._nats.feed import NatsFeed

M = TypeVar("M", bound=Message)
File = str | PathLike[str]

_TIMEOUT_S = 10
_TRANSIENT_CODES = {
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNKNOWN,
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.DEADLINE_EXCEEDED,
}
_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 2000),
    # Keepalive pings detect a daemon that has gone without closing the connection.
    ("grpc.keepalive_time_ms", 3000),
    ("grpc.keepalive_timeout_ms", 5000),
    ("grpc.http2.ping_timeout_ms", 5000),
    ("grpc.http2.max_pings_without_data", 0),
]


class Connection:
    """The addresses and credentials with which a client reaches daemons or NATS."""

    def __init__(
        self,
        address: str | Sequence[str] = "127.0.0.1:50052",
        *,
        token: str | None = None,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
        credentials: File | None = None,
    ) -> None:
        """Checks and keeps the addresses and credentials. Nothing connects until a loop begins.

        Args:
            address: A daemon's gRPC address as "host:port", or a list of them to fail over between.
                It can instead be a "nats://" or "tls://" URL of a NATS server, or a list of those.
                NATS has only `books` and `trades`, and needs the `nats` extra.
            token: The access token, for a daemon or a NATS server that requires one.
            ca: The path of a PEM file against which the server's certificate is checked. Giving it
                turns TLS on.
            cert: The path of this client's own PEM certificate, for a server that asks for one. It
                needs `ca` and `key`.
            key: The path of the PEM private key that belongs to `cert`.
            credentials: For NATS only, the path of a .creds file, or of a file that holds an NKey
                seed, `user:password` or a token. It is used in place of `token`.

        Raises:
            ClientError: The list of addresses is empty, or `cert` or `key` is given without both of
                the other TLS files.
            hlingest.HlingestError: A file cannot be read, a NATS URL is malformed, or the `nats`
                extra is not installed.
        """
        if (cert or key) and not (ca and cert and key):
            raise ClientError("a client certificate needs all of ca, cert and key")
        pems = [read_secret(Path(file)) if file else None for file in (ca, key, cert)]
        self._addresses = [address] if isinstance(address, str) else list(dict.fromkeys(address))
        if not self._addresses:
            raise ClientError("the list of addresses is empty")
        self._nats: NatsFeed | None = None
        if any(each.startswith(("nats://", "tls://")) for each in self._addresses):
            require_extra("nats", "a nats:// address")
            from hlingest.bus.connection import Servers
            from hlingest.client._nats import feed

            files = {"credentials": credentials, "ca": ca, "cert": cert, "key": key}
            self._nats = feed.NatsFeed(lambda: Servers(self._addresses, token=token, **files))
        self._credentials = grpc.ssl_channel_credentials(*pems) if ca else None
        self._metadata = [("authorization", f"Bearer {token}")] if token else []
        # Shared by all loops, so that one begun after an error does not settle for fewer coins.
        self._known_coins = KnownCoins()

    def _require_daemon(self) -> None:
        """Raises `ClientError` if the addresses are NATS servers' instead of daemons'."""
        if self._nats:
            raise ClientError("NATS has books and trades; this needs a daemon's gRPC address")

    @contextlib.contextmanager
    def _stub(self, address: str) -> Iterator[OrderbookServiceStub]:
        """Yields a synchronous gRPC stub for the daemon at `address`, and disconnects on exit."""
        if self._credentials:
            channel = grpc.secure_channel(address, self._credentials, _OPTIONS)
        else:
            channel = grpc.insecure_channel(address, _OPTIONS)
        try:
            yield OrderbookServiceStub(channel)  # type: ignore[no-untyped-call]
        finally:
            # As Python exits, closing would wait for a thread that no longer runs.
            if not sys.is_finalizing():
                channel.close()

    @contextlib.asynccontextmanager
    async def _async_stub(self, address: str) -> AsyncIterator[OrderbookServiceStub]:
        """Yields an asyncio gRPC stub for the daemon at `address`, and disconnects on exit.

        `AsyncClient` reaches daemons only through this method, so a test can replace the network
        here.
        """
        async with self._async_channel(address) as channel:
            yield OrderbookServiceStub(channel)  # type: ignore[no-untyped-call]

    def _async_channel(self, address: str) -> grpc.aio.Channel:
        if self._credentials:
            return grpc.aio.secure_channel(address, self._credentials, _OPTIONS)
        return grpc.aio.insecure_channel(address, _OPTIONS)

    def _ask(self, call: str, request: Message, answer: type[M]) -> M:
        """Calls the unary gRPC method `call` on the first listed daemon, and returns its answer.

        Raises `ClientError` if the call fails.
        """
        self._require_daemon()
        address = self._addresses[0]
        with self._stub(address) as stub:
            try:
                method = getattr(stub, call)
                return cast(M, method(request, metadata=self._metadata, timeout=_TIMEOUT_S))
            except grpc.RpcError as error:
                raise failure(address, error) from None


def failure(address: str, error: grpc.RpcError) -> ClientError:
    """Returns the `ClientError` that explains a failed gRPC call to the user."""
    details = printable(error.details() or "", 300)
    if error.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
        return ClientError(f"no answer from {address}: is `hlingest run` there? ({details})")
    return ClientError(f"{address} refuses: {details}")


def is_transient(error: grpc.RpcError) -> bool:
    """Returns whether a failed gRPC call may succeed later, unlike one that the daemon refused."""
    return error.code() in _TRANSIENT_CODES
