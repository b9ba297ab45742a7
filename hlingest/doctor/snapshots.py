"""Checks where the daemon would get its first books, and whether it could resync them.

The node is not asked for a snapshot, since writing one slows it.
"""

import contextlib
import os
import pwd
import stat
from pathlib import Path

from hlingest.backend import choose_backend
from hlingest.book.quality import Quality
from hlingest.config import Settings
from hlingest.daemon.recovery.snapshots import snapshot_paths
from hlingest.doctor.finding import Finding
from hlingest.errors import HlingestError
from hlingest.node.info import InfoClient
from hlingest.node.paths import BOOK_STREAMS, Layout, hour_name
from hlingest.offline.checkpoints import saved_state
from hlingest.offline.drive import Totals
from hlingest.offline.snapshots import opening_state
from hlingest.tail.detect import Output
from hlingest.tail.disk import Disk
from hlingest.tail.locate import first_height, height_key, locate
from hlingest.tail.misdated import up_to_written

_FAR_AHEAD = 1_000_000  # most of a day
_SET_INFO_URL = "start the node with --serve-info, and set info_url"


async def examine(disk: Disk, output: Output | None, settings: Settings) -> list[Finding]:
    """Checks the node's info server, the snapshot folder, and the source of the first books."""
    resync_findings = [await _info_server(settings), await _folder(disk, settings)]
    can_heal = all(each.verdict == "ok" for each in resync_findings)
    try:
        source = await _stored_books(disk, output, settings)
    except HlingestError as error:
        return [
            *resync_findings,
            Finding("first books", "fail", str(error), "correct or remove that file"),
        ]
    if source.verdict == "ok":
        return [*resync_findings, source]
    if can_heal:
        return [*resync_findings, Finding("first books", "ok", "from a snapshot of the node's")]
    return [*resync_findings, source]


async def _info_server(settings: Settings) -> Finding:
    if not settings.info_url:
        return Finding("info server", "warn", "none is set, so no damage heals", _SET_INFO_URL)
    try:
        markets = await InfoClient(settings.info_url).markets()
    except HlingestError as error:
        cure = (
            "start the node with --serve-info; the port opens once it is in sync, "
            "and a container's is reached from its own network"
        )
        return Finding("info server", "warn", str(error), cure)
    return Finding("info server", "ok", f"it lists {len(markets.ids):,} markets")


async def _folder(disk: Disk, settings: Settings) -> Finding:
    """Checks that both the node and hlingest can use the folder for resync snapshots."""
    if not settings.info_url:
        return Finding("snapshot folder", "skip", "it is used only with info_url")
    folder = Path(snapshot_paths(settings).ours).parent
    cure = "set resync_dir to a folder that the node can write and hlingest can read and write"
    try:
        await disk.check_writable(str(folder))
    except OSError as error:
        return Finding("snapshot folder", "warn", str(error), cure)
    if not settings.docker and not _is_open_to_owner_of(folder, Path(disk.data_dir)):
        return Finding("snapshot folder", "warn", f"the node's user cannot write {folder}", cure)
    if settings.node_resync_dir:
        detail = f"{folder} can be used; only a resync shows if the node has it at node_resync_dir"
        return Finding("snapshot folder", "ok", detail)
    return Finding("snapshot folder", "ok", f"{folder} can be used")


def _is_open_to_owner_of(folder: Path, data_dir: Path) -> bool:
    """Returns whether the owner of `data_dir` may write to `folder`, or True if that is unknown."""
    with contextlib.suppress(OSError):
        ours, node = folder.stat(), data_dir.stat()
        groups = {node.st_gid}
        with contextlib.suppress(KeyError):  # a container's user has no name here
            groups.update(os.getgrouplist(pwd.getpwuid(node.st_uid).pw_name, node.st_gid))
        is_group = ours.st_gid in groups and ours.st_mode & stat.S_IWGRP
        return bool(node.st_uid in (0, ours.st_uid) or is_group or ours.st_mode & stat.S_IWOTH)
    return True


async def _stored_books(disk: Disk, output: Output | None, settings: Settings) -> Finding:
    """Checks that the saved books that `run` would start from are exact, with no gap after them.

    Like `run`, it takes the newer of the checkpoint and `--snapshot`.
    """
    backend, starts = choose_backend(settings.engine, settings.limits), {}
    guarantees = (output.layout if output else Layout.BY_BLOCK).guarantees
    if settings.state_dir and (saved := saved_state(backend, settings.state_dir)):
        starts["the checkpoint"] = saved
    if settings.snapshot and not (starts and not settings.snapshot.exists()):
        starts = {"--snapshot": opening_state(backend, settings, guarantees, Totals())} | starts
    if not starts:
        return Finding("first books", "fail", "there is no snapshot to be had", _SET_INFO_URL)
    name = max(starts, key=lambda each: starts[each].height or 0)
    height, quality = starts[name].height or 0, starts[name].qualities.worst().label
    detail = f"from {name}, at height {height}"
    if quality != Quality.EXACT.label:
        return Finding("first books", "fail", f"{detail}, which is {quality}", _SET_INFO_URL)
    if output and output.layout.guarantees.heights:
        with contextlib.suppress(OSError):  # another check reports unreadable files
            if flaw := await _flaw_after(disk, output, height, settings.max_streaming_skip):
                return Finding("first books", "fail", f"{detail}, but {flaw}", _SET_INFO_URL)
    return Finding("first books", "ok", detail)


async def _flaw_after(disk: Disk, output: Output, height: int, max_skip: int) -> str | None:
    """Returns why the node's files seem to lack blocks that follow `height`, or else None.

    It goes only by the files' names and a few of their lines. `max_skip` is how many blocks in a
    row may be absent in the streaming layout, which writes no line for an empty block.
    """
    skip = 0 if output.layout.guarantees.one_line_per_block else max_skip
    needed = {}
    for stream in sorted(output.streams.intersection(BOOK_STREAMS)):
        files = up_to_written(await disk.hours(output.layout.folder(stream)))
        if files and (first := await first_height(disk, files[0]) or 0) > height + 1 + skip:
            return f"the {stream.label} begin at {first}"
        if files and (last := await first_height(disk, files[-1])) and height > last + _FAR_AHEAD:
            return f"the newest {stream.label} begin far below that, at {last}"
        start = await locate(disk, files, height_key, height)
        needed[stream] = {file.hour for file in files if file.hour >= start.hour}
    for stream, hours in needed.items():
        between = range(min(hours, default=0), max(hours, default=0))
        if gone := [each for each in set().union(*needed.values()) - hours if each in between]:
            return f"the {stream.label} of {hour_name(min(gone))} are missing"
    return None
