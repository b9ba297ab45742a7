"""Checks which streams the node writes, how promptly, and how fast its disk fills."""

import asyncio
import re
import statistics
import time
from dataclasses import dataclass, field

from hlingest.config import Settings
from hlingest.doctor.finding import Finding
from hlingest.following.node_files import NodeFiles
from hlingest.node.paths import MAIN_STREAMS, HourFile, Stream, hour_name, hour_start_s
from hlingest.node.times import NS_PER_S, TIME_PATTERN, parse_time
from hlingest.tail.detect import Output, detect
from hlingest.tail.disk import Disk
from hlingest.tail.locate import time_key
from hlingest.tail.misdated import up_to_written

_WATCH_S = 3
_STALLED_S = 5
_ABANDONED_S = 600
_HOUR_S = 3600
_LOOK_S = 0.02
_BUFFERED_S = 0.12  # the node's buffer adds about 190 ms
_LAST_BYTES = 4 << 20
_FEW_HOURS = 72  # the official pruner can take this long to delete a file
_LOCAL_TIME = re.compile(rb'"local_time":\s*"(%b)"' % TIME_PATTERN[1:-1].encode())


@dataclass
class _WriteTiming:
    """The measurements from watching the order statuses' file grow for a few seconds."""

    delays_s: list[float] = field(default_factory=list)  # from a line's local_time to its arrival
    rests_inside_line: list[bool] = field(default_factory=list)  # at each pause in its growth


async def find_streams(files: NodeFiles, settings: Settings) -> tuple[list[Finding], Output | None]:
    """Checks that the node's files exist and can be read.

    Returns the findings, and the layout and streams that were detected, if any.
    """
    disk = files.disk
    try:
        found = await detect(disk, settings.layout)
        if found:
            for stream in found[0].streams:
                if newest := await _newest(disk, found[0], stream):
                    await disk.probe(newest.path, 0, 1)
    except OSError as error:
        cure = "start the container" if settings.docker else "run hlingest with the node's group"
        return [Finding("permissions", "fail", f"cannot read the files: {error}", cure)], None
    if not found:
        cure = f"start the node with {Stream.STATUSES.node_flag}, or correct data_dir"
        return [Finding("streams", "fail", f"no order statuses in {disk.data_dir}", cure)], None
    output = found[0]
    streams = ", ".join(each.label for each in MAIN_STREAMS if each in output.streams)
    return [
        Finding("permissions", "ok", f"the files in {disk.data_dir} can be read"),
        Finding("streams", "ok", f"{streams}; layout {output.layout}"),
    ], output


async def examine(disk: Disk, output: Output, settings: Settings) -> list[Finding]:
    """Watches the node's files for a few seconds, and checks its flags, buffering, lag and disk.

    `output` is the layout and the streams that `find_streams` detected.
    """
    try:
        before, began = await _sizes(disk, output), time.monotonic()
        watch = await _watch(disk, output)
        after = await _sizes(disk, output)
        grown = sum(max(0, size - before.get(path, 0)) for path, size in after.items())
        return [
            _flags(output, settings),
            await _misc_events(disk, output),
            _buffering(watch),
            await _lag(disk, output, settings),
            await _disk(disk, grown / (time.monotonic() - began)),
        ]
    except OSError as error:
        return [Finding("lag", "fail", f"the files became unreadable: {error}", "try again")]


async def _misc_events(disk: Disk, output: Output) -> Finding:
    """Reports whether the node writes the optional `misc_events` stream (funding, transfers).

    If it does not, the finding names the features that the stream would enable.
    """
    stream, state = Stream.MISC_EVENTS, "not written"
    if newest := await _newest(disk, output, stream):
        statuses = await _newest(disk, output, Stream.STATUSES) or newest
        # Where empty blocks leave no line, only each hour's funding is sure to come.
        quiet_s = 0 if output.layout.guarantees.one_line_per_block else _HOUR_S
        if _written_s(statuses) - _written_s(newest) <= quiet_s + _ABANDONED_S:
            return Finding(stream.label, "ok", "the node writes funding and transfers")
        state = f"not written since hour {hour_name(newest.hour)}"
    gain = "SubscribeFunding, funding and ledger history, and backfill's funding table"
    return Finding(stream.label, "ok", f"{state}; {stream.node_flag} would add {gain}")


def _written_s(file: HourFile) -> float:
    """Returns when the node last wrote to an hourly file, in Unix seconds.

    The time is capped at the hour's end, since compressing the file later changes its mtime.
    """
    return min(file.modified, hour_start_s(file.hour) + _HOUR_S)


