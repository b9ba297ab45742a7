"""Chooses the files, and cuts the work by time and by coin."""

import heapq
from collections import Counter
from itertools import groupby, islice, pairwise

from hlingest.backend import choose_backend
from hlingest.backend.codec import Run
from hlingest.backfill.job import Job, Request
from hlingest.backfill.shuffle import decode
from hlingest.errors import UsageError
from hlingest.node.paths import BOOK_STREAMS, HourFile, Stream
from hlingest.offline.moments import Moment
from hlingest.offline.snapshots import peek_snapshot_height
from hlingest.read.lines import Span
from hlingest.tail.archive import Archive, files_between
from hlingest.tail.locate import height_key, time_key

_USUAL_COMPRESSION = 15
_SAMPLED_RUNS = 30


def plan(request: Request, archive: Archive) -> Job:
    settings, promises = request.settings, archive.layout.promises
    if not promises.heights and any(
        each and each.is_height for each in (request.start, request.end)
    ):
        raise UsageError("plain files have no heights; give --from and --to as times")
    start, end = request.start, request.end
    if start and end and start.is_height == end.is_height and start.value > end.value:
        raise UsageError("--from is after --to")
    height = peek_snapshot_height(settings)
    height = height if promises.heights else None
    files = {}
    for stream, found in archive.files.items():
        # Books need every block since their snapshot, wanted or not.
        needs_all = settings.snapshot and stream is not Stream.FILLS
        first = start if start and not needs_all else Moment(height, True) if height else None
        is_keyed = promises.heights or stream is not Stream.DIFFS
        files[stream] = _between(request, found, first, end) if is_keyed else found
    engine = choose_backend(settings.engine, settings.limits).name
    return Job(
        request, engine, archive.layout, files, height, _segments(files, settings.segment_bytes)
    )


def spread_coins(job: Job, shards: int) -> None:
    """Deals the busiest coins out evenly. The others go by a hash."""
    stream = job.book_streams[0]
    load: Counter[str] = Counter()
    for span in islice(decode(job, job.backend(), stream, job.files[stream][0]), _SAMPLED_RUNS):
        if isinstance(span, Span) and isinstance(span.decoded, Run):
            events = span.decoded.events
            load.update(each.coin if stream is Stream.DIFFS else each.order.coin for each in events)
    job.shards = shards
    lightest = [(0, shard) for shard in range(shards)]
    for coin, count in load.most_common():
        total, job.placed_coins[coin] = lightest[0]
        heapq.heapreplace(lightest, (total + count, job.placed_coins[coin]))


def _between(
    request: Request, files: list[HourFile], first: Moment | None, last: Moment | None
) -> list[HourFile]:
    opener = request.source.open
    if first:
        key = height_key if first.is_height else time_key
        files = files_between(files, key, first.value - 1, None, opener)
    if last:
        files = files_between(
            files, height_key if last.is_height else time_key, None, last.value, opener
        )
    return files


def _segments(files: dict[Stream, list[HourFile]], segment_bytes: int) -> list[int]:
    streams = [files[stream] for stream in BOOK_STREAMS if stream in files]
    every = sorted(file for stream in streams for file in stream)
    if not every:
        return []
    # A saved position names its file by the hour, so each must have one of its own.
    if not all(0 < a.hour < b.hour for stream in streams for a, b in pairwise(stream)):
        return [every[-1].hour]
    ends, size = [], 0
    for hour, of_hour in groupby(every, lambda file: file.hour):
        size += sum(file.size * (_USUAL_COMPRESSION if file.compressed else 1) for file in of_hour)
        if size >= segment_bytes or hour == every[-1].hour:
            ends.append(hour)
            size = 0
    return ends
