"""Reads finished hourly files in order, and picks the files that a range of blocks needs."""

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
    """Returns the files that may hold keys (heights or times) above `after` and up to `last`.

    `key` reads that number from a file's lines. An `after` or `last` of None leaves that end open.
    """

    def first_beyond(value: int, unknown: bool) -> int:
        def is_beyond(file: HourFile) -> bool:
            first = first_key(file, key, opener)
            return unknown if first is None else first > value

        return bisect_left(files, True, key=is_beyond)

    start = 0 if after is None else max(0, first_beyond(after, True) - 1)
    if last is None:
        return files[start:]
    # One more file at the end: a streaming block is whole only once a later one shows.
    stop = max(start, first_beyond(last, False)) + 1
    return files[start:stop]


def first_key(file: HourFile, key: KeyReader, opener: Opener) -> int | None:
    """Returns the search key (such as the height) at a file's start, or None if it has none."""
    chunk = next(read_files([file], opener), None)
    return key(chunk.data) if isinstance(chunk, Chunk) else None


def read_files(
    files: Iterable[HourFile],
    opener: Opener = open_local,
    on_progress: Callable[[int], object] = lambda stored_bytes: None,
) -> Iterator[Chunk | Break]:
    """Yields the files' decompressed bytes in chunks, and a `Break` (notice of loss) on an error.

    After an error it continues with the next file. `on_progress` is called with the number of
    stored bytes that each chunk took.
    """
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
    if isinstance(error, OSError):
        return f"cannot read it: {error.strerror or error}"
    return str(error)
