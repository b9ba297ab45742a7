"""Reads finished files in order, and picks those of a range."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

from hlingest.node.paths import Break, Chunk, HourFile
from hlingest.tail.compression import CorruptFileError, read_chunks
from hlingest.tail.locate import KeyReader

Opener = Callable[[str], IO[bytes]]


def open_local(path: str) -> IO[bytes]:
    return Path(path).open("rb")


def files_between(
    files: list[HourFile],
    key: KeyReader,
    after: int | None,
    last: int | None,
    opener: Opener = open_local,
) -> list[HourFile]:
    """Leaves out the files that hold no key after one value and up to another."""

    def first_beyond(value: int, unknown: bool) -> int:
        def is_beyond(file: HourFile) -> bool:
            first = first_key(file, key, opener)
            return unknown if first is None else first > value

        return bisect_left(files, True, key=is_beyond)

    start = 0 if after is None else max(0, first_beyond(after, True) - 1)
    # One more at the end: a streaming block is whole only once a later one shows.
    return files[start : len(files) if last is None else max(start, first_beyond(last, False)) + 1]


def first_key(file: HourFile, key: KeyReader, opener: Opener) -> int | None:
    chunk = next(read_files([file], opener), None)
    return key(chunk.data) if isinstance(chunk, Chunk) else None


def read_files(
    files: Iterable[HourFile],
    opener: Opener = open_local,
    on_progress: Callable[[int], object] = lambda stored_bytes: None,
) -> Iterator[Chunk | Break]:
    for file in files:
        offset = reported = 0
        try:
            with opener(file.path) as raw:
                for data in read_chunks(raw):
                    yield Chunk(file, offset, data)
                    offset += len(data)
                    if not raw.closed:
                        on_progress(raw.tell() - reported)
                        reported = raw.tell()
        except (OSError, CorruptFileError) as error:
            yield Break(file, offset, _cause(error))


def _cause(error: Exception) -> str:
    return (
        f"cannot read it: {error.strerror or error}" if isinstance(error, OSError) else str(error)
    )
