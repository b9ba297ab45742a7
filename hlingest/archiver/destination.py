"""Where the copies go: a folder, or an object store."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Protocol, cast

from hlingest.errors import HlingestError, UsageError, cause_of, printable
from hlingest.extras import require_extra
from hlingest.files import expand_home, publish, sync

_UPLOAD_PART_BYTES = 16 << 20
# fsspec also has stores that end with the process, and other names for this machine's own files.
_LASTING = ("s3", "s3a", "gs", "gcs", "az", "abfs", "oss", "oci", "hdfs", "webhdfs")


class Destination(Protocol):
    def exists(self, name: str) -> bool: ...
    def read(self, name: str) -> IO[bytes]: ...
    def write(self, name: str) -> IO[bytes]: ...
    def rename(self, name: str, new_name: str) -> None: ...
    def remove(self, name: str) -> None: ...
    def is_same_file(self, name: str, path: str) -> bool: ...


class Folder:
    def __init__(self, root: Path) -> None:
        self._root = root

    def exists(self, name: str) -> bool:
        return (self._root / name).exists()

    def read(self, name: str) -> IO[bytes]:
        return (self._root / name).open("rb")

    def write(self, name: str) -> IO[bytes]:
        (self._root / name).parent.mkdir(parents=True, exist_ok=True)
        return (self._root / name).open("wb")

    def rename(self, name: str, new_name: str) -> None:
        publish(self._root / name, self._root / new_name)
        for folder in Path(new_name).parents:  # they may be new too
            sync(self._root / folder)

    def remove(self, name: str) -> None:
        (self._root / name).unlink(missing_ok=True)

    def is_same_file(self, name: str, path: str) -> bool:
        """Also through a link or another mount, and whether or not the copy exists yet."""
        copy, original = self._root / name, Path(path)
        with contextlib.suppress(OSError):
            if copy.parent.samefile(original.resolve().parent) or copy.parent.samefile(
                original.parent
            ):
                return True
        return os.path.realpath(copy) == os.path.realpath(original)


class Bucket:
    def __init__(self, url: str) -> None:
        require_extra("remote", "a URL", None if url.startswith("s3") else 1)
        import fsspec

        self._system, root = fsspec.core.url_to_fs(url, use_listings_cache=False)
        self._root = root.rstrip("/")

    def exists(self, name: str) -> bool:
        return bool(self._system.exists(f"{self._root}/{name}"))

    def read(self, name: str) -> IO[bytes]:
        return cast(IO[bytes], io.BufferedReader(self._system.open(f"{self._root}/{name}", "rb")))

    def write(self, name: str) -> IO[bytes]:
        path = f"{self._root}/{name}"
        if "s3" not in self._system.protocol:  # there, it would create a mistyped bucket
            self._system.makedirs(path.rpartition("/")[0], exist_ok=True)
        return cast(IO[bytes], self._system.open(path, "wb", block_size=_UPLOAD_PART_BYTES))

    def rename(self, name: str, new_name: str) -> None:
        self._system.mv(f"{self._root}/{name}", f"{self._root}/{new_name}")

    def remove(self, name: str) -> None:
        if self.exists(name):
            self._system.rm_file(f"{self._root}/{name}")

    def is_same_file(self, name: str, path: str) -> bool:
        return False


def open_destination(to: str) -> Destination:
    if "://" not in (to := to.removeprefix("file://").removeprefix("local://")):
        return Folder(expand_home(Path(to)).absolute())
    if "::" in to or to.partition("://")[0] not in _LASTING:
        raise UsageError(f"--to {printable(to)}: a URL's scheme is one of {', '.join(_LASTING)}")
    with failures(f"use {to}"):
        return Bucket(to)


@contextlib.contextmanager
def failures(doing: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each file system has its own
        kind = type(error) if isinstance(error, HlingestError) else HlingestError
        path = getattr(error, "filename", None)
        where = f" ({printable(str(path), 400)})" if path and str(path) not in doing else ""
        raise kind(f"cannot {printable(doing, 400)}: {cause_of(error)}{where}") from error
