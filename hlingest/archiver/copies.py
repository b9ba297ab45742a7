"""Makes compressed copies, and compares them with their originals."""

import contextlib
from collections.abc import Generator, Iterator
from enum import Enum, auto
from pathlib import Path

from hlingest.archiver.destination import Destination, Writable
from hlingest.archiver.originals import Original
from hlingest.errors import HlingestError
from hlingest.tail.compression import CHUNK_BYTES, CorruptFileError, read_chunks, zstd

_ZSTD: dict[int, int] = {
    zstd.CompressionParameter.compression_level: 3,
    zstd.CompressionParameter.checksum_flag: 1,
}
_FRAME_HEADER_BYTES = 18


class Match(Enum):
    EQUAL = auto()
    BEGINNING = auto()  # the copy holds nothing that the original lacks
    OTHER = auto()


def seems_copied(original: Original, to: Destination) -> bool:
    """By the size in its header. A compressed original's own is not known without reading it."""
    with to.read(original.name) as copy, contextlib.suppress(zstd.ZstdError):
        size = zstd.get_frame_info(copy.read(_FRAME_HEADER_BYTES)).decompressed_size
        return original.file.compressed or size == original.file.size
    return False


def make_copy(original: Original, to: Destination) -> int:
    """Stores a verified copy, and returns its size."""

    def verify(name: str) -> None:
        if compare(original, to, name) is not Match.EQUAL:
            raise HlingestError("the copy differs from the file, which may still be growing")

    with to.write(original.name, verify) as copy:
        return _compress(original, copy)


def compare(original: Original, to: Destination, name: str) -> Match:
    ours, waiting = _content(original), b""
    with to.read(name) as copy, contextlib.closing(ours):
        for piece in _until_damage(read_chunks(copy)):
            if piece is None:
                return Match.BEGINNING
            while len(waiting) < len(piece) and (more := next(ours, b"")):
                waiting += more
            if not waiting.startswith(piece):
                return Match.OTHER
            waiting = waiting[len(piece) :]
        return Match.BEGINNING if waiting or next(ours, b"") else Match.EQUAL


def _compress(original: Original, copy: Writable) -> int:
    compressor, file, written = zstd.ZstdCompressor(options=_ZSTD), original.file, 0
    if not file.compressed:
        compressor.set_pledged_input_size(file.size)
    try:
        for piece in _content(original):
            written += copy.write(compressor.compress(piece))
        return written + copy.write(compressor.flush())
    except zstd.ZstdError:
        raise HlingestError("its size changed while it was read") from None


def _content(original: Original) -> Generator[bytes, None, None]:
    with Path(original.file.path).open("rb") as file:
        if original.file.compressed:
            yield from read_chunks(file)
        else:
            yield from iter(lambda: file.read(CHUNK_BYTES), b"")


def _until_damage(pieces: Iterator[bytes]) -> Iterator[bytes | None]:
    try:
        yield from pieces
    except CorruptFileError:
        yield None
