"""Answers `GetCoverage`, which tells a client for which blocks this daemon has events."""

from hlingest.events.errors import NotYetError
from hlingest.node.paths import MAIN_STREAMS, Stream
from hlingest.serve.view import View
from hlingest.v1 import orderbook_pb2 as pb


async def coverage_of(view: View) -> pb.GetCoverageResponse:
    """Returns the first and last block, and the known gaps, of each stream of events."""
    monitor = view.monitor
    response = pb.GetCoverageResponse(coins=sorted(view.limits.allowed_coins), ready=monitor.ready)
    for stream in (Stream.STATUSES, Stream.FILLS, Stream.MISC_EVENTS):
        if view.lacks(stream):
            continue
        if stream not in MAIN_STREAMS and not view.events.presence(stream).has_files:
            continue
        try:
            coverage = await view.events.coverage(stream)
        except OSError as error:
            raise NotYetError(f"the node's files cannot be listed: {error}") from error
        is_stale = monitor.stale or view.events.is_stalled(stream)
        entry = response.streams.add(stream=stream.label, stale=is_stale)
        for first, last, _ in coverage.ranges:
            entry.first_height, entry.first_time_ns = first.height, first.time_ns
            entry.last_height, entry.last_time_ns = last.height, last.time_ns
        for gap in coverage.gaps:
            if gap.stream is stream:
                entry.gaps.add(
                    first_height=gap.first,
                    last_height=gap.last,
                    after_time_ns=gap.after_ns,
                    before_time_ns=gap.before_ns,
                    cause=gap.cause,
                    coin=gap.coin,
                    user=gap.user,
                )
    return response
