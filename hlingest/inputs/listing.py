"""From the paths that a user gives to the files that they stand for. No file is opened."""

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
    path: str
    reason: str


@dataclass
class Listing:
    files: list[HourFile] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    named: set[str] = field(default_factory=set)  # given by themselves, not found in a folder

    def add(self, path: str, size: int) -> None:
        self.files.append(HourFile(hour_of(without_suffixes(path)), path, size))

    def skip(self, path: str, reason: str) -> None:
        self.skipped.append(Skipped(path, reason))


def without_suffixes(path: str) -> str:
    return _KNOWN_SUFFIXES.sub("", path.partition("::")[0])


def local_path(text: str) -> Path | None:
    """None for a URL of something that is not on this machine."""
    if match := re.match(r"(?:file|local)://(?:localhost(?=/))?(.*)", text, re.S):
        text = match[1] if os.path.lexists(match[1]) else unquote(match[1])
    elif "://" in text:
        return None
    return expand_home(Path(text)).absolute()


def list_paths(texts: Iterable[str], remote: Remote) -> Listing:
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
