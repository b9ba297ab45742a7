"""Checks that a destination really is the archive that earlier runs wrote to.

A disk that is not mounted leaves an empty folder, and copies made there vanish under the next
mount. So an archive carries a file with its id, and this host remembers that id outside of it.
"""

import contextlib
import hashlib
import os
import secrets
from pathlib import Path
from typing import Literal, TypeVar

from pydantic import BaseModel, ValidationError

from hlingest.archiver.destination import Destination
from hlingest.errors import HlingestError, UsageError, printable
from hlingest.files import write_atomically
from hlingest.node.paths import ARCHIVE_ID_FILE

_VERSION = 1
_LONGEST_BYTES = 1 << 20
_FSTAB, _MOUNTS = Path("/etc/fstab"), Path("/proc/self/mounts")
_TO_MOVE = "if it is a new one on purpose, run once with --new-destination"


class _Versioned(BaseModel):
    version: int = _VERSION


class _IdFile(_Versioned):
    """The content of the file inside an archive that holds the archive's id."""

    format: Literal["hlingest-archive"] = "hlingest-archive"
    id: str


class _KnownIdsFile(_Versioned):
    """The content of the file in which this host remembers the ids of the archives it has used."""

    format: Literal["hlingest-known-archives"] = "hlingest-known-archives"
    ids: dict[str, str]  # by the archive's path or URL


_Stored = TypeVar("_Stored", bound=_Versioned)


class KnownArchives:
    """This host's record of the archives that one data folder has been copied to."""

    def __init__(self, data_dir: Path, state_dir: Path | None) -> None:
        key = hashlib.sha256(os.fsencode(data_dir.resolve())).hexdigest()[:16]
        state_home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        folders = [
            state_dir,
            Path(state_home, "hlingest") if Path(state_home).is_absolute() else None,
        ]
        self._paths = [folder / f"archives-{key}.json" for folder in folders if folder]
        # Whoever can delete the originals can write here, even if nowhere else.
        self._last_resort = data_dir / ".hlingest-archives.json"
        self._state_dir = state_dir
        self._ids: dict[str, str] = {}
        stored = filter(os.path.exists, [*self._paths, self._last_resort])
        for path in sorted(stored, key=os.path.getmtime):
            with contextlib.suppress(PermissionError):  # that record is another user's
                self._ids |= _parse(_KnownIdsFile, path.read_bytes(), str(path)).ids

    def check(self, to: Destination, *, will_delete: bool) -> None:
        """Raises `UsageError` if the destination `to` may not be the archive of earlier runs.

        It raises if the id stored at `to` is not the one remembered for that location, or if `to`
        has no id and its disk is not mounted. With `will_delete` (originals are to be deleted), it
        also refuses an unknown archive when earlier runs used another.
        """
        found, expected = _id_in(to), self._ids.get(to.location) or self._id_of_same_folder(to)
        if expected and found != expected:
            cause = "it is another archive" if found else f"it has no {ARCHIVE_ID_FILE}"
            raise UsageError(
                f"{printable(to.location, 400)} is not the archive that was written before: "
                f"{cause}. Is its disk mounted? No hour is copied or deleted; {_TO_MOVE}"
            )
        if not found and (mount_point := absent_mount(to.location)):
            raise UsageError(
                f"{printable(mount_point, 400)} is in {_FSTAB}, and is not mounted. No hour is "
                f"copied or deleted; {_TO_MOVE}"
            )
        if will_delete and self._ids and found not in self._ids.values():
            earlier = printable(", ".join(self._ids), 400)
            raise UsageError(
                f"earlier runs copied to {earlier}, and {printable(to.location, 400)} is not that "
                f"archive. No hour is copied or deleted; {_TO_MOVE}"
            )

    def adopt(self, to: Destination, *, will_delete: bool) -> None:
        """Gives a destination an id if it has none, and saves that id in a file on this host.

        With `will_delete` (originals are to be deleted), it raises if the id cannot be saved.
        """
        if (found := _id_in(to)) is None:
            found = secrets.token_hex(16)
            with to.write(ARCHIVE_ID_FILE) as file:
                file.write(_IdFile(id=found).model_dump_json().encode() + b"\n")
        self._ids[to.location] = found
        text = _KnownIdsFile(ids=self._ids).model_dump_json().encode() + b"\n"
        is_remembered = any([self._store(path, text) for path in self._paths])  # noqa: C419
        if will_delete and not (is_remembered or self._store(self._last_resort, text)):
            raise HlingestError(
                "no folder can be written to remember the archive; give --state-dir"
            )

    def _id_of_same_folder(self, to: Destination) -> str | None:
        """Returns the archive id remembered for another path to the folder `to`, or None.

        A symbolic link can give one folder several paths.
        """
        folder = os.path.realpath(to.location)
        same = (each for path, each in self._ids.items() if os.path.realpath(path) == folder)
        return next(same, None)

    def _store(self, path: Path, text: bytes) -> bool:
        """Writes the record of known archives to `path`, and returns whether that worked."""
        try:
            if path.parent != self._state_dir:  # a mistyped --state-dir must not be created
                path.parent.mkdir(parents=True, exist_ok=True)
            with write_atomically(path) as file:
                file.write(text)
        except OSError:
            return False
        return True


def absent_mount(location: str, fstab: Path = _FSTAB) -> str | None:
    """Returns a mount point above `location` that fstab lists but that is not mounted, if any.

    This catches a missing disk even on the first run, when no archive id is remembered yet.
    """
    mounted = _mount_points(_MOUNTS)  # unlike `ismount`, this knows bind mounts
    if "://" in location or not mounted:
        return None
    folder = Path(os.path.realpath(location))
    absent = _mount_points(fstab) - mounted - {"/"}
    return next(filter(folder.is_relative_to, sorted(absent)), None)


def _mount_points(table: Path) -> set[str]:
    try:
        entries = [line.split() for line in table.read_text(errors="replace").splitlines()]
    except OSError:
        return set()
    points = (each[1] for each in entries if each[1:] and not each[0].startswith("#"))
    # A space is written as its octal escape. Swap has no path.
    return {os.path.normpath(each.replace(r"\040", " ")) for each in points if each[0] == "/"}


def _id_in(to: Destination) -> str | None:
    """Returns the archive id that is stored at a destination, or None if there is none."""
    if not to.exists(ARCHIVE_ID_FILE):
        return None
    with to.read(ARCHIVE_ID_FILE) as file:
        return _parse(_IdFile, file.read(_LONGEST_BYTES), f"{to.location}/{ARCHIVE_ID_FILE}").id


def _parse(model: type[_Stored], data: bytes, name: str) -> _Stored:
    try:
        if (version := _Versioned.model_validate_json(data).version) > _VERSION:
            raise UsageError(f"{printable(name, 400)} has version {version}; upgrade hlingest")
        return model.model_validate_json(data)
    except ValidationError:
        cure = "delete it, and run once with --new-destination"
        raise UsageError(f"{printable(name, 400)} is damaged; {cure}") from None
