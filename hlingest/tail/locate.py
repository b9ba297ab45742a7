"""Finds where in the hourly files to start reading, by a binary search on height, time or oid."""

import contextlib
import re
from collections.abc import Callable
from itertools import islice

from hlingest.node.paths import FilePosition, HourFile
from hlingest.node.times import NS_PER_MS, TIME_PATTERN, parse_time
from hlingest.tail.compression import CorruptFileError
from hlingest.tail.disk import Disk, read_whole

_PROBE_BYTES = 64 << 10
_MAX_PROBE_BYTES = 4 << 20
_LONGEST_LINE_BYTES = 128 << 20
_NEAR_BYTES = 4 << 20  # this much is quicker read than searched
_SAMPLES = 16
_NEAR_HEIGHTS = 1000

HEAD_BYTES = 1000  # a line's height and time stand within this many bytes of its start
HEIGHT = re.compile(rb'"block_number":\s*([0-9]{1,18})\s*[,}]')
_TIME = re.compile(
    rb'"(?:block_)?time":\s*"(%b)"|"(?:time|timestampMs)":\s*([0-9]{1,13})\s*[,}]'
    % TIME_PATTERN[1:-1].encode()
)
_NEW_OID = re.compile(rb'"oid":\s*([0-9]{1,19})[^\n]*"new"')

# A function that reads a search key (a number that rises through the files) from some lines.
# It returns None if they show none.
KeyReader = Callable[[bytes], int | None]


def time_key(lines: bytes) -> int | None:
    """Returns the first time in some lines, in nanoseconds, or None if they have none."""
    match = _TIME.search(lines)
    if not match:
        return None
    return parse_time(match[1].decode()) if match[1] else int(match.groups()[-1]) * NS_PER_MS


def oid_key(lines: bytes) -> int | None:
    """Returns the highest oid among the new orders in some lines of diffs, or None."""
    return max(map(int, _NEW_OID.findall(lines)), default=None)


def height_key(lines: bytes) -> int | None:
    """Returns the first block height in some lines, or the second if the first looks corrupt.

    The first looks corrupt if the third height is 0 to `_NEAR_HEIGHTS` above the second, but the
    second is not that close above the first. Returns None if the lines have no height.
    """
    heights = [int(match[1]) for match in islice(HEIGHT.finditer(lines), 3)]
    if len(heights) == 3 and 0 <= heights[2] - heights[1] <= _NEAR_HEIGHTS:
        return heights[0] if 0 <= heights[1] - heights[0] <= _NEAR_HEIGHTS else heights[1]
    return heights[0] if heights else None


def believed_time_key(lines: bytes) -> int | None:
    """Returns the block time in ns at the start of some lines, passing over a corrupt first line.

    The second line's time is used if the second and third heights are close together but the first
    is not close below them. Lines without heights give the first time found, or None.
    """
    height = height_key(lines)
    match = next((each for each in HEIGHT.finditer(lines) if int(each[1]) == height), None)
    at = lines.rfind(b'"block_time"', 0, match.start()) if match else 0
    return time_key(lines[max(at, 0) :])


def chain_height_key(chain_start_ns: int, known: tuple[int, int] | None) -> KeyReader:
    """Returns a function that reads a height from lines, adjusted to keep rising across chains.

    Lines before the block time `chain_start_ns` count as height 0. `known`, if given, is a block's
    height and time, and lines after that time count as higher than that block.
    """

    def key(lines: bytes) -> int | None:
        height, time_ns = height_key(lines), time_key(lines)
        if height is None or time_ns is None:
            return height
        if time_ns < chain_start_ns:
            return 0
        return max(height, known[0] + 1) if known and time_ns > known[1] else height

    return key


def line_heads(lines: bytes, count: int) -> list[bytes]:
    """Returns the first bytes of each of the last `count` lines, last line first."""
    heads, end = list[bytes](), len(lines) - lines.endswith(b"\n")
    while end > 0 and len(heads) < count:
        start = lines.rfind(b"\n", 0, end) + 1
        heads.append(lines[start : min(end, start + HEAD_BYTES)])
        end = start - 1
    return heads


