"""Reads hourly files as they are now, in pieces of whole lines, for a search."""

import contextlib
from collections.abc import AsyncGenerator

from hlingest.node.paths import Chunk, FilePosition, HourFile
from hlingest.tail.disk import Disk, read_whole
from hlingest.tail.locate import HEAD_BYTES, line_heads

_PIECE_BYTES = 1 << 20
_USUAL_COMPRESSION = 10


def bare_size(file: HourFile) -> int:
    return file.size * (_USUAL_COMPRESSION if file.compressed else 1)


async def forwards(
    disk: Disk, files: list[HourFile], start: FilePosition, max_line_bytes: int
) -> AsyncGenerator[Chunk, None]:
    for file in (each for each in files if each.hour >= start.hour):
        offset, held = start.offset if file.hour == start.hour else 0, b""
        async with contextlib.aclosing(raw_pieces(disk, file, offset)) as pieces:
            async for piece in pieces:
                held += piece
                if end := held.rfind(b"\n") + 1 or (len(held) > max_line_bytes) * len(held):
                    yield Chunk(file, offset, held[:end])
                    offset, held = offset + end, held[end:]


async def backwards(disk: Disk, file: HourFile, max_line_bytes: int) -> AsyncGenerator[bytes, None]:
    """Of a bare file."""
    held = b""
    for end in range(file.size, 0, -_PIECE_BYTES):
        start = max(end - _PIECE_BYTES, 0)
        held = await disk.probe(file.path, start, end - start) + held
        cut = held.find(b"\n") + 1 if start and len(held) < max_line_bytes else 0
        if not start or len(held) >= max_line_bytes or 0 < cut < len(held):
            yield held[cut:]
            held = held[:cut]


async def last_line_heads(
    disk: Disk, file: HourFile, count: int, max_line_bytes: int
) -> list[bytes]:
    """Returns the beginnings of up to that many lines at a bare file's end, last first.

    However long the last line is, only a megabyte of it is held at a time.
    """
    for end in range(file.size, max(file.size - max_line_bytes, 0), -_PIECE_BYTES):
        start = max(end - _PIECE_BYTES, 0)
        data = await disk.probe(file.path, start, end - start)
        is_last = end == file.size
        first_line = data.find(b"\n", 0, len(data) - is_last) + 1
        if is_last and (first_line or not start):
            return line_heads(data[first_line if start else 0 :], count)
        if first_line or not start:
            return [await disk.probe(file.path, start + data.rfind(b"\n") + 1, HEAD_BYTES)]
    return []


async def raw_pieces(disk: Disk, file: HourFile, offset: int) -> AsyncGenerator[bytes, None]:
    if not file.compressed:
        for at in range(offset, file.size, _PIECE_BYTES):
            yield await disk.probe(file.path, at, _PIECE_BYTES)
        return
    async with contextlib.aclosing(read_whole(disk, file.path)) as pieces:
        async for piece in pieces:
            piece, offset = piece[offset:], max(offset - len(piece), 0)
            if piece:
                yield piece
