"""Opens input files, local or remote, and unpacks tarballs and zip files."""

import hashlib
import io
import lzma
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, cast

from hlingest.errors import HlingestError, InputError, cause_of, printable
from hlingest.files import write_atomically
from hlingest.inputs.listing import Listing
from hlingest.inputs.remote import CachedRemoteFile, Remote
from hlingest.node.paths import HourFile
from hlingest.tail.compression import inflater_of, zstd

_BUNDLE = re.compile(r"\.(zip|tgz|tbz2?|txz|tzst|tar(\.(gz|bz2|xz|zstd?|lz4))?)$", re.I)
_DAMAGE = (
    *(tarfile.TarError, zipfile.BadZipFile, EOFError, RuntimeError),
    *(zlib.error, lzma.LZMAError, zstd.ZstdError, OSError),
)


@dataclass
class InputOpener:
    """An opener of input files, which keeps what it downloads or unpacks in the folder `spool`."""

    spool: Path  # for what is fetched or unpacked
    remote: Remote = field(default_factory=Remote)
    sizes: dict[str, int] = field(default_factory=dict)  # of the remote files
    copies: dict[str, Path] = field(default_factory=dict)
    members: dict[str, list[str]] = field(default_factory=dict)  # by tarball or zip file

    def open(self, path: str) -> IO[bytes]:
        """Opens a listed file for reading, be it local, remote, or from a tarball or zip file."""
        if path in self.sizes:
            copy = self._place("fetched", path, self.sizes[path])
            return io.BufferedReader(CachedRemoteFile(self.remote, path, self.sizes[path], copy))
        try:
            return self.copies.get(path, Path(path)).open("rb")
        except FileNotFoundError:  # compressed or pruned just now, which is no gap
            raise HlingestError(f"{printable(path, 400)} has gone; run the command again") from None

    def stock(self, listing: Listing) -> Listing:
        """Unpacks the listed tarballs and zip files, and records remote files' sizes, for `open`.

        Returns a listing in which each tarball or zip file is replaced by the files inside it.
        """
        self.sizes |= {file.path: file.size for file in listing.files if "://" in file.path}
        stocked = Listing(skipped=list(listing.skipped), named=listing.named)
        for file in listing.files:
            if _BUNDLE.search(file.path.partition("::")[0]):
                self._unpack(file, stocked)
            else:
                stocked.files.append(file)
        return stocked

    def keep_piped(self, path: Path) -> int:
        """Saves a pipe's content to a file for `open`, since a pipe can be read only once.

        Returns the size in bytes.
        """
        copy = self.copies[str(path)] = self._place("unpacked", str(path), 0)
        copy.parent.mkdir(parents=True, exist_ok=True)
        with path.open("rb") as pipe, write_atomically(copy) as file:
            shutil.copyfileobj(pipe, file)
        return copy.stat().st_size

    def _unpack(self, bundle: HourFile, into: Listing) -> None:
        members = self.members[bundle.path] = []
        try:
            with self.open(bundle.path) as raw:
                for name, member in _members(raw):
                    path = f"{bundle.path}/{name.removeprefix('./')}"
                    if member is None or path in self.copies:
                        into.skip(path, "a link, or a second file of that name")
                        continue
                    copy = self._place("unpacked", path, bundle.size)
                    into.add(path, _store(member, copy))
                    self.copies[path] = copy
                    members.append(path)
        except _DAMAGE as error:
            after = f" after {printable(members[-1], 400)}" if members else ""
            cause = f"cannot unpack {printable(bundle.path, 400)}{after}: {cause_of(error)}"
            raise InputError(cause) from error

    def _place(self, kind: str, path: str, size: int) -> Path:
        """Returns the local path at which a downloaded or unpacked file is kept.

        The name is a hash, so that a name from the input cannot lead outside the folder `spool`.
        """
        digest = hashlib.sha256(ascii((path, size)).encode()).hexdigest()
        return self.spool / kind / digest[:24]


def _members(raw: IO[bytes]) -> Iterator[tuple[str, IO[bytes] | None]]:
    """Yields the name and content of each file in a tarball or zip file, with None for a link."""
    head = cast(io.BufferedReader, raw).peek(8)
    if head.startswith(b"PK"):
        with zipfile.ZipFile(raw) as archive:
            for entry in archive.infolist():
                if not entry.is_dir():
                    with archive.open(entry) as member:
                        yield entry.filename, member
        return
    inflater = inflater_of(head)
    with tarfile.open(fileobj=inflater(raw) if inflater else raw, mode="r|") as tarball:
        for each in tarball:
            if not each.isdir():
                yield each.name, tarball.extractfile(each) if each.isfile() else None


def _store(member: IO[bytes], copy: Path) -> int:
    """Writes a file from a tarball or zip file to `copy`, compressing it unless it is compressed.

    Uncompressed hourly files would be huge. Returns the stored size, or 0 if the file is empty.
    """
    copy.parent.mkdir(parents=True, exist_ok=True)
    head = member.read(8)
    with write_atomically(copy) as file:
        if inflater_of(head):
            file.write(head)
            shutil.copyfileobj(member, file)
        else:
            with zstd.open(file, "wb", level=1) as packed:
                packed.write(head)
                shutil.copyfileobj(member, packed)
    return copy.stat().st_size if head else 0
