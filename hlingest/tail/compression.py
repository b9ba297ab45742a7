"""Reads uncompressed, LZ4, Zstandard, gzip, xz and bzip2 files, told apart by their first bytes."""

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import lz4.frame

from hlingest.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd as zstd
else:
    from backports import zstd as zstd

CHUNK_BYTES = 1 << 20
# A read that runs into damage returns nothing, so a small one loses little of what precedes it.
_INFLATE_BYTES = 32 << 10

_OPENERS: dict[bytes, Any] = {
    b"\x04\x22\x4d\x18": lz4.frame.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # a skippable frame, as pzstd writes first
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh": bz2.open,
}
_DAMAGE = (EOFError, RuntimeError, OSError, zlib.error, zstd.ZstdError, lzma.LZMAError)


class CorruptFileError(InputError):
    """Raised when a compressed file is cut short or damaged."""


def inflater_of(head: bytes) -> Callable[[IO[bytes]], io.BufferedIOBase] | None:
    """Returns the decompressor for a file with these first bytes, or None if it is uncompressed."""
    return next((each for magic, each in _OPENERS.items() if head.startswith(magic)), None)


def read_chunks(raw: IO[bytes], chunk_bytes: int = CHUNK_BYTES) -> Iterator[bytes]:
    """Yields a file's contents in chunks, decompressed if need be.

    If the data is damaged, it yields all that precedes the damage and raises a `CorruptFileError`.
    """
    buffered = raw if isinstance(raw, io.BufferedReader) else io.BufferedReader(raw)  # type: ignore[type-var]
    if (opener := inflater_of(buffered.peek(8))) is None:
        while chunk := buffered.read(chunk_bytes):
            yield chunk
        return
    parts: list[bytes] = []
    size = 0
    try:
        with opener(buffered) as inflated:
            while part := inflated.read1(_INFLATE_BYTES):
                parts.append(part)
                size += len(part)
                if size >= chunk_bytes:
                    yield b"".join(parts)
                    parts, size = [], 0
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:  # the disk's failure, not the data's
            raise
        if parts:
            yield b"".join(parts)
        cause = "is cut short" if isinstance(error, EOFError) else f"is corrupt ({error})"
        raise CorruptFileError(f"the compressed file {cause}") from error
    if parts:
        yield b"".join(parts)
