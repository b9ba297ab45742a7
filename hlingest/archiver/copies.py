"""Makes compressed copies of the node's files, and compares them with their originals."""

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
    """The result of comparing an archived copy with its original."""

    EQUAL = auto()
    BEGINNING = auto()  # the copy is cut short, but holds nothing that the original lacks
    OTHER = auto()


def seems_copied(original: Original, to: Destination) -> bool:
    """Returns whether a file's copy in the archive `to` looks complete, without reading it all.

    The unpacked size in the copy's zstd header must equal the original's size. If the original is
    compressed too, its unpacked size is unknown without reading it, so any valid header passes.
    """
    with to.read(original.name) as copy, contextlib.suppress(zstd.ZstdError):
        size = zstd.get_frame_info(copy.read(_FRAME_HEADER_BYTES)).decompressed_size
        return original.file.compressed or size == original.file.size
    return False


def make_copy(original: Original, to: Destination) -> int:
    """Stores a compressed, verified copy of a file in the archive, and returns the copy's size.

    Raises `HlingestError` if the copy, read back, differs from the file.
    """

    def verify(name: str) -> None:
        if compare(original, to, name) is not Match.EQUAL:
            raise HlingestError("the copy differs from the file, which may still be growing")

    with to.write(original.name, verify) as copy:
        return _compress(original, copy)


def compare(original: Original, to: Destination, name: str) -> Match:
    """Returns whether the archive's file `name` equals the original, is cut short, or differs.

    The unpacked contents are compared byte by byte. A corrupt copy counts as cut short
    (`BEGINNING`) if it matches up to the damage.
    """
    ours, waiting = _content(original), b""
    with to.read(name) as copy, contextlib.closing(ours):
        for chunk in _until_damage(read_chunks(copy)):
            if chunk is None:
                return Match.BEGINNING
            while len(waiting) < len(chunk) and (more := next(ours, b"")):
                waiting += more
            if not waiting.startswith(chunk):
                return Match.OTHER
            waiting = waiting[len(chunk) :]
        return Match.BEGINNING if waiting or next(ours, b"") else Match.EQUAL


def _compress(original: Original, copy: Writable) -> int:
    compressor, file, written = zstd.ZstdCompressor(options=_ZSTD), original.file, 0
    if not file.compressed:
        compressor.set_pledged_input_size(file.size)
    try:
        for chunk in _content(original):
            written += copy.write(compressor.compress(chunk))
        return written + copy.write(compressor.flush())
    except zstd.ZstdError:
        raise HlingestError("its size changed while it was read") from None


def _content(original: Original) -> Generator[bytes, None, None]:
    """Yields an original's bytes in chunks, decompressed if need be."""
    with Path(original.file.path).open("rb") as file:
        if original.file.compressed:
            yield from read_chunks(file)
        else:
            yield from iter(lambda: file.read(CHUNK_BYTES), b"")


def _until_damage(chunks: Iterator[bytes]) -> Iterator[bytes | None]:
    """Yields a file's chunks, and then None if the file turns out to be corrupt."""
    try:
        yield from chunks
    except CorruptFileError:
        yield None