def _flags(output: Output, settings: Settings) -> Finding:
    """Checks that the node was started with the flags that exact books and trades need."""
    missing = [each.node_flag for each in MAIN_STREAMS if each not in output.streams]
    if not output.layout.guarantees.heights:
        missing.append("--batch-by-block")
    cure = f"start the node with {' '.join(missing)}"
    if settings.statuses_only:
        return Finding("node flags", "fail", "the diffs are ignored", "unset statuses_only")
    if missing == [Stream.FILLS.node_flag]:
        return Finding("node flags", "warn", "there are no fills, and so no trades", cure)
    if missing:
        return Finding("node flags", "fail", "books can only be approximate", cure)
    return Finding("node flags", "ok", "none is missing")


def _buffering(watch: _WriteTiming) -> Finding:
    """Warns if the node seems to buffer its output instead of writing each line at once.

    The signs are that lines typically arrive late, or that the file mostly ends in a partial line.
    """
    rests = watch.rests_inside_line
    if len(rests) < 3 and len(watch.delays_s) < 3:
        return Finding("buffering", "skip", "the files are not growing")
    delay_s = statistics.median(watch.delays_s or [0])
    if delay_s > _BUFFERED_S or sum(rests) > len(rests) / 2:
        cure = "start the node with --disable-output-file-buffering"
        return Finding("buffering", "warn", "the node holds its output back", cure)
    return Finding("buffering", "ok", "lines arrive whole and at once")


async def _lag(disk: Disk, output: Output, settings: Settings) -> Finding:
    """Checks how far the slowest stream's last block is behind the wall clock, ignoring fills."""
    times = {}
    for stream in sorted(output.streams - {Stream.FILLS}):
        file = await _newest(disk, output, stream)
        if file and not file.compressed and (time_ns := await _last_time(disk, file)):
            times[stream] = time_ns / NS_PER_S
    if not times:
        return Finding("lag", "skip", "the newest files show no time")
    slowest = min(times, key=times.__getitem__)
    lag_s = time.time() - times[slowest]
    detail = f"the last block of the {slowest.label} is {lag_s:,.1f} s old"
    if max(times.values()) - times[slowest] > max(settings.stale_after_s, _STALLED_S):
        cure = f"the books wait for them; start the node with {slowest.node_flag}"
        return Finding("lag", "fail", f"{detail}, while the others go on", cure)
    if abs(lag_s) <= (settings.max_lag_s or settings.stale_after_s):
        return Finding("lag", "ok", detail)
    cure = "check that the node runs and is in sync, and that this host's clock is right"
    return Finding("lag", "fail" if settings.max_lag_s and lag_s > 0 else "warn", detail, cure)


async def _disk(disk: Disk, bytes_per_s: float) -> Finding:
    """Checks how soon the disk will be full at the rate at which the node's files grow."""
    free = (await disk.space()).free_bytes
    detail = f"{free / 1e9:,.1f} GB are free"
    if not bytes_per_s:
        return Finding("disk", "skip", f"{detail}; the files are not growing")
    hours = free / bytes_per_s / 3600
    detail += f", full in {hours:,.1f} hours at {bytes_per_s * 3600 / 1e9:,.2f} GB an hour"
    if hours < _FEW_HOURS:
        return Finding("disk", "warn", detail, "keep `hlingest archive --prune` running by a timer")
    return Finding("disk", "ok", detail)


async def _watch(disk: Disk, output: Output) -> _WriteTiming:
    """Polls the newest statuses file for a few seconds, and measures how its lines arrive."""
    watch, until = _WriteTiming(), time.monotonic() + _WATCH_S
    last, has_grown = await _newest(disk, output, Stream.STATUSES), False
    while time.monotonic() < until:
        await asyncio.sleep(_LOOK_S)
        file, seen_s = await _newest(disk, output, Stream.STATUSES), time.time()
        if last and file and last.path == file.path and not file.compressed:
            if file.size > last.size:
                found = _LOCAL_TIME.search(await disk.probe(file.path, last.size, 4096))
                delay_s = seen_s - parse_time(found[1].decode()) / NS_PER_S if found else -1
                if 0 <= delay_s < _WATCH_S:
                    watch.delays_s.append(delay_s)
            elif has_grown:
                ending = await disk.probe(file.path, file.size - 1, 1)
                watch.rests_inside_line.append(ending != b"\n")
            has_grown = file.size > last.size
        last = file
    return watch


async def _last_time(disk: Disk, file: HourFile) -> int | None:
    """Returns the block time, in Unix nanoseconds, of a file's last line that has one.

    Only the last 4 MiB are searched. Returns None if no line there has a time.
    """
    end = await disk.probe(file.path, max(0, file.size - _LAST_BYTES), _LAST_BYTES)
    return next(filter(None, map(time_key, reversed(end.splitlines()))), None)


async def _newest(disk: Disk, output: Output, stream: Stream) -> HourFile | None:
    files = up_to_written(await disk.hours(output.layout.folder(stream)))
    return files[-1] if files else None


async def _sizes(disk: Disk, output: Output) -> dict[str, int]:
    listings = [await disk.hours(output.layout.folder(each)) for each in output.streams]
    return {file.path: file.size for files in listings for file in files if not file.compressed}
