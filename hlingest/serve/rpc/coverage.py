"""`GetCoverage`."""

from hlingest.events.errors import NotYetError
from hlingest.node.paths import MAIN_STREAMS, Stream
from hlingest.serve.view import View
from hlingest.v1 import orderbook_pb2 as pb


async def coverage_of(view: View) -> pb.GetCoverageResponse:
    monitor = view.monitor
    response = pb.GetCoverageResponse(coins=sorted(view.limits.allowed_coins), ready=monitor.ready)
    for stream in (Stream.STATUSES, Stream.FILLS, Stream.MISC_EVENTS):
        if view.lacks(stream) or not (
            stream in MAIN_STREAMS or view.events.presence(stream).has_files
        ):
            continue
        try:
            coverage = await view.events.coverage(stream)
        except OSError as error:
            raise NotYetError(f"the node's files cannot be listed: {error}") from error
        is_stale = monitor.stale or view.events.is_stalled(stream)
        told = response.streams.add(stream=stream.label, stale=is_stale)
        for first, last, _ in coverage.ranges:
            told.first_height, told.first_time_ns = first.height, first.time_ns
            told.last_height, told.last_time_ns = last.height, last.time_ns
        for gap in coverage.gaps:
            if gap.stream is stream:
                told.gaps.add(
                    first_height=gap.first,
                    last_height=gap.last,
                    after_time_ns=gap.after_ns,
                    before_time_ns=gap.before_ns,
                    cause=gap.cause,
                    coin=gap.coin,
                    user=gap.user,
                )
    return response
