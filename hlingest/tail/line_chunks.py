"""Reads hourly files forwards or backwards in chunks of whole lines, without following them."""

import contextlib
from collections.abc import AsyncGenerator

from hlingest.node.paths import Chunk, FilePosition, HourFile
from hlingest.tail.disk import Disk, read_whole
from hlingest.tail.locate import HEAD_BYTES, line_heads

_READ_BYTES = 1 << 20
_USUAL_COMPRESSION = 10


def bare_size(file: HourFile) -> int:
    """Returns a file's uncompressed size, which for a compressed file is an estimate."""
    return file.size * (_USUAL_COMPRESSION if file.compressed else 1)


async def forwards(
    disk: Disk, files: list[HourFile], start: FilePosition, max_line_bytes: int
) -> AsyncGenerator[Chunk, None]:
    """Yields the files' contents from a position on, in chunks of whole lines.

    A line longer than `max_line_bytes` is yielded in parts.
    """
    for file in (each for each in files if each.hour >= start.hour):
        offset = start.offset if file.hour == start.hour else 0
        held = b""
        async with contextlib.aclosing(_raw_chunks(disk, file, offset)) as chunks:
            async for chunk in chunks:
                held += chunk
                end = held.rfind(b"\n") + 1
                if not end and len(held) > max_line_bytes:
                    end = len(held)
                if end:
                    yield Chunk(file, offset, held[:end])
                    offset, held = offset + end, held[end:]


async def backwards(disk: Disk, file: HourFile, max_line_bytes: int) -> AsyncGenerator[bytes, None]:
    """Yields an uncompressed file's contents in chunks of whole lines, last chunk first."""
    held = b""
    for end in range(file.size, 0, -_READ_BYTES):
        start = max(end - _READ_BYTES, 0)
        held = await disk.probe(file.path, start, end - start) + held
        cut = held.find(b"\n") + 1 if start and len(held) < max_line_bytes else 0
        if not start or len(held) >= max_line_bytes or 0 < cut < len(held):
            yield held[cut:]
            held = held[:cut]


async def last_line_heads(
    disk: Disk, file: HourFile, count: int, max_line_bytes: int
) -> list[bytes]:
    """Returns the first bytes of up to `count` lines at an uncompressed file's end, last first.

    However long the last line is, only a megabyte of it is held at a time. If it is longer than
    that, only its own first bytes are returned, and beyond `max_line_bytes` nothing is.
    """
    for end in range(file.size, max(file.size - max_line_bytes, 0), -_READ_BYTES):
        start = max(end - _READ_BYTES, 0)
        data = await disk.probe(file.path, start, end - start)
        is_last = end == file.size
        first_line = data.find(b"\n", 0, len(data) - is_last) + 1
        if is_last and (first_line or not start):
            return line_heads(data[first_line if start else 0 :], count)
        if first_line or not start:
            return [await disk.probe(file.path, start + data.rfind(b"\n") + 1, HEAD_BYTES)]
    return []


async def _raw_chunks(disk: Disk, file: HourFile, offset: int) -> AsyncGenerator[bytes, None]:
    """Yields a file's decompressed bytes from an offset on, in chunks that may split a line."""
    if not file.compressed:
        for at in range(offset, file.size, _READ_BYTES):
            yield await disk.probe(file.path, at, _READ_BYTES)
        return
    async with contextlib.aclosing(read_whole(disk, file.path)) as chunks:
        async for chunk in chunks:
            chunk, offset = chunk[offset:], max(offset - len(chunk), 0)
            if chunk:
                yield chunk
