"""The input: local files, or any URL that fsspec knows."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from typing_extensions import Buffer

from hlingest.errors import HlingestError, UsageError, printable
from hlingest.extras import require_extra
from hlingest.node.paths import HourFile, hour_of
from hlingest.tail.archive import list_local, node_files, open_local


@dataclass(frozen=True)
class Source:
    path: str
    requester_pays: bool = False

    def files(self) -> list[HourFile]:
        if "://" not in self.path:
            return list_local([Path(self.path).absolute()])
        require_extra("remote", "a URL", None if self.path.startswith("s3") else 1)
        with _failures(self.path):
            system, root = self._system()
            found = system.find(root, detail=True)
        names = node_files(found) or [name for name in found if name == root]
        if not names:
            raise UsageError(f"{self.path} holds no node files (<stream>/hourly/<date>/<hour>)")
        return [
            HourFile(hour_of(name), system.unstrip_protocol(name), found[name]["size"])
            for name in names
        ]

    def open(self, path: str) -> IO[bytes]:
        if "://" not in self.path:
            return open_local(path)
        with _failures(path):
            return io.BufferedReader(_Remote(self._system()[0].open(path, "rb"), path))

    def _system(self) -> tuple[Any, str]:
        import fsspec

        options = {"requester_pays": True} if self.requester_pays else {}
        system, root = fsspec.core.url_to_fs(self.path, **options)
        return system, root.rstrip("/")


class _Remote(io.RawIOBase):
    def __init__(self, file: io.BufferedIOBase, path: str) -> None:
        self._file = file
        self._path = path

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Buffer) -> int:
        with _failures(self._path):
            return self._file.readinto(buffer)

    def tell(self) -> int:
        return self._file.tell()

    def close(self) -> None:
        self._file.close()
        super().close()


@contextmanager
def _failures(path: str) -> Iterator[None]:
    """A network's failure ends the run, which can go on later. It must not pass for a gap."""
    try:
        yield
    except Exception as error:  # each file system has its own
        is_denied = isinstance(error, PermissionError) and path.startswith("s3")
        hint = "; a requester-pays bucket needs --requester-pays" if is_denied else ""
        kind = UsageError if isinstance(error, FileNotFoundError | ValueError) else HlingestError
        raise kind(f"cannot read {printable(path, 400)}: {printable(str(error))}{hint}") from error
