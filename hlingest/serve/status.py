"""The daemon's status and its markets as plain data, for every protocol."""

from typing import Any

from hlingest import __version__
from hlingest.read.tally import errors_in, events_in, shown_counts
from hlingest.serve.hub import Hub
from hlingest.serve.view import View


def status_of(hub: Hub) -> dict[str, Any]:
    """Returns the daemon's health, counters and recent errors as a plain dictionary."""
    view, monitor, state = hub.view, hub.view.monitor, hub.view.books.state
    books = state.qualities.count(state.coins())
    counts = monitor.counts
    return {
        "version": __version__,
        "engine": monitor.engine_name,
        "layout": monitor.output.layout.value if monitor.output else "",
        "streams": sorted(each.label for each in monitor.output.streams) if monitor.output else [],
        "ready": monitor.ready,
        "caught_up": monitor.caught_up,
        "stale": monitor.stale,
        "stalled_streams": [stream.label for stream in view.events.stalled()],
        "breaker": monitor.breaker.state.value,
        "epoch": view.books.epoch,
        "height": view.books.height,
        "lag_ms": view.books.lag_ms,
        "quality": state.qualities.worst().label,
        "books_by_quality": {quality.label: count for quality, count in books.items()},
        "orders": len(state.table),
        "stops": len(state.stops),
        "stops_unknown": state.stops_unknown,
        "subscribers": len(hub.subscriptions.subscribers),
        "counters": {
            "events": events_in(counts),
            "errors": errors_in(counts),
            **shown_counts(counts),
        },
        "errors": [
            {"time_ns": time_ns, **problem._asdict()} for time_ns, problem in monitor.errors
        ],
    }


def markets_of(view: View) -> list[dict[str, Any]]:
    """Returns each served market's names, id, book quality, and counts of orders and stops."""
    return [
        {
            "coin": coin,
            "name": view.markets.names.get(coin, ""),
            "market_id": view.markets.id_of(coin),
            "quality": view.books.quality(coin).label,
            "orders": view.books.state.table.count(coin),
            "stops": view.books.state.stops.count(coin),
            "stops_unknown": view.books.state.stops_unknown,
        }
        for coin in view.books.markets_served()
    ]
