"""The questions that a survey puts to each daemon. The clients do the asking."""

from collections.abc import Iterator

import grpc
from google.protobuf.message import Message

from hlingest.client._connection import failure, may_pass
from hlingest.client._coverage import Report
from hlingest.v1 import orderbook_pb2 as pb


class Questionnaire:
    """Gives the calls to make to one daemon, and gathers their answers into a report."""

    def __init__(self, address: str, *, with_markets: bool) -> None:
        self.report = Report(address)
        self._with_markets = with_markets

    def calls(self) -> Iterator[tuple[str, Message]]:
        """Yields each call's name and request. Its outcome must be given before the next."""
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
        if error.code() is not grpc.StatusCode.UNIMPLEMENTED:
            self.report.failure = str(failure(self.report.address, error))
            self.report.is_down = may_pass(error)
