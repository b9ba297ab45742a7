"""The publisher's Prometheus metrics, and their server."""

import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from typing import NamedTuple

import structlog
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hlingest.config import Address
from hlingest.serve.listening import listen_on

log = structlog.get_logger()

_PREFIX = "hlingest_publish_"
_GAUGES = {
    "connected": "Whether the stream can be written to",
    "height": "Up to which its books are stored",
    "trades_height": "Up to which trades are stored",
    "behind_seconds": "How long ago the daemon had the oldest block that is not stored yet",
    "lacking_books": "Books that it is not storing",
    "queued_bytes": "Bytes of book messages that wait to be stored",
    "peers": "Other publishers that are alive",
}


class PublisherMetrics(NamedTuple):
    """The values of the publisher's Prometheus metrics at one moment."""

    messages: Counter[tuple[str, str]]  # by kind of subject, and outcome
    gaps: int
    connected: bool
    peers: int
    height: int = 0
    trades_height: int = 0
    behind_seconds: float = 0
    lacking_books: int = 0
    queued_bytes: int = 0


@contextlib.asynccontextmanager
async def serving_metrics(
    address: Address | None, figures: Callable[[], PublisherMetrics]
) -> AsyncIterator[None]:
    """Serves `/metrics` at an address, if there is one, for as long as the context lasts."""
    registry, app = CollectorRegistry(), web.Application()
    registry.register(_PublisherCollector(figures))

    async def metrics(request: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_LATEST}
        return web.Response(body=generate_latest(registry), headers=headers)

    app.router.add_get("/metrics", metrics)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        if address:
            for listener in listen_on(address, "--metrics"):
                await web.SockSite(runner, listener).start()
                log.info("listening", metrics=str(Address(address.host, listener.getsockname()[1])))
        yield
    finally:
        await runner.cleanup()


class _PublisherCollector(Collector):
    """A Prometheus collector that reads the publisher's metrics afresh on each scrape."""

    def __init__(self, figures: Callable[[], PublisherMetrics]) -> None:
        self._figures = figures

    def collect(self) -> Iterator[Metric]:
        figures = self._figures()
        messages = CounterMetricFamily(_PREFIX + "messages", "Messages", labels=["kind", "outcome"])
        for labels, count in figures.messages.items():
            messages.add_metric(labels, count)
        yield messages
        yield CounterMetricFamily(_PREFIX + "gaps", "Gaps told", figures.gaps)
        for name, text in _GAUGES.items():
            yield GaugeMetricFamily(_PREFIX + name, text, getattr(figures, name))
