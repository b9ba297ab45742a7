"""Bundles the parts of the daemon that request handlers and channels may read."""

from collections.abc import Mapping
from dataclasses import dataclass

from hlingest.config import DeliverySettings
from hlingest.events.log import EventLog
from hlingest.events.store import EventStore, Presence
from hlingest.node.info import InfoClient
from hlingest.node.markets import Markets
from hlingest.node.paths import MAIN_STREAMS, Stream
from hlingest.node.schema import Limits
from hlingest.serve.monitor import Monitor
from hlingest.serve.served_books import ServedBooks


@dataclass(frozen=True)
class View:
    """References to the parts of the daemon that request handlers and channels may read.

    It holds no state of its own. Code that needs only one of these parts is given that part.
    """

    limits: Limits
    delivery: DeliverySettings
    monitor: Monitor  # health and counters, which all parts report to
    books: ServedBooks  # changed by the hub
    events: EventStore  # changed by its own feeds
    markets: Markets  # replaced by `daemon.market_ids`
    info: InfoClient | None  # the node's info server

    @property
    def logs(self) -> Mapping[Stream, EventLog]:
        return self.events.logs

    def lacks(self, stream: Stream) -> bool:
        """Returns whether the node is known not to write a stream."""
        if stream in MAIN_STREAMS:
            return self.monitor.lacks(stream)
        return self.monitor.lacks(stream) and self.events.presence(stream) is Presence.ABSENT
