"""Reads and writes the archive that holds the copies, in a local folder or an object store."""

import contextlib
import io
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import IO, Any, Protocol, cast

from hlingest.errors import HlingestError, UsageError, cause_of, printable
from hlingest.extras import require_extra
from hlingest.files import expand_home, publish, sync

_UPLOAD_PART_BYTES = 16 << 20
# fsspec also has stores that end with the process, and other names for this machine's own files.
_DURABLE_SCHEMES = ("s3", "s3a", "gs", "gcs", "az", "abfs", "oss", "oci", "hdfs", "webhdfs")
_NOT_ATOMIC = ("hdfs", "webhdfs")  # in the others, an object appears only once it is whole
_UNFINISHED = ".part"  # the same each time, so that killed runs leave no litter
_COPY = re.compile(r"(\w+/hourly/[0-9]{8}/[0-9]{1,2}|snapshots/[0-9]{8}/[0-9]{1,2}\.json)\.zst")
_ABANDONED = timedelta(days=1)

Verify = Callable[[str], None]


def _trust(name: str) -> None:
    """Accepts a written file unchecked. It is the default `verify` of `Destination.write`."""


class Writable(Protocol):
    def write(self, data: bytes, /) -> int: ...


class Destination(Protocol):
    """The storage that holds an archive, whose files are named by relative paths."""

    location: str

    def exists(self, name: str) -> bool: ...
    def read(self, name: str) -> IO[bytes]: ...
    def write(self, name: str, verify: Verify = ...) -> AbstractContextManager[Writable]:
        """Opens a file in the archive for writing, to be stored whole or not at all.

        Once the file is written, `verify` is called with a name under which `read` finds it. If
        `verify` raises `HlingestError`, the file is discarded.
        """

    def clear_stopped_uploads(self, names: Collection[str]) -> None:
        """Aborts the unfinished uploads that killed runs left in the archive.

        It aborts the uploads of the copies in `names`, and of any other copy begun over a day ago.
        """

    def is_same_file(self, name: str, path: str) -> bool:
        """Returns whether the archived copy `name` would land on or beside the original `path`."""


class FolderDestination:
    """An archive in a folder of this machine."""

    def __init__(self, root: Path) -> None:
        self._root, self.location = root, os.path.normpath(root)

    def exists(self, name: str) -> bool:
        return (self._root / name).exists()

    def read(self, name: str) -> IO[bytes]:
        return (self._root / name).open("rb")

    @contextlib.contextmanager
    def write(self, name: str, verify: Verify = _trust) -> Iterator[Writable]:
        unfinished = self._root / (name + _UNFINISHED)
        unfinished.parent.mkdir(parents=True, exist_ok=True)
        try:
            with unfinished.open("wb") as file:
                yield file
            verify(name + _UNFINISHED)
            publish(unfinished, self._root / name)
        finally:
            unfinished.unlink(missing_ok=True)
        for folder in Path(name).parents:  # they may be new too
            sync(self._root / folder)

    def clear_stopped_uploads(self, names: Collection[str]) -> None:
        """Does nothing, since the next copy overwrites an unfinished file."""

    def is_same_file(self, name: str, path: str) -> bool:
        """Returns whether the copy `name` would land on the original at `path`, or in its folder.

        This is detected through links and other mounts too, whether or not the copy exists yet.
        """
        copy, original = self._root / name, Path(path)
        with contextlib.suppress(OSError):
            if copy.parent.samefile(original.resolve().parent) or copy.parent.samefile(
                original.parent
            ):
                return True
        return os.path.realpath(copy) == os.path.realpath(original)


