"""Accepts HTTP connections, and closes the longest idle one when there are too many."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Callable

from aiohttp import web
from aiohttp.typedefs import Handler

from hlingest.backoff import Backoff
from hlingest.serve.descriptors import SPARE_CONNECTIONS

_HANDSHAKE_S = 10
_RETRY_S = 0.1


class Connections:
    """The HTTP server's open connections, kept within `max_connections` and a few to spare."""

    def __init__(self, max_connections: int, tls: ssl.SSLContext | None) -> None:
        self._max_connections = max_connections
        self._tls = tls
        self._by_last_request: dict[int, socket.socket] = {}  # by descriptor, without WebSockets
        self._websockets = 0
        self._handshakes: set[asyncio.Task[None]] = set()

    async def accept(
        self, listener: socket.socket, protocol: Callable[[], asyncio.Protocol]
    ) -> None:
        """Accepts connections on a listening socket for `protocol` to serve, until cancelled."""
        loop, backoff = asyncio.get_running_loop(), Backoff.steady(_RETRY_S)
        while True:
            try:
                connection, _ = await loop.sock_accept(listener)
            except OSError:
                await backoff.pause()
                continue
            self._make_room()
            self._by_last_request.pop(connection.fileno(), None)
            self._by_last_request[connection.fileno()] = connection
            self._handshakes.add(task := asyncio.create_task(self._open(connection, protocol)))
            task.add_done_callback(self._handshakes.discard)
            await asyncio.sleep(0)

    @web.middleware
    async def note_request(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Records a request's connection as the most recently used, then runs the handler."""
        if connection := self._by_last_request.pop(descriptor := _descriptor(request), None):
            self._by_last_request[descriptor] = connection
        return await handler(request)

    def lasting(self, handler: Handler) -> Handler:
        """Wraps a WebSocket handler so that its connection is never closed to make room.

        The wrapper answers 503 if `max_connections` WebSockets are already open.
        """

        async def handle(request: web.Request) -> web.StreamResponse:
            if self._websockets >= self._max_connections:
                raise web.HTTPServiceUnavailable(text="max_connections are open\n")
            connection = self._by_last_request.pop(descriptor := _descriptor(request), None)
            self._websockets += 1
            try:
                return await handler(request)
            finally:
                self._websockets -= 1
                if connection and connection.fileno() == descriptor:
                    self._by_last_request[descriptor] = connection

        return handle

    async def _open(
        self, connection: socket.socket, protocol: Callable[[], asyncio.Protocol]
    ) -> None:
        timeout_s = _HANDSHAKE_S if self._tls else None
        with contextlib.suppress(OSError):
            await asyncio.get_running_loop().connect_accepted_socket(
                protocol, connection, ssl=self._tls, ssl_handshake_timeout=timeout_s
            )

    def _make_room(self) -> None:
        """At the limit, shuts down the HTTP connection that has gone longest without a request.

        WebSockets are never shut down.
        """
        room = self._max_connections + SPARE_CONNECTIONS - self._websockets
        if len(self._by_last_request) >= room:
            still_open = (each for each in self._by_last_request.items() if each[1].fileno() >= 0)
            self._by_last_request = dict(still_open)
        if len(self._by_last_request) >= room:
            with contextlib.suppress(OSError):  # its transport then sees the end, and closes it
                longest_idle = next(iter(self._by_last_request))
                self._by_last_request.pop(longest_idle).shutdown(socket.SHUT_RDWR)


def _descriptor(request: web.Request) -> int:
    connection = request.get_extra_info("socket")
    return int(connection.fileno()) if connection else -1
