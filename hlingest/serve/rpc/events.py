"""Base classes and helpers for the gRPC channels of events."""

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
    """The base of the gRPC channels of events, which encodes their notices of gaps."""

    def on_gap(self, gap: Gap, cursors: Mapping[Stream, Cursor]) -> bytes:
        cursor = format_cursors(cursors) if len(cursors) == len(self.streams) else ""
        notice = pb.Gap(
            first_height=gap.first, last_height=gap.last, cause=gap.cause, cursor=cursor
        )
        # `gaps` has the same field number in every response with events, so any type will do.
        return pb.SubscribeTradesResponse(gaps=[notice]).SerializeToString()


@dataclass(frozen=True)
class FilteredEvents(RpcEvents):
    """A gRPC channel whose events a client can filter by coin, by user, or by both."""

    is_by_user: bool  # whether the subjects are users, and not coins
    coins: frozenset[str]  # a further filter where the subjects are users; empty for all

    def subject_of(self, coin: str, user: str) -> str | None:
        """Returns an event's subject (its user or its coin), or None if `coins` excludes it."""
        if self.coins and coin not in self.coins:
            return None
        return user if self.is_by_user else coin

    def subject_of_gap(self, gap: Gap) -> str | None:
        return gap.user if self.is_by_user else gap.coin


def place_fields(stream: Stream, block: EventBlock, index: int) -> Fields:
    """Returns the `height`, `index` and `cursor` fields that locate an event in its stream."""
    cursor = format_cursors({stream: Cursor.after(block, index)})
    return {"height": block.height, "index": index, "cursor": cursor}
