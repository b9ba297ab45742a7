"""Exports the daemon's counters and gauges as Prometheus metrics.

No label comes from the node's files, so every label set is bounded.
"""

import time
from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hlingest.engine.breaker import BreakerState
from hlingest.events.sources import SIDE_STREAMS
from hlingest.node.novelties import UNKNOWN_FIELD, counts_of
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_S
from hlingest.read.tally import ERROR_KINDS, EVENT_KINDS
from hlingest.serve.hub import Hub
from hlingest.serve.status import status_of

_FAULT_KINDS = (
    "bad_twap",
    "bad_misc_event",
    "gap",
    "contradiction",
    "resync_failure",
    "audit_mismatch",
    "checkpoint_failure",
    "check_disabled",
    "index_failure",
)
_ODDITIES = (
    "filtered",
    "unknown_endings",
    "unknown_diffs",
    "unknown_statuses",
    "unknown_fields",
    "unknown_misc_events",
    "unserved_misc_events",
    "missing_anchors",
    "uncrossed_orders",
    "repeated_lines",
)
_COUNTERS = {
    "rewinds": "Times that a stream went back to blocks it had already",
    "blocks": "Blocks applied",
    "trades": "Trades among the fills",
    "funding_payments": "Funding payments among the misc_events",
    "ledger_updates": "Transfers and other ledger updates among the misc_events",
    "breaker_trips": "Times that the circuit breaker opened",
    "resyncs": "Times that the books were replaced from a snapshot of the node's",
    "audits": "Comparisons with a snapshot of the node's",
    "false_alarms": "Checks that failed on books which a snapshot then showed to be right",
    "checkpoints": "Checkpoints written",
    "hourly_snapshots": "Snapshots written to snapshot_dir",
    "pieces_encoded": "Updates encoded, each once for all its subscribers",
    "messages_sent": "Messages sent to subscribers",
    "subscribers_dropped": "Subscribers ended for being too slow",
}
_GAUGES = {
    "ready": "Caught up, not stale, and publishing",
    "caught_up": "At the end of the files",
    "stale": "No new block for a while",
    "height": "Height of the last block applied",
    "orders": "Resting orders",
    "stops": "Trigger orders",
    "subscribers": "Open streams",
}


def registry_for(hub: Hub) -> CollectorRegistry:
    """Returns a Prometheus registry with the metrics of the daemon and of its process."""
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    monitor = hub.view.monitor
    for collector in (_DaemonCollector(hub), monitor.block_seconds, monitor.flush_seconds):
        registry.register(collector)
    return registry


class _DaemonCollector(Collector):
    """Reads the daemon's current counters and gauges each time Prometheus scrapes them."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub

    def collect(self) -> Iterator[Metric]:
        yield from self._counters()
        yield from self._gauges()

    def _counters(self) -> Iterator[Metric]:
        counts = self._hub.view.monitor.counts.copy()
        counts["unknown_fields"] = sum(counts_of(UNKNOWN_FIELD, counts).values())
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(f"hlingest_{name}", meaning, counts[name])
        for name, meaning, label, keys in (
            ("events", "Valid events", "kind", EVENT_KINDS),
            ("errors", "Entries made in the error ring", "kind", ERROR_KINDS + _FAULT_KINDS),
            (
                "oddities",
                "Events that are no errors, yet changed nothing as given",
                "kind",
                _ODDITIES,
            ),
            (
                "events_read",
                "Events by who read them",
                "by",
                ("read_by_scanner", "read_by_pydantic"),
            ),
        ):
            family = CounterMetricFamily(f"hlingest_{name}", meaning, labels=[label])
            for key in keys:
                family.add_metric([key.removeprefix("read_by_")], counts[key])
            yield family

    def _gauges(self) -> Iterator[Metric]:
        status, view, now = status_of(self._hub), self._hub.view, time.time()
        for name, meaning in _GAUGES.items():
            yield GaugeMetricFamily(f"hlingest_{name}", meaning, status[name])
        readers = view.monitor.readers.values()
        lags = {
            each.stream.label: now - each.time_ns / NS_PER_S for each in readers if each.time_ns
        }
        if head := view.logs[Stream.FILLS].head:
            lags[Stream.FILLS.label] = now - head.time_ns / NS_PER_S
        stalled = {each.label: each in view.events.stalled() for each in SIDE_STREAMS}
        yield _labelled_gauge(
            "stream_stalled", "1 while it has stopped and the books go on", "stream", stalled
        )
        breaker = {state.value: state is view.monitor.breaker.state for state in BreakerState}
        yield _labelled_gauge(
            "lag_seconds", "The clock less the last block time read", "stream", lags
        )
        yield _labelled_gauge("books", "Books", "quality", status["books_by_quality"])
        yield _labelled_gauge(
            "breaker_state", "1 for the circuit breaker's state", "state", breaker
        )
        fullest = max(
            (each.buffered_bytes for each in self._hub.subscriptions.subscribers), default=0
        )
        fill = fullest / view.delivery.subscriber_buffer_bytes
        yield GaugeMetricFamily(
            "hlingest_buffer_fill_ratio", "How full the fullest subscriber's buffer is", fill
        )
        if space := view.monitor.disk_space:
            for name, value in space._asdict().items():
                yield GaugeMetricFamily(
                    f"hlingest_disk_{name}", "Space on the disk of the node's data folder", value
                )
        if view.monitor.checkpoint_time:
            age_s = now - view.monitor.checkpoint_time
            yield GaugeMetricFamily(
                "hlingest_checkpoint_age_seconds", "Age of the newest checkpoint", age_s
            )


def _labelled_gauge(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    """Returns a gauge with one sample for each key of `values`, which becomes its label's value."""
    family = GaugeMetricFamily(f"hlingest_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
