"""The gRPC channel of funding payments."""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

from hlingest.engine.misc_events import MiscBlock
from hlingest.node.cursor import cursor_formatter
from hlingest.node.funding import Payment
from hlingest.node.paths import Stream
from hlingest.serve.delivery.events import EncodedEvent
from hlingest.serve.rpc.events import FilteredEvents
from hlingest.v1 import orderbook_pb2 as pb


@dataclass(frozen=True)
class FundingChannel(FilteredEvents):
    """The gRPC channel of hourly funding payments, filtered by coin or user."""

    needs = Stream.MISC_EVENTS
    comes_in_bursts = True

    is_unfiltered: bool = False  # if so, all payments share a subject and are encoded together

    def on_misc_events(
        self, block: MiscBlock, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        format_cursor = cursor_formatter(Stream.MISC_EVENTS, block.height, block.time_ns)
        for subject, wanted in groupby(self._wanted(block, subjects, after), itemgetter(0)):
            response = pb.SubscribeFundingResponse()
            for _, index, time_ms, (user, coin, amount, szi, rate) in wanted:
                response.payments.add(
                    coin=coin,
                    user=user,
                    height=block.height,
                    time_ms=time_ms,
                    amount=amount,
                    szi=szi,
                    rate=rate,
                    index=index,
                    cursor=format_cursor(index),
                )
            yield subject, index, response.SerializeToString()

    def _wanted(
        self, block: MiscBlock, subjects: Container[str], after: int
    ) -> Iterator[tuple[str, int, int, Payment]]:
        """Yields (subject, index, time in ms, payment) for each payment that somebody follows."""
        for index, time_ms, payment in block.payments(after):
            subject = "" if self.is_unfiltered else self.subject_of(payment.coin, payment.user)
            if subject is not None and subject in subjects:
                yield subject, index, time_ms, payment
