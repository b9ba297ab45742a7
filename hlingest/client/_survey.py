"""The gRPC calls of a survey, in which a client asks each daemon what it can serve.

There is no I/O here: the clients make the calls.
"""

from collections.abc import Iterator

import grpc
from google.protobuf.message import Message

from hlingest.client._connection import failure, is_transient
from hlingest.client._coverage import DaemonReport
from hlingest.v1 import orderbook_pb2 as pb


class Questionnaire:
    """A survey of one daemon: it lists the calls to make, and gathers the answers into a report."""

    def __init__(self, address: str, *, with_markets: bool) -> None:
        self.report = DaemonReport(address)
        self._with_markets = with_markets

    def calls(self) -> Iterator[tuple[str, Message]]:
        """Yields the name and the request of each gRPC call to make.

        Pass each call's answer to `on_answer`, or its error to `on_error`, before taking the next
        call.
        """
        yield "GetCoverage", pb.GetCoverageRequest()
        is_earlier_release = self.report.coverage is None
        if is_earlier_release and not self.report.failure:
            yield "GetStatus", pb.GetStatusRequest()
        if (is_earlier_release or self._with_markets) and not self.report.failure:
            yield "GetMarkets", pb.GetMarketsRequest()

    def on_answer(self, answer: Message) -> None:
        if isinstance(answer, pb.GetCoverageResponse):
            self.report.coverage = answer
        elif isinstance(answer, pb.GetStatusResponse):
            self.report.status = answer
        elif isinstance(answer, pb.GetMarketsResponse):
            self.report.markets = list(answer.markets)

    def on_error(self, error: grpc.RpcError) -> None:
        """Records why a call failed in the report, unless the daemon lacks that gRPC method."""
        if error.code() is not grpc.StatusCode.UNIMPLEMENTED:
            self.report.failure = str(failure(self.report.address, error))
            self.report.is_down = is_transient(error)
