"""Finds the node files and snapshots that a command names, and hashes them to identify the run."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields
from typing import NamedTuple

from hlingest.backfill.books.snapshots import head_of, snapshots_among
from hlingest.backfill.dataset.folder import WORK, DatasetFolder
from hlingest.backfill.dataset.manifest import CLOSING, Manifest
from hlingest.backfill.job import BackfillRequest, SnapshotFile
from hlingest.errors import UsageError, printable
from hlingest.inputs.archive import describe_skipped
from hlingest.inputs.downloads import hold_back_unfinished
from hlingest.inputs.input_opener import InputOpener
from hlingest.inputs.kinds import kind_by_name
from hlingest.inputs.listing import Listing, Skipped, list_paths, local_path, without_suffixes
from hlingest.node.schema import Limits
from hlingest.offline.snapshots import height_in

# The limits that the ids of stored runs were hashed from, in that order. Never change these.
VERSION_1_LIMITS = (
    "max_price",
    "max_size",
    "max_coin_length",
    "allowed_coins",
    "max_markets",
    "max_line_bytes",
    "max_snapshot_bytes",
    "max_streaming_skip",
)
_VERSION_2_LIMITS = (*VERSION_1_LIMITS, "disabled_checks")


@dataclass
class Snapshots:
    """The snapshot files that `--snapshot` names, which may be one file or a folder."""

    found: list[SnapshotFile] = field(default_factory=list)  # in order of height
    is_folder: bool = False
    head: bytes = b""  # the file's first bytes, unless a folder was given
    skipped: list[Skipped] = field(default_factory=list)
    sizes: dict[str, int] = field(default_factory=dict)


class Sources(NamedTuple):
    """A command's input files and snapshots, with hashes that recognise a repeated run."""

    listing: Listing
    snapshots: Snapshots
    command_id: str  # a hash of the options and the paths as given
    run_id: str  # a hash of the options and the files found, with their sizes
    arriving: str | None  # a file that is still being copied; the listing ends before its hour


def find_sources(
    request: BackfillRequest, folder: DatasetFolder, old: Manifest | None, input_opener: InputOpener
) -> Sources:
    """Lists a request's input files and snapshots, and hashes them to recognise a repeated run.

    The dataset's own files are left out. With `--append`, so are an hour that is still being
    downloaded and all later hours.
    """
    snapshots = _snapshots(request, input_opener, is_needed=not (request.append and old))
    listing = list_paths(request.paths, input_opener.remote)
    ours = {folder.real_path(name) for name in (old.own_paths() if old else ())}
    work = folder.real_path(WORK) + "/"

    def is_input(path: str) -> bool:
        real = _real(path)
        return not (path in snapshots.sizes or real in ours or real.startswith(work))

    listing.files = [file for file in listing.files if is_input(file.path)]
    listed = {file.path for file in listing.files}
    arriving = hold_back_unfinished(listing) if request.append else None
    snapshots.skipped = [each for each in snapshots.skipped if each.path not in listed]
    settings = request.settings
    limits = identifying_limits(settings.limits, always=_VERSION_2_LIMITS)
    # Stored runs bear this hash, so a new option may join it only when it is not at its default.
    command = (
        *(request.format, request.start, request.end, request.statuses, request.append),
        *(settings.depth, settings.depth_interval_s, settings.snapshot_height, limits),
    )
    files = sorted((file.path, file.size) for file in listing.files)
    paths = [str(local_path(each) or each) for each in request.paths]
    run_id = _digest(command, files, snapshots.sizes, snapshots.head)
    return Sources(
        listing, snapshots, _digest(command, paths), run_id, arriving.path if arriving else None
    )


def identifying_limits(limits: Limits, always: Sequence[str]) -> dict[str, object]:
    """Returns the input limits to hash into a run's id: those named in `always`, and any changed.

    Any other limit is left out while it has its default, so that a new limit in a later release
    does not change the ids of stored runs.
    """
    changed = {each.name for each in fields(limits) if getattr(limits, each.name) != each.default}
    values = {name: getattr(limits, name) for name in (*always, *sorted(changed - {*always}))}
    return {
        name: sorted(map(str, value)) if isinstance(value, frozenset) else value
        for name, value in values.items()
    }


def refuse_own_snapshot(snapshots: Snapshots, folder: DatasetFolder) -> None:
    """Raises `UsageError` if `--snapshot` is the `closing.json` that this run would replace."""
    if folder.real_path(CLOSING) in map(_real, snapshots.sizes):
        raise UsageError(
            f"--snapshot is {folder}/{CLOSING}, which this run would replace; "
            "to go on from it use --append, or else copy it elsewhere first"
        )


def without_finished(listing: Listing, finished: Collection[tuple[str, int]]) -> Listing:
    """Returns the listing without the files that earlier runs have read to the end.

    An hourly file is recognised even if it has been compressed since.
    """
    sizes = dict(finished)
    stems = {without_suffixes(path) for path in sizes}
    files = [
        file
        for file in listing.files
        if sizes.get(file.path) != file.size
        and not (file.hour and file.path not in sizes and without_suffixes(file.path) in stems)
    ]
    return Listing(files, listing.skipped, listing.named)


def _snapshots(
    request: BackfillRequest, input_opener: InputOpener, *, is_needed: bool
) -> Snapshots:
    """Finds the snapshots that `--snapshot` names, in a file, a pipe or a folder."""
    text, given = request.snapshot, request.settings.snapshot_height
    if text is None:
        if given is not None:
            raise UsageError("--snapshot-height needs --snapshot")
        return Snapshots()
    path = local_path(text)
    if path and path.exists() and not (path.is_file() or path.is_dir()):
        return _single(str(path), input_opener.keep_piped(path), given, input_opener)
    listing = input_opener.stock(list_paths([text], input_opener.remote))
    if len(listing.files) == 1 and (file := listing.files[0]).path in listing.named:
        return _single(file.path, file.size, given, input_opener)
    if given is not None:
        raise UsageError(
            "--snapshot-height is for one snapshot; in a folder, name each by its height"
        )
    listing.files = [file for file in listing.files if not kind_by_name(file.path)]
    sizes = {file.path: file.size for file in listing.files}
    snapshots, by_height = Snapshots(is_folder=True), dict[int, SnapshotFile]()
    for each in snapshots_among(listing, input_opener):
        if isinstance(each, Skipped):
            snapshots.skipped.append(each)
        else:
            by_height.setdefault(each.height or 0, each)
            snapshots.sizes[each.path] = sizes[each.path]
    if is_needed and not by_height:
        first = next(describe_skipped(snapshots.skipped[:1]), "it is empty")
        raise UsageError(f"--snapshot {printable(text, 400)} holds no snapshot: {first}")
    snapshots.found = [by_height[height] for height in sorted(by_height)]
    return snapshots


def _single(path: str, size: int, given: int | None, input_opener: InputOpener) -> Snapshots:
    head = head_of(path, input_opener)
    height = height_in(head) if given is None else given
    return Snapshots([SnapshotFile(path, height)], head=head, sizes={path: size})


def _real(path: str) -> str:
    local = local_path(path)
    return str(local.resolve()) if local else path


def _digest(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]