async def first_height(disk: Disk, file: HourFile) -> int | None:
    return await key_at(disk, file, 0, height_key)


async def key_at(disk: Disk, file: HourFile, offset: int, key: KeyReader) -> int | None:
    """Returns the search key (such as the height) of the line that starts at an offset in a file.

    A compressed file is always read at its start.
    """
    if not file.compressed:
        return key(await disk.probe(file.path, offset, _PROBE_BYTES))
    with contextlib.suppress(CorruptFileError):
        async with contextlib.aclosing(read_whole(disk, file.path, _PROBE_BYTES)) as chunks:
            return key(await anext(chunks, b""))
    return None


async def locate(disk: Disk, files: list[HourFile], key: KeyReader, last: int) -> FilePosition:
    """Returns the start of a line at or shortly before the first line whose key is above `last`.

    `key` reads a rising number, such as the height, from lines. In a compressed file the position
    is always the file's start, and without files it is hour 0, offset 0.
    """
    low, high = 0, len(files)
    while high - low > 1:
        middle = (low + high) // 2
        first = await key_at(disk, files[middle], 0, key)
        low, high = (middle, high) if first is not None and first <= last else (low, middle)
    if not files:
        return FilePosition(0, 0)
    file = files[low]
    if file.compressed:
        return FilePosition(file.hour, 0)
    offset, _ = await _bisect(disk, file, key, range(last + 1), 0, file.size)
    if file.size - offset <= 2 * _NEAR_BYTES < offset:
        offset = await _before_rewind(disk, file, key, last) or offset
    return FilePosition(file.hour, offset)


async def _before_rewind(disk: Disk, file: HourFile, key: KeyReader, last: int) -> int | None:
    """Looks for an offset near the key `last` in a file whose heights go back at some point.

    A file can end among a restarted node's repeats, before they have come back to the heights that
    it held already. A binary search misses those heights, so this samples the whole file. Returns
    None if no sample leads to a key above `last`.
    """
    low, low_key = 0, 0
    for sample in range(1, _SAMPLES + 1):
        high = (file.size - _NEAR_BYTES) * sample // _SAMPLES
        if not (line := await _line_after(disk, file, high, key)):
            continue
        if not low_key <= line[1] <= last:
            offset, passes_last = await _bisect(
                disk, file, key, range(low_key, last + 1), low, high
            )
            if passes_last or line[1] > last or await _passes(disk, file, key, last, offset):
                return offset
        low, low_key = line
    return None


async def _passes(disk: Disk, file: HourFile, key: KeyReader, last: int, offset: int) -> bool:
    """Returns whether a line in the few megabytes after an offset has a key above `last`."""
    lines = (await disk.probe(file.path, offset, 2 * _NEAR_BYTES)).split(b"\n")
    return any((key(line[:_PROBE_BYTES]) or 0) > last for line in lines)


async def _bisect(
    disk: Disk, file: HourFile, key: KeyReader, before: range, low: int, high: int
) -> tuple[int, bool]:
    """Bisects a file for an offset shortly before the lines' keys leave the range `before`.

    It searches between the byte offsets `low` and `high`, and also returns whether any key that it
    saw was above the range. Heights can go back, so there may be several such offsets. Any will do,
    since blocks that are written again are equal.
    """
    above = False
    while high - low > _NEAR_BYTES:
        middle = (low + high) // 2
        line = await _line_after(disk, file, middle, key)
        above |= bool(line and line[1] >= before.stop)
        low, high = (line[0], high) if line and line[1] in before else (low, middle)
    return low, above


async def _line_after(
    disk: Disk, file: HourFile, offset: int, key: KeyReader
) -> tuple[int, int] | None:
    """Returns the offset and the search key of the first line that begins after an offset.

    Returns None if no line begins there, or if the line shows no key.
    """
    size, furthest = _PROBE_BYTES, offset + _LONGEST_LINE_BYTES
    while offset < furthest and (data := await disk.probe(file.path, offset, size)):
        if start := data.find(b"\n") + 1:
            found = await key_at(disk, file, offset + start, key)
            return None if found is None else (offset + start, found)
        offset, size = offset + len(data), min(size * 4, _MAX_PROBE_BYTES)
    return None
