import contextlib
import time
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, cast

import grpc
from google.protobuf.message import Message

from hlingest.credentials import read_secret
from hlingest.errors import HlingestError, printable
from hlingest.extras import require_extra
from hlingest.v1 import orderbook_pb2 as pb
from hlingest.v1.orderbook_pb2_grpc import OrderbookServiceStub

if TYPE_CHECKING:
    from hlingest.client._nats.feed import NatsFeed

M = TypeVar("M", bound=Message)
File = str | PathLike[str]

_TIMEOUT_S = 10
_PROBE_S = 1
_PROBE_INTERVAL_S = 1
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
        address: str | Sequence[str] = "127.0.0.1:50052",
        *,
        token: str | None = None,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
        credentials: File | None = None,
    ) -> None:
        """`ca` turns TLS on: the PEM file that the daemon's certificate is checked against.

        `cert` and `key` are this client's own, for a daemon that asks for them. `credentials` is
        for NATS: a .creds file, or one with an NKey seed, `user:password` or a token.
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

    def _require_daemon(self) -> None:
        if self._nats:
            raise ClientError("NATS has books and trades; this needs a daemon's gRPC address")

    def _channel(self, address: str) -> grpc.Channel:
        if self._credentials:
            return grpc.secure_channel(address, self._credentials, _OPTIONS)
        return grpc.insecure_channel(address, _OPTIONS)

    def _async_channel(self, address: str) -> grpc.aio.Channel:
        if self._credentials:
            return grpc.aio.secure_channel(address, self._credentials, _OPTIONS)
        return grpc.aio.insecure_channel(address, _OPTIONS)

    def _ask(self, call: str, request: Message, answer: type[M]) -> M:
        self._require_daemon()
        address = self._addresses[0]
        with self._channel(address) as channel:
            try:
                method = getattr(stub_on(channel), call)
                return cast(M, method(request, metadata=self._metadata, timeout=_TIMEOUT_S))
            except grpc.RpcError as error:
                raise failure(address, error) from None

    def _better_than(self, present: str, coins: Sequence[str] | None) -> str | None:
        """Another daemon that is ready, and whose books of these coins are not damaged."""
        for address in filter(present.__ne__, self._addresses):
            with self._channel(address) as channel, contextlib.suppress(grpc.RpcError):
                stub, options = stub_on(channel), {"metadata": self._metadata, "timeout": _PROBE_S}
                if not stub.GetStatus(pb.GetStatusRequest(), **options).ready:
                    continue
                markets = (
                    ()
                    if coins is None
                    else stub.GetMarkets(pb.GetMarketsRequest(), **options).markets
                )
                damaged = {each.coin for each in markets if each.quality == pb.QUALITY_DAMAGED}
                if not (damaged.intersection(coins) if coins else damaged):
                    return address
        return None


def failure(address: str, error: grpc.RpcError) -> ClientError:
    details = printable(error.details() or "", 300)
    if error.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
        return ClientError(f"no answer from {address}: is `hlingest run` there? ({details})")
    return ClientError(f"{address} refuses: {details}")


def stub_on(channel: grpc.Channel | grpc.aio.Channel) -> OrderbookServiceStub:
    return OrderbookServiceStub(channel)  # type: ignore[no-untyped-call]


class Route:
    """Decides which daemon to try next and when, or that none is left to try."""

    def __init__(self, addresses: list[str]) -> None:
        self.address = addresses[0]
        self._addresses = addresses
        self._has_connected = False
        self._refusals: dict[str, ClientError] = {}  # since the last event or update
        self._pause_s = _FIRST_PAUSE_S
        self._failed_at = self._probed_at = 0.0
        self._tries = 0

    def on_message(self) -> None:
        if not self._has_connected:
            self._refusals.clear()
        self._has_connected = True

    def on_progress(self) -> None:
        self._refusals.clear()

    def may_probe(self) -> bool:
        is_due = len(self._addresses) > 1 and time.monotonic() - self._probed_at > _PROBE_INTERVAL_S
        self._probed_at = time.monotonic() if is_due else self._probed_at
        return is_due

    def move_to(self, address: str) -> float:
        self.address = address
        return 0

    def after(self, error: grpc.RpcError | ClientError | None) -> float:
        """Moves on, and gives the pause. Raises once no daemon is left that might serve."""
        is_passing = isinstance(error, grpc.RpcError) and error.code() in _PASSING
        refusal = failure(self.address, error) if isinstance(error, grpc.RpcError) else error
        # One that is down may come back, but not soon enough to keep quiet about a refusal.
        if refusal and (not (is_passing and self._has_connected) or self._refusals):
            self._refusals.setdefault(self.address, refusal)
            if len(self._refusals) == len(self._addresses):
                raise next(iter(self._refusals.values())) from None
        self._tries += 1
        if error:
            following = self._addresses.index(self.address) + 1
            self.address = self._addresses[following % len(self._addresses)]
        if self._tries % len(self._addresses):
            return 0
        recurs = time.monotonic() - self._failed_at < 3 * _LONGEST_PAUSE_S
        self._failed_at = time.monotonic()
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S) if recurs else _FIRST_PAUSE_S
        return self._pause_s
