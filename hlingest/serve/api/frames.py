"""Encodes WebSocket messages, and writes their frames directly to the connection.

aiohttp's own writer makes a system call for each message, and cannot send a message in parts.
"""

import asyncio
import struct
import zlib
from collections.abc import Awaitable, Callable, Iterable
from functools import lru_cache
from itertools import chain

import orjson
from aiohttp import web

_TEXT, _CONTINUATION, _FINAL, _DEFLATED = 0x1, 0x0, 0x80, 0x40
_FLUSH_TRAILER = b"\0\0\xff\xff"


class LongMessage(bytes):
    """The first bytes of a large message, whose `rest` is encoded only as it is sent."""

    rest: Iterable[bytes]


def frame(channel: str, data: object, *, is_partial: bool = False) -> bytes:
    """Encodes a message of the public API, with its `channel` and `data`, as JSON.

    `is_partial` adds `"partial": true`, which tells a client that the data may be incomplete.
    """
    message = {"channel": channel, "data": data}
    if is_partial:
        message["partial"] = True
    # Copied, because the bytes that orjson returns keep kilobytes of spare memory.
    return bytes(memoryview(orjson.dumps(message)))


class FrameWriter:
    """Writes messages to one WebSocket as frames, compressed if the connection agreed on that."""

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
        bits = int(socket.compress)
        self._deflater = zlib.compressobj(1, wbits=-bits) if bits else None

    async def send(self, *messages: bytes) -> None:
        """Sends messages in order, in a single write unless a `LongMessage` is among them."""
        async with self._writing:
            if not (self._deflater or LongMessage in map(type, messages)):
                heads = map(_whole_message_head, map(len, messages))
                await self._write(chain.from_iterable(zip(heads, messages, strict=True)))
                return
            waiting: list[bytes] = []
            first = _TEXT | _DEFLATED if self._deflater else _TEXT
            for message in messages:
                if not isinstance(message, LongMessage):
                    waiting += _frame(first | _FINAL, self._packed(message, is_last=True))
                    continue
                waiting += _frame(first, self._packed(message))
                for part in message.rest:
                    await self._write([*waiting, *_frame(_CONTINUATION, self._packed(part))])
                    await self._give_way()
                    waiting = []
                waiting += _frame(_CONTINUATION | _FINAL, self._packed(b"", is_last=True))
            await self._write(waiting)

    def _packed(self, data: bytes, *, is_last: bool = False) -> bytes:
        """Returns some bytes of a message compressed, or unchanged if compression is off.

        No compressed message refers to an earlier one, so any client can read it.
        """
        if self._deflater is None:
            return data
        packed = self._deflater.compress(data)
        if is_last:
            packed += self._deflater.flush(zlib.Z_FULL_FLUSH).removesuffix(_FLUSH_TRAILER)
        return packed

    async def _write(self, payloads: Iterable[bytes]) -> None:
        transport = self._request.transport
        if transport is None or transport.is_closing() or self._socket.closed:
            raise ConnectionResetError
        transport.write(b"".join(payloads))
        await self._request.writer.drain()


def _frame(first_byte: int, payload: bytes) -> tuple[bytes, bytes]:
    return _head(first_byte, len(payload)), payload


@lru_cache(maxsize=1 << 13)  # so that a block's hundreds of messages run no Python
def _whole_message_head(size: int) -> bytes:
    return _head(_TEXT | _FINAL, size)


def _head(first_byte: int, size: int) -> bytes:
    """Encodes the header of a WebSocket frame with a payload of `size` bytes."""
    if size < 126:
        return bytes((first_byte, size))
    if size < 1 << 16:
        return struct.pack("!BBH", first_byte, 126, size)
    return struct.pack("!BBQ", first_byte, 127, size)
