"""Finds the position in each stream's files from which a snapshot or checkpoint continues."""

from hlingest.engine.state import State
from hlingest.node.paths import Break, FilePosition, HourFile, Layout, Stream
from hlingest.read.heights import OVERLAP_BLOCKS
from hlingest.tail.disk import Disk
from hlingest.tail.locate import chain_height_key, height_key, key_at, locate, oid_key, time_key
from hlingest.tail.misdated import up_to_written

# The oids in plain diffs only roughly rise, so the search aims this far back: some minutes.
_OID_MARGIN = 2_000_000


async def start_position(disk: Disk, layout: Layout, stream: Stream, state: State) -> FilePosition:
    """Returns the position in a stream's files from which to continue the books in `state`.

    That is the file position stored in `state`, if it is still valid. Otherwise the files are
    searched by height, time or oid. A state with none of those starts at the newest hour.
    """
    files = await disk.hours(layout.folder(stream))
    saved = state.positions.get(stream)
    if saved and await _still_fits(disk, files, saved, state.height):
        return saved
    files, start = up_to_written(files), state.start
    if layout.guarantees.heights and state.height is not None:
        known = (state.height, start.time_ns) if start.is_block_time else None
        last = state.height if known else state.height - OVERLAP_BLOCKS
        return await locate(disk, files, chain_height_key(start.chain_start_ns, known), last)
    if start.chain_start_ns:
        return await locate(disk, files, time_key, start.chain_start_ns - 1)
    if not layout.guarantees.heights and (start_ns := state.resume_ns):
        if stream is Stream.DIFFS:
            return await locate(disk, files, oid_key, state.plain.highest_oid - _OID_MARGIN)
        return await locate(disk, files, time_key, start_ns - 1)
    statuses = up_to_written(await disk.hours(layout.folder(Stream.STATUSES)))
    return FilePosition(max((file.hour for file in statuses), default=0), 0)


async def pruned(
    disk: Disk, layout: Layout, stream: Stream, state: State, start: FilePosition
) -> Break | None:
    """Returns a notice of loss if the lines that follow a checkpoint were deleted, or else None.

    `start` is where reading will begin. Only streaming files are checked: they omit empty blocks,
    so a jump in their heights would not show the loss.
    """
    saved = state.positions.get(stream)
    if layout.guarantees.one_line_per_block or not saved or start.offset or state.height is None:
        return None
    files = await disk.hours(layout.folder(stream))
    file = next((each for each in files if each.hour == start.hour), None)
    first = await key_at(disk, file, 0, height_key) if file else None
    if first is not None and first <= state.height + 1:
        return None
    cause = f"the lines after the checkpoint's, in hour {saved.hour}, are missing"
    return Break(file or HourFile(saved.hour, layout.folder(stream)), 0, cause)


async def _still_fits(
    disk: Disk, files: list[HourFile], saved: FilePosition, height: int | None
) -> bool:
    """Returns whether a saved file position still points at the block after `height`.

    Returns True without checking if `height` is None. Otherwise a file that is compressed or gone
    gives False.
    """
    if height is None:
        return True  # in plain files nothing is better; the follower reports a file that is gone
    file = next((file for file in files if file.hour == saved.hour), None)
    if file is None or file.compressed or file.size < saved.offset:
        return False
    return await key_at(disk, file, saved.offset, height_key) == height + 1
