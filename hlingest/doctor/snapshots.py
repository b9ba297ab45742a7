"""Where the books would come from. No snapshot is asked for, since that slows the node."""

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
from hlingest.node.paths import BOOK_STREAMS, Layout
from hlingest.offline.checkpoints import saved_progress
from hlingest.offline.drive import Totals
from hlingest.offline.snapshots import opening_state
from hlingest.tail.detect import Output
from hlingest.tail.disk import Disk
from hlingest.tail.locate import first_height

_SET_INFO_URL = "start the node with --serve-info, and set info_url"


async def examine(disk: Disk, output: Output | None, settings: Settings) -> list[Finding]:
    healers = [await _info_server(settings), await _folder(disk, settings)]
    can_heal = all(each.verdict == "ok" for each in healers)
    try:
        source = await _stored_books(disk, output, settings)
    except HlingestError as error:
        return [*healers, Finding("first books", "fail", str(error), "correct or remove that file")]
    if source.verdict == "ok":
        return [*healers, source]
    if can_heal:
        return [*healers, Finding("first books", "ok", "from a snapshot of the node's")]
    return [*healers, source]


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
    return Finding("snapshot folder", "ok", f"{folder} can be used")


def _is_open_to_owner_of(folder: Path, data_dir: Path) -> bool:
    with contextlib.suppress(OSError):
        ours, node = folder.stat(), data_dir.stat()
        groups = {node.st_gid}
        with contextlib.suppress(KeyError):  # a container's user has no name here
            groups.update(os.getgrouplist(pwd.getpwuid(node.st_uid).pw_name, node.st_gid))
        is_group = ours.st_gid in groups and ours.st_mode & stat.S_IWGRP
        return bool(node.st_uid in (0, ours.st_uid) or is_group or ours.st_mode & stat.S_IWOTH)
    return True


async def _stored_books(disk: Disk, output: Output | None, settings: Settings) -> Finding:
    """The newer of the checkpoint and `--snapshot`, as `run` chooses."""
    starts: list[tuple[int, int, str, str]] = []
    if settings.state_dir:
        with contextlib.suppress(HlingestError):  # `run` sets a corrupt one aside
            saved = saved_progress(settings.state_dir)[:1]
            starts += [(each.height or 0, 0, "the checkpoint", each.quality) for each in saved]
    if settings.snapshot:
        backend = choose_backend(settings.engine, settings.limits)
        promises = (output.layout if output else Layout.BY_BLOCK).promises
        state = opening_state(backend, settings, promises, Totals())
        starts.append((state.height or 0, 1, "--snapshot", state.qualities.worst().label))
    if not starts:
        return Finding("first books", "fail", "there is no snapshot to be had", _SET_INFO_URL)
    height, _, name, quality = max(starts)
    detail = f"from {name}, at height {height}"
    if quality != Quality.EXACT.label:
        return Finding("first books", "fail", f"{detail}, which is {quality}", _SET_INFO_URL)
    if output and (first := await _first_height(disk, output)):
        skip = 0 if output.layout.promises.marked_ends else settings.max_streaming_skip
        if first > height + 1 + skip:
            detail += f", but the files begin at {first}"
            return Finding("first books", "fail", detail, _SET_INFO_URL)
    return Finding("first books", "ok", detail)


async def _first_height(disk: Disk, output: Output) -> int:
    heights = [0]
    for stream in output.streams.intersection(BOOK_STREAMS):
        with contextlib.suppress(OSError):
            for file in (await disk.hours(output.layout.folder(stream)))[:1]:
                heights.append(await first_height(disk, file) or 0)
    return max(heights)
