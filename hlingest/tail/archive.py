"""Finished files: finds them, tells their stream and layout, and reads them in order."""

import os
import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import IO

from hlingest.errors import InputError, UsageError, printable
from hlingest.node.encoding import foreign_encoding
from hlingest.node.paths import (
    FOLDERS,
    Break,
    Chunk,
    HourFile,
    Layout,
    Stream,
    hour_of,
    one_per_hour,
)
from hlingest.tail.compression import CorruptFileError, read_chunks
from hlingest.tail.locate import Key, height_key, oid_key, time_key

Opener = Callable[[str], IO[bytes]]

_HEIGHT = re.compile(rb'"block_number":\s*([0-9]+)')
_NOT_ONE_EVENT = re.compile(rb'"events":\s*\[\s*\]|\}\s*,\s*\{\s*"(?:time|user)"|\}\s*\]\s*,\s*\[')
_SIGNS = {b'"raw_book_diff"': Stream.DIFFS, b'"status"': Stream.STATUSES, b'"tid"': Stream.FILLS}
_SNIFF_BYTES = 16 << 20


def open_local(path: str) -> IO[bytes]:
    return Path(path).open("rb")


@dataclass
class Archive:
    layout: Layout
    files: dict[Stream, list[HourFile]]
    passed_over: list[str] = field(default_factory=list)  # each with its reason


def list_local(paths: Iterable[Path]) -> list[HourFile]:
    """The given files, and the node's files below the given folders."""
    files: list[Path] = []
    for path in paths:
        if not path.exists():
            raise UsageError(f"{path}: no such file or folder")
        if not path.is_dir():
            if not path.is_file():
                raise UsageError(f"{path} is a pipe or a device; only files can be read")
            files.append(path)
            continue
        walk = os.walk(path.absolute(), followlinks=True)
        below = [Path(folder, name) for folder, _, names in walk for name in sorted(names)]
        if not (ours := node_files(map(str, below))):
            raise UsageError(f"{path} holds no node files (<stream>/hourly/<date>/<hour>)")
        files += [Path(each) for each in ours if Path(each).is_file()]
    return [HourFile(hour_of(str(f.absolute())), str(f), f.stat().st_size) for f in files]


def node_files(paths: Iterable[str]) -> list[str]:
    """Those in a stream's folder; failing that, all that are named like an hour."""
    hours = [path for path in paths if hour_of(path)]
    return [path for path in hours if _kind_by_name(path)] or hours


def sort_out(files: Iterable[HourFile], opener: Opener = open_local) -> Archive:
    """Groups files by stream. Of several layouts it takes the one that tells most."""
    kinds: dict[HourFile, tuple[Layout | None, Stream]] = {}
    passed_over = []
    for file in files:
        try:
            kinds[file] = _kind_by_name(file.path) or _kind_by_content(file, opener)
        except InputError as error:
            passed_over.append(f"{printable(file.path, 400)}: {error}")
    is_streaming = any(layout is Layout.STREAMING for layout, _ in kinds.values())
    likely = Layout.STREAMING if is_streaming else Layout.BY_BLOCK
    layouts: dict[Layout, dict[Stream, list[HourFile]]] = {}
    for file, (layout, stream) in kinds.items():
        if file.size:
            layouts.setdefault(layout or likely, {}).setdefault(stream, []).append(file)
    if not layouts:
        raise InputError(f"nothing is readable: {(passed_over or ['the files are empty'])[0]}")

    def worth(layout: Layout) -> tuple[bool, int, bool]:
        streams = layouts[layout]
        has_books = streams.keys() != {Stream.FILLS}
        return has_books, len(streams.keys() - {Stream.FILLS}), layout.promises.heights

    best = max((each for each in Layout if each in layouts), key=worth)
    passed_over += [f"the {each} files: {best} is read" for each in layouts if each is not best]
    streams = {stream: _in_order(found, opener) for stream, found in layouts[best].items()}
    return Archive(best, streams, passed_over)


def files_between(
    files: list[HourFile],
    key: Key,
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


def first_key(file: HourFile, key: Key, opener: Opener) -> int | None:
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


def _in_order(files: list[HourFile], opener: Opener) -> list[HourFile]:
    """By hour, and where names do not tell, by what each file begins with."""
    folders: dict[str, list[HourFile]] = {}
    for file in files:
        folders.setdefault(file.path.rpartition("/")[0], []).append(file)
    named = [file for each in folders.values() for file in one_per_hour(each)]
    files = named + [file for file in files if not file.hour]
    if len({file.hour for file in named}) == len(files):
        return sorted(files)
    return sorted(files, key=lambda file: first_key(file, _any_key, opener) or 0)


def _any_key(lines: bytes) -> int | None:
    return height_key(lines) or time_key(lines) or oid_key(lines)


def _kind_by_name(path: str) -> tuple[Layout, Stream] | None:
    return next((FOLDERS[part] for part in reversed(path.split("/")) if part in FOLDERS), None)


def _kind_by_content(file: HourFile, opener: Opener) -> tuple[Layout | None, Stream]:
    """No layout where every envelope has one event and a height of its own."""
    head = b""
    for chunk in read_files([file], opener):
        if isinstance(chunk, Break) and not head:
            raise InputError(chunk.cause)
        head += chunk.data if isinstance(chunk, Chunk) else b""
        if len(head) > _SNIFF_BYTES or any(sign in head for sign in _SIGNS):
            break
    if cause := foreign_encoding(head):
        raise InputError(cause)
    if b'"twap_id"' in head and b'"executedNtl"' in head:
        raise InputError("it holds TWAP statuses")
    found = [(head.find(sign), stream) for sign, stream in _SIGNS.items() if sign in head]
    if not found:
        begins = f"it begins: {printable(head, 60)}" if head else "it is empty"
        raise InputError(f"no statuses, diffs or fills in it ({begins})")
    stream = min(found)[1]
    if not (heights := _HEIGHT.findall(head)):
        return Layout.PLAIN, stream
    if _NOT_ONE_EVENT.search(head):
        return Layout.BY_BLOCK, stream
    repeats = any(first == second for first, second in pairwise(heights))
    return (Layout.STREAMING if repeats else None), stream


def _cause(error: Exception) -> str:
    return (
        f"cannot read it: {error.strerror or error}" if isinstance(error, OSError) else str(error)
    )
