"""What the gRPC channels of events share."""

from collections.abc import Mapping
from dataclasses import dataclass

from hlingest.engine.events import EventBlock
from hlingest.node.cursor import Cursor, format_cursors
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.serve.delivery.events import EventChannel
from hlingest.serve.rpc.messages import Fields
from hlingest.v1 import orderbook_pb2 as pb


@dataclass(frozen=True)
class RpcEvents(EventChannel):
    def on_gap(self, gap: Gap, cursors: Mapping[Stream, Cursor]) -> bytes:
        cursor = format_cursors(cursors) if len(cursors) == len(self.streams) else ""
        told = pb.Gap(first_height=gap.first, last_height=gap.last, cause=gap.cause, cursor=cursor)
        # The field is the same in every response with events.
        return pb.SubscribeTradesResponse(gaps=[told]).SerializeToString()


@dataclass(frozen=True)
class FilteredEvents(RpcEvents):
    """Events that can be asked for by coin, by user, or by both."""

    is_by_user: bool  # or else the subjects are coins
    coins: frozenset[str]  # a further filter where the subjects are users; empty for all

    def subject_of(self, coin: str, user: str) -> str | None:
        """Returns the subject of an event, or None if the further filter leaves it out."""
        if self.coins and coin not in self.coins:
            return None
        return user if self.is_by_user else coin

    def subject_of_gap(self, gap: Gap) -> str | None:
        return gap.user if self.is_by_user else gap.coin


def place_fields(stream: Stream, block: EventBlock, index: int) -> Fields:
    cursor = format_cursors({stream: Cursor.after(block, index)})
    return {"height": block.height, "index": index, "cursor": cursor}
