"""Expands the paths, globs and URLs that a user gives into a list of files, opening none."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from hlingest.errors import UsageError, cause_of, printable
from hlingest.files import expand_home
from hlingest.inputs.remote import Remote
from hlingest.node.paths import ARCHIVE_ID_FILE, HourFile, hour_of

_KNOWN_SUFFIXES = re.compile(r"(\.(jsonl?|ndjson|log|txt|lz4|zstd?|gz|xz|bz2))+$")


class Skipped(NamedTuple):
    """An input file that is left out, with the reason to show to the user."""

    path: str
    reason: str


@dataclass
class Listing:
    """The files found under the user's paths, and those that were skipped."""

    files: list[HourFile] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    named: set[str] = field(default_factory=set)  # given by themselves, not found in a folder

    def add(self, path: str, size: int) -> None:
        self.files.append(HourFile(hour_of(without_suffixes(path)), path, size))

    def skip(self, path: str, reason: str) -> None:
        self.skipped.append(Skipped(path, reason))


def without_suffixes(path: str) -> str:
    """Returns a path without endings such as .jsonl or .zst.

    Of a chained fsspec URL, such as `zip://a::s3://b`, only the text before `::` is kept.
    """
    return _KNOWN_SUFFIXES.sub("", path.partition("::")[0])


def local_path(text: str) -> Path | None:
    """Returns the absolute path for a path or a file:// URL, or None for a remote URL."""
    if match := re.match(r"(?:file|local)://(?:localhost(?=/))?(.*)", text, re.S):
        text = match[1] if os.path.lexists(match[1]) else unquote(match[1])
    elif "://" in text:
        return None
    return expand_home(Path(text)).absolute()


def list_paths(texts: Iterable[str], remote: Remote) -> Listing:
    """Lists the files that the given paths, folders, globs and URLs stand for, without repeats."""
    listing = Listing()
    for text in texts:
        if (path := local_path(text)) is None:
            sizes, is_file = remote.find(text)
            for url, size in sizes.items():
                listing.add(url, size)
            listing.named.update(sizes if is_file else ())
            continue
        for each in _matches(path):
            if each.is_dir():
                _walk(each, listing, ())
            elif each.exists() and not each.is_file():
                raise UsageError(f"{each} is a pipe or a device; only files can be read")
            else:
                _add_file(each, listing)
                listing.named.add(str(each))
    files = (file for file in listing.files if not file.path.endswith(f"/{ARCHIVE_ID_FILE}"))
    listing.files = list({file.path: file for file in files}.values())
    return listing


def _matches(path: Path) -> Iterator[Path]:
    """Yields the path itself if it exists, and otherwise what it matches as a glob."""
    try:
        path.stat()
        yield path
    except (FileNotFoundError, NotADirectoryError):
        found = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        if not found or path.is_symlink():
            raise UsageError(f"{printable(str(path), 400)}: no such file or folder") from None
        yield from map(Path, found)
    except OSError as error:
        raise UsageError(f"cannot read {printable(str(path), 400)}: {cause_of(error)}") from error


def _walk(folder: Path, listing: Listing, above: tuple[Path, ...]) -> None:
    """Adds all files under a folder to a listing, following symbolic links.

    `above` has the folders that lead to this one, so that a link back to any of them is skipped.
    """
    if (real := folder.resolve()) in above:
        listing.skip(str(folder), "a link to a folder above it")
        return
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        listing.skip(str(folder), f"cannot be listed: {cause_of(error)}")
        return
    for path in entries:
        if os.path.isdir(path):  # noqa: PTH112  (it never raises)
            _walk(path, listing, (*above, real))
        else:
            _add_file(path, listing)


def _add_file(path: Path, listing: Listing) -> None:
    try:
        size = path.stat().st_size
        if path.is_file():
            listing.add(str(path), size)
        else:
            listing.skip(str(path), "not a regular file")
    except OSError as error:
        is_link = os.path.islink(path)  # noqa: PTH114
        listing.skip(str(path), "a link that leads nowhere" if is_link else cause_of(error))
