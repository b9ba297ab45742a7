"""Lists and reads files at any URL that fsspec knows, and caches the fetched bytes on disk."""

import contextlib
import fcntl
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from typing_extensions import Buffer

from hlingest.errors import HlingestError, UsageError, printable
from hlingest.extras import require_extra

_SMALL_BYTES = 8 << 20  # such a file is fetched in one request, and never dropped
_FIRST_RANGE_BYTES = 512 << 10  # planning looks only at the first lines
_LARGEST_RANGE_BYTES = 64 << 20
_KEPT_BYTES = 32 << 30


@dataclass(frozen=True)
class Remote:
    """Access to remote file systems such as S3, through fsspec."""

    requester_pays: bool = False

    def system(self, url: str) -> tuple[Any, str]:
        """Returns fsspec's file system for a URL, and the URL's path in that file system."""
        require_extra("remote", "a URL", None if "s3://" in url else 1)
        import fsspec

        options: dict[str, object] = {}
        if "s3://" in url and self.requester_pays:
            options = {"s3": {"requester_pays": True}} if "::" in url else {"requester_pays": True}
        with failures(f"use {url}"):
            system, path = fsspec.core.url_to_fs(url, **options)
        system.invalidate_cache()
        return system, path

    def find(self, url: str) -> tuple[dict[str, int], bool]:
        """Returns the size of each file under a URL, and whether the URL names a single file."""
        system, root = self.system(url)
        outer = "".join(url.partition("::")[1:])  # of a chain such as zip://::s3://…
        with failures(f"read {url}"):
            is_pattern = "*" in root or ("[" in root and not system.exists(root))
            roots = system.glob(root) if is_pattern else [root]
            found: dict[str, Any] = {}
            for each in roots:
                found |= system.find(each, detail=True)
                if not found and each and system.isfile(each):
                    found[each] = {}
            sizes = {
                system.unstrip_protocol(name) + outer: facts.get("size") or system.size(name) or 0
                for name, facts in sorted(found.items())
                if not name.endswith("/")
            }
        if not sizes:
            raise UsageError(f"{printable(url, 400)} holds no node files, nor any others")
        return sizes, list(found) == [root]


class CachedRemoteFile(io.RawIOBase):
    """A seekable remote file, read through a local copy of its start that grows as needed."""

    def __init__(self, remote: Remote, url: str, size: int, copy: Path) -> None:
        self._remote, self._url, self._size = remote, url, size
        self._at = 0
        copy.parent.mkdir(parents=True, exist_ok=True)
        self._copy = copy.open("a+b", 0)
        os.utime(self._copy.fileno())
        _drop_oldest(copy.parent)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = max(0, offset + (0, self._at, self._size)[whence])
        return self._at

    def readinto(self, buffer: Buffer) -> int:
        if self._at < self._size:
            self._fetch_beyond(self._at)
        count = os.preadv(self._copy.fileno(), [buffer], self._at)
        self._at += count
        return count

    def close(self) -> None:
        self._copy.close()
        super().close()

    def _fetch_beyond(self, offset: int) -> None:
        """Downloads until the local copy includes the byte at `offset`."""
        fcntl.flock(self._copy, fcntl.LOCK_EX)  # two workers can need the same hour
        try:
            while (have := os.fstat(self._copy.fileno()).st_size) <= offset:
                system, path = self._remote.system(self._url)
                with failures(f"read {self._url}"):
                    chunks = self._download(system, path, have)
                    while chunk := next(chunks, b""):
                        self._copy.write(chunk)
                if os.fstat(self._copy.fileno()).st_size == have:
                    raise HlingestError(f"{printable(self._url, 400)} is shorter than its listing")
        finally:
            fcntl.flock(self._copy, fcntl.LOCK_UN)

    def _download(self, system: Any, path: str, have: int) -> Iterator[bytes]:  # noqa: ANN401
        """Downloads and yields the file's next byte range, after the `have` bytes already cached.

        A small file, or one at an HTTP or chained URL, is downloaded to its end.
        """
        # A web server may ignore a range, and a chained URL has to be read from the beginning.
        if self._size > _SMALL_BYTES and not ("::" in self._url or self._url.startswith("http")):
            range_bytes = min(max(3 * have, _FIRST_RANGE_BYTES), _LARGEST_RANGE_BYTES)
            yield system.cat_file(path, start=have, end=min(have + range_bytes, self._size))
        elif self._size <= _SMALL_BYTES:
            yield system.cat_file(path)[have:]
        else:
            with system.open(path, "rb", block_size=0) as file:
                while data := file.read(_SMALL_BYTES):
                    have, data = max(have - len(data), 0), data[have:]
                    if data:
                        yield data


def _drop_oldest(folder: Path) -> None:
    """Deletes the least recently used large files once the download cache is over its limit."""
    large = []
    for entry in os.scandir(folder):
        with contextlib.suppress(FileNotFoundError):
            if (facts := entry.stat()).st_size > _SMALL_BYTES:
                large.append((facts.st_mtime, facts.st_size, Path(entry.path)))
    kept = 0
    for _, size, path in sorted(large, reverse=True):
        if kept > _KEPT_BYTES:
            path.unlink(missing_ok=True)
        kept += size


@contextlib.contextmanager
def failures(doing: str) -> Iterator[None]:
    """Turns any error of a remote file system into an `HlingestError` that says what failed.

    `doing` is the action for the message, such as "read URL". A network failure must end the run,
    which can continue later, and not be mistaken for a gap in the data.
    """
    try:
        yield
    except HlingestError:
        raise
    except Exception as error:  # each file system has its own exception types
        is_denied = isinstance(error, PermissionError) and doing.startswith("read s3")
        hint = "; a requester-pays bucket needs --requester-pays" if is_denied else ""
        is_mistake = isinstance(error, FileNotFoundError | ValueError | ImportError)
        cause = printable(str(error) or type(error).__name__)
        kind = UsageError if is_mistake else HlingestError
        raise kind(f"cannot {printable(doing, 400)}: {cause}{hint}") from error