class BucketDestination:
    """An archive in an object store such as S3, reached through fsspec."""

    def __init__(self, url: str) -> None:
        require_extra("remote", "a URL", None if url.startswith("s3") else 1)
        import fsspec

        self._system, root = fsspec.core.url_to_fs(url, use_listings_cache=False)
        self._root, self.location = root.rstrip("/"), url.rstrip("/")
        self._is_s3 = "s3" in self._system.protocol
        self._is_atomic = not url.startswith(_NOT_ATOMIC)

    def exists(self, name: str) -> bool:
        return bool(self._system.exists(f"{self._root}/{name}"))

    def read(self, name: str) -> IO[bytes]:
        return cast(IO[bytes], io.BufferedReader(self._system.open(f"{self._root}/{name}", "rb")))

    @contextlib.contextmanager
    def write(self, name: str, verify: Verify = _trust) -> Iterator[Writable]:
        # A rename would be a copy and a delete, which a bucket may bill, keep or forbid.
        written_as = name if self._is_atomic else name + _UNFINISHED
        path = f"{self._root}/{written_as}"
        if not self._is_s3:  # on S3, this would create a mistyped bucket
            self._system.makedirs(path.rpartition("/")[0], exist_ok=True)
        upload = self._system.open(path, "wb", block_size=_UPLOAD_PART_BYTES)
        try:
            yield _EqualParts(upload)
            upload.close()
        except BaseException:
            with contextlib.suppress(Exception):  # or else the next run clears it
                upload.discard()
            upload.closed = True  # or the collector would close it, which stores what there is
            raise
        try:
            verify(written_as)
        except HlingestError:
            with contextlib.suppress(Exception):  # then a later run reports its other content
                self._system.rm_file(path)
            raise
        if written_as != name:
            self._system.mv(path, f"{self._root}/{name}")

    def clear_stopped_uploads(self, names: Collection[str]) -> None:
        if not self._is_s3:  # other stores drop an unfinished upload by themselves, within a week
            return
        bucket, _, prefix = f"{self._root}/".partition("/")
        for upload in self._open_uploads(bucket, prefix):
            name = upload["Key"].removeprefix(prefix).removesuffix(_UNFINISHED)
            is_abandoned = datetime.now(UTC) - upload["Initiated"] > _ABANDONED
            if name in names or (is_abandoned and _COPY.fullmatch(name)):
                place = {"Bucket": bucket, "Key": upload["Key"], "UploadId": upload["UploadId"]}
                self._system.call_s3("abort_multipart_upload", **place)

    def _open_uploads(self, bucket: str, prefix: str) -> Iterator[dict[str, Any]]:
        request = {"Bucket": bucket, "Prefix": prefix}
        while True:
            page = self._system.call_s3("list_multipart_uploads", **request)
            yield from page.get("Uploads", ())
            if not page.get("IsTruncated"):
                return
            request["KeyMarker"] = page["NextKeyMarker"]
            request["UploadIdMarker"] = page["NextUploadIdMarker"]

    def is_same_file(self, name: str, path: str) -> bool:
        return False


class _EqualParts:
    """A wrapper that splits writes so that the parts of a multipart upload have equal sizes.

    Some stores refuse parts of different sizes. Once fsspec's buffer reaches the part size, fsspec
    uploads the whole buffer as one part, so no write may overshoot that size.
    """

    def __init__(self, upload: IO[bytes]) -> None:
        self._upload = upload

    def write(self, data: bytes, /) -> int:
        start = 0
        while start < len(data):
            room = _UPLOAD_PART_BYTES - self._upload.tell() % _UPLOAD_PART_BYTES
            start += self._upload.write(data[start : start + room])
        return start


def open_destination(to: str) -> Destination:
    """Returns the folder or the bucket that `--to` names."""
    to = to.removeprefix("file://").removeprefix("local://")
    if "://" not in to:
        return FolderDestination(expand_home(Path(to)).absolute())
    if "::" in to or to.partition("://")[0] not in _DURABLE_SCHEMES:
        schemes = ", ".join(_DURABLE_SCHEMES)
        raise UsageError(f"--to {printable(to)}: a URL's scheme is one of {schemes}")
    with failures(f"use {to}"):
        return BucketDestination(to)


@contextlib.contextmanager
def failures(doing: str) -> Iterator[None]:
    """Turns any error in the `with` block into an `HlingestError`: "cannot <doing>: <cause>"."""
    try:
        yield
    except Exception as error:  # each file system has its own exception types
        kind = type(error) if isinstance(error, HlingestError) else HlingestError
        path = getattr(error, "filename", None)
        where = f" ({printable(str(path), 400)})" if path and str(path) not in doing else ""
        raise kind(f"cannot {printable(doing, 400)}: {cause_of(error)}{where}") from error
