"""Reads and writes the files in a dataset's folder, on this machine or at a URL."""

import contextlib
import errno
import hashlib
import os
import shutil
from abc import ABC, abstractmethod
from pathlib import Path

from hlingest.backfill.dataset.manifest import MANIFEST, Manifest, parse_manifest
from hlingest.errors import UsageError, cause_of, printable
from hlingest.files import publish, sync, unfinished_path
from hlingest.inputs.listing import local_path
from hlingest.inputs.remote import Remote, failures

WORK = ".work/hlingest"


class DatasetFolder(ABC):
    """The folder that holds a dataset, local or remote. All file names are relative to it."""

    def __init__(self, location: str) -> None:
        self.location = location

    def __str__(self) -> str:
        return printable(self.location, 400)

    def manifest(self) -> Manifest | None:
        data = self.read(MANIFEST)
        return None if data is None else parse_manifest(data, f"{self}/{MANIFEST}")

    def fetch(self, name: str, spool: Path) -> Path:
        """Returns a local path for a dataset's file, or raises `UsageError` if the file has gone.

        A remote file is first downloaded into the folder `spool`.
        """
        if not (path := self._local_copy(name, spool)).is_file():
            raise UsageError(f"{self}/{printable(name, 400)} is in the manifest, but has gone")
        return path

    def real_path(self, name: str) -> str:
        return f"{self.location}/{name}"

    def work_folder(self, work_dir: Path | None) -> Path:
        """Returns the local folder in which runs for this dataset keep their unfinished work."""
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hlingest"
        digest = hashlib.sha256(ascii(self.location).encode()).hexdigest()[:16]
        return (work_dir or cache).absolute() / f"backfill-{digest}" / "hlingest"

    @abstractmethod
    def _local_copy(self, name: str, spool: Path) -> Path: ...
    @abstractmethod
    def read(self, name: str) -> bytes | None:
        """Returns a file's contents, or None if the file does not exist."""

    @abstractmethod
    def existing(self, names: set[str]) -> set[str]:
        """Returns those of the given file names that exist in the folder."""

    @abstractmethod
    def take(self, file: Path, name: str) -> None:
        """Copies a local file into the folder under the given name, and keeps the original."""

    @abstractmethod
    def move(self, name: str, new_name: str) -> None:
        """Renames a file within the folder. Does nothing if the file has been moved already."""

    @abstractmethod
    def delete(self, name: str) -> None: ...
    @abstractmethod
    def clear_work(self) -> None:
        """Deletes the temporary files that runs keep inside the dataset's folder."""


class LocalFolder(DatasetFolder):
    def __init__(self, root: Path) -> None:
        super().__init__(str(root))
        self.root = root

    def real_path(self, name: str) -> str:
        return str((self.root / name).resolve())

    def work_folder(self, work_dir: Path | None) -> Path:
        return super().work_folder(work_dir) if work_dir else self.root / WORK

    def _local_copy(self, name: str, spool: Path) -> Path:
        return self.root / name

    def read(self, name: str) -> bytes | None:
        try:
            return (self.root / name).read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise UsageError(f"cannot read {self}/{name}: {cause_of(error)}") from error

    def existing(self, names: set[str]) -> set[str]:
        return {name for name in names if os.path.lexists(self.root / name)}

    def take(self, file: Path, name: str) -> None:
        (target := self.root / name).parent.mkdir(parents=True, exist_ok=True)
        unfinished = unfinished_path(target)
        try:
            unfinished.hardlink_to(file)
        except OSError:
            shutil.copyfile(file, unfinished)
        publish(unfinished, target)
        unfinished.unlink(missing_ok=True)  # renaming one link over another leaves both

    def move(self, name: str, new_name: str) -> None:
        source, target = self.root / name, self.root / new_name
        if not source.exists():
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            publish(source, target)
        except OSError as error:
            if error.errno != errno.EXDEV:  # a dataset may be linked to another disk
                raise
            self.take(source, new_name)
            source.unlink()
        for folder in list(Path(new_name).parents)[1:]:  # they may be new too
            sync(self.root / folder)

    def delete(self, name: str) -> None:
        (self.root / name).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            for folder in list(Path(name).parents)[:-1]:
                (self.root / folder).rmdir()

    def clear_work(self) -> None:
        shutil.rmtree(self.root / WORK, ignore_errors=True)
        with contextlib.suppress(OSError):
            (self.root / WORK).parent.rmdir()


class RemoteFolder(DatasetFolder):
    def __init__(self, url: str) -> None:
        super().__init__(url.rstrip("/"))
        self._system, root = Remote().system(self.location)
        self._root = root.rstrip("/")

    def _local_copy(self, name: str, spool: Path) -> Path:
        (copy := spool / "kept" / name).parent.mkdir(parents=True, exist_ok=True)
        with failures(f"read {self}/{name}"), contextlib.suppress(FileNotFoundError):
            self._system.get_file(f"{self._root}/{name}", str(copy))
        return copy

    def read(self, name: str) -> bytes | None:
        with failures(f"read {self}/{name}"), contextlib.suppress(FileNotFoundError):
            return bytes(self._system.cat_file(f"{self._root}/{name}"))
        return None

    def existing(self, names: set[str]) -> set[str]:
        with failures(f"list {self}"):
            self._system.invalidate_cache()
            found = {path.lstrip("/") for path in self._system.find(self._root)}
        return {name for name in names if f"{self._root}/{name}".lstrip("/") in found}

    def take(self, file: Path, name: str) -> None:
        with failures(f"write {self}/{name}"):
            self._system.put_file(str(file), self._with_folder(name))

    def move(self, name: str, new_name: str) -> None:
        with failures(f"write {self}/{new_name}"), contextlib.suppress(FileNotFoundError):
            self._system.cp_file(f"{self._root}/{name}", self._with_folder(new_name))
            self._system.rm_file(f"{self._root}/{name}")

    def delete(self, name: str) -> None:
        with failures(f"delete {self}/{name}"), contextlib.suppress(FileNotFoundError):
            self._system.rm_file(f"{self._root}/{name}")

    def clear_work(self) -> None:
        with failures(f"delete {self}/{WORK}"):
            self._system.invalidate_cache()
            for path in self._system.find(f"{self._root}/{WORK}"):
                self._system.rm_file(path)

    def _with_folder(self, name: str) -> str:
        """Returns a file's full remote path, after creating its parent folder if necessary."""
        path = f"{self._root}/{name}"
        if "s3" not in self._system.protocol:  # there, it would create a mistyped bucket
            self._system.makedirs(path.rpartition("/")[0], exist_ok=True)
        return path


def open_folder(text: str) -> DatasetFolder:
    path = local_path(text)
    return LocalFolder(path) if path else RemoteFolder(text)
