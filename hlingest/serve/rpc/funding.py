"""The gRPC channel of funding payments."""

from collections.abc import Container, Iterator
from dataclasses import dataclass

from hlingest.engine.misc_events import MiscBlock
from hlingest.node.paths import Stream
from hlingest.serve.delivery.events import EncodedEvent
from hlingest.serve.rpc.events import FilteredEvents, place_fields
from hlingest.serve.rpc.wire import as_item
from hlingest.v1 import orderbook_pb2 as pb


@dataclass(frozen=True)
class FundingChannel(FilteredEvents):
    needs = Stream.MISC_EVENTS
    comes_in_bursts = True

    def on_misc_events(
        self, block: MiscBlock, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for index, time_ms, (user, coin, amount, szi, rate) in block.payments(after):
            subject = self.subject_of(coin, user)
            if subject is None or subject not in subjects:
                continue
            message = pb.FundingPayment(
                coin=coin,
                user=user,
                time_ms=time_ms,
                amount=amount,
                szi=szi,
                rate=rate,
                **place_fields(Stream.MISC_EVENTS, block, index),
            )
            yield subject, index, as_item(message.SerializeToString())
