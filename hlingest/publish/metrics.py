"""The publisher's Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hlingest.publish.book_feed import BookFeed
from hlingest.publish.trade_feed import TradeFeed

_PREFIX = "hlingest_publish_"


class Metrics(Collector):
    def __init__(self, books: BookFeed, trades: TradeFeed) -> None:
        self._books, self._trades = books, trades

    def collect(self) -> Iterator[Metric]:
        shared, lanes = self._books.shared, list(self._books.lanes.values())
        messages = CounterMetricFamily(_PREFIX + "messages", "Messages", labels=["kind", "outcome"])
        for labels, count in shared.broker.counts.items():
            messages.add_metric(labels, count)
        yield messages
        yield CounterMetricFamily(_PREFIX + "gaps", "Gaps told", shared.gaps + self._trades.gaps)
        heights = [height for lane in lanes if (height := lane.stored_to) is not None]
        gauges = {
            "connected": ("Whether the stream can be written to", shared.broker.is_up.is_set()),
            "height": (
                "Up to which its books are stored",
                min(heights, default=0) * self._books.is_open,
            ),
            "trades_height": ("Up to which trades are stored", self._trades.stored_to.height),
            "lacking_books": ("Books that it is not storing", len(lanes) - len(heights)),
            "queued_bytes": ("Of books' messages that wait", shared.queued_bytes),
            "peers": ("Other publishers that are alive", len(shared.peers)),
        }
        for name, (text, value) in gauges.items():
            yield GaugeMetricFamily(_PREFIX + name, text, value)
