"""Writes WebSocket messages. aiohttp takes a system call for each, and cannot send one in parts."""

import asyncio
import struct
from collections.abc import Awaitable, Callable, Iterable

import orjson
from aiohttp import web

_TEXT, _CONTINUATION, _FINAL = 0x1, 0x0, 0x80


class LongMessage(bytes):
    """The beginning of a message whose rest is encoded as it is sent."""

    rest: Iterable[bytes]


def frame(channel: str, data: object) -> bytes:
    # A copy, since orjson's own keeps kilobytes to spare.
    return bytes(memoryview(orjson.dumps({"channel": channel, "data": data})))


class FrameWriter:
    def __init__(
        self,
        request: web.Request,
        socket: web.WebSocketResponse,
        give_way: Callable[[], Awaitable[None]],
    ) -> None:
        self._request = request
        self._socket = socket
        self._give_way = give_way
        self._writing = asyncio.Lock()  # no message may come between another's parts

    async def send(self, *messages: bytes) -> None:
        async with self._writing:
            waiting: list[bytes] = []
            for message in messages:
                is_long = isinstance(message, LongMessage)
                waiting += (_header(_TEXT if is_long else _TEXT | _FINAL, message), message)
                if isinstance(message, LongMessage):
                    for part in message.rest:
                        await self._write([*waiting, _header(_CONTINUATION, part), part])
                        await self._give_way()
                        waiting = []
                    waiting.append(_header(_CONTINUATION | _FINAL, b""))
            await self._write(waiting)

    async def _write(self, pieces: list[bytes]) -> None:
        transport = self._request.transport
        if transport is None or transport.is_closing() or self._socket.closed:
            raise ConnectionResetError
        transport.write(b"".join(pieces))
        await self._request.writer.drain()


def _header(first_byte: int, payload: bytes) -> bytes:
    if (size := len(payload)) < 126:
        return bytes((first_byte, size))
    if size < 1 << 16:
        return struct.pack("!BBH", first_byte, 126, size)
    return struct.pack("!BBQ", first_byte, 127, size)
