"""Draws a coin's depth over time as a heat map, with trades, liquidations, stops and gaps."""

from collections.abc import Iterator
from datetime import UTC
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib import colormaps, dates, style
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from hlingest.backfill.dataset.manifest import Written
from hlingest.backfill.formats.schemas import whole_numbers
from hlingest.backfill.query.reader import DatasetReader, is_after
from hlingest.errors import UsageError, cause_of, printable
from hlingest.files import write_atomically
from hlingest.node.times import NS_PER_DAY, NS_PER_S
from hlingest.offline.moments import Moment

Floats = NDArray[np.float64]

_COLUMNS, _ROWS = 1200, 400
_MOST_MARKERS = 3000  # trades, liquidations or stops; the largest are drawn


class _Span(NamedTuple):
    start: Moment | None
    end: Moment | None


def plot(
    reader: DatasetReader, coin: str, start: Moment | None, end: Moment | None, path: Path
) -> None:
    """Draws a coin's depth and trades between two heights or times, as an image at `path`."""
    span = _Span(start, end)
    depth = _depth(reader, coin, span)
    if not len(depth):
        if start or end:
            covered = f"from {reader.range.first} to {reader.range.last}"
            raise UsageError(
                f"no depth of {printable(coin)} in that range; the books run {covered}"
            )
        raise reader.unknown_coin(coin)
    with style.context("dark_background"):
        figure = Figure(figsize=(12, 6), dpi=110, layout="constrained")
        axes = figure.subplots()
        interval_ns = round(reader.manifest.options.depth_interval_s * NS_PER_S)
        figure.colorbar(_draw_heat_map(axes, depth, interval_ns), pad=0.01, label="resting size")
        limits = axes.axis()
        _draw_trades(axes, reader, coin, span, limits[2:])
        _draw_stops(axes, reader, coin, span, limits[2:])
        _shade_unreliable(axes, reader, coin)
        axes.axis(limits)
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(tz=UTC))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=UTC))
        axes.ticklabel_format(axis="y", useOffset=False, style="plain")
        axes.set_xlabel("UTC")
        axes.set_title(printable(coin), loc="left", parse_math=False)
        handles, labels = axes.get_legend_handles_labels()
        if legend := dict(zip(labels, handles, strict=True)):
            figure.legend(
                legend.values(), legend, loc="outside upper right", ncols=8, frameon=False
            )
        try:
            with write_atomically(path) as file:
                figure.savefig(file, format=path.suffix[1:].lower() or "png")
        except (OSError, ValueError) as error:
            raise UsageError(f"cannot write {path}: {cause_of(error)}") from error


def _files(reader: DatasetReader, dataset: str, span: _Span) -> list[Written]:
    """Returns the files of the table named `dataset` that can have rows in the plotted range."""
    files = reader.files(dataset, None, span.end)
    starts = [
        f.first for f in files if f.first and span.start and not is_after(f.first, span.start)
    ]
    # No file spans two dates.
    day = max((each.time // NS_PER_DAY for each in starts), default=0)
    return [file for file in files if not file.first or file.first.time // NS_PER_DAY >= day]


def _tables(
    reader: DatasetReader, dataset: str, coin: str, columns: list[str], span: _Span
) -> Iterator[pa.Table]:
    files = _files(reader, dataset, span)
    for table in reader.tables(files, coin, ["time", "height", *columns], span.end):
        if span.start:
            places = whole_numbers(table["height" if span.start.is_height else "time"])
            table = table.filter(places >= span.start.value)
        if len(table):
            yield table


def _depth(reader: DatasetReader, coin: str, span: _Span) -> pa.Table:
    """Returns a coin's rows of the `depth` table in the plotted range, thinned out in time.

    At most two times are kept for each column of the heat map.
    """
    kept, step_ns = pa.table({}), 1
    for table in _tables(reader, "depth", coin, ["px", "sz"], span):
        kept = pa.concat_tables([kept, table]) if len(kept) else table
        times = whole_numbers(kept["time"])
        while len(chosen := _thinned(np.unique(times), step_ns)) > 2 * _COLUMNS:
            step_ns *= 2
        kept = kept.filter(np.isin(times, chosen))
    return kept


def _thinned(times: NDArray[np.int64], step_ns: int) -> NDArray[np.int64]:
    """Returns the first of the sorted times in each interval of `step_ns`."""
    return times.take(np.unique(times // step_ns, return_index=True)[1])


def _draw_heat_map(axes: Axes, depth: pa.Table, interval_ns: int) -> QuadMesh:
    times, column = np.unique(whole_numbers(depth["time"]), return_inverse=True)
    prices, sizes = _floats(depth["px"]), _floats(depth["sz"])
    low, high = np.quantile(prices, [0.005, 0.995])
    tick = np.diff(np.unique(prices)).min(initial=high)
    step = tick * max(np.ceil((high - low) / tick / _ROWS), 1)
    edges = low + step * (np.arange(round((high - low) / step) + 2) - 0.5)
    # Each copy is followed by a blank column, which has a width only where copies are missing.
    grid = np.histogram2d(prices, 2 * column, [edges, np.arange(2 * len(times))], weights=sizes)[0]
    usual_ns = max(interval_ns, int(np.median(np.diff(times))) if len(times) > 1 else 0)
    ends = np.minimum(np.append(times[1:], times[-1] + usual_ns), times + 2 * usual_ns)
    shown = np.where(grid > 0, grid, np.nan)
    least, most = np.quantile(sizes, [0.05, 1])
    norm, days = LogNorm(least, 1.001 * most), np.ravel([times, ends], "F") / NS_PER_DAY
    return axes.pcolormesh(
        days, edges, shown, cmap=colormaps["cividis"], norm=norm, rasterized=True
    )


def _draw_trades(
    axes: Axes, reader: DatasetReader, coin: str, span: _Span, prices: tuple[float, float]
) -> None:
    """Draws the largest trades as dots, and the largest liquidations as rings."""
    # `trades` flags liquidations even in datasets that are older than the `liquidations` table.
    trades = liquidations = pa.table({})
    for table in _tables(reader, "trades", coin, ["side", "px", "sz", "liquidation_method"], span):
        trades = _largest(trades, table)
        liquidations = _largest(liquidations, table.filter(table["liquidation_method"].is_valid()))
    if not trades:
        return

    def areas(some: pa.Table) -> Floats:
        shares = _floats(some["sz"]) / _floats(trades["sz"]).max()
        return np.asarray(4 + 90 * np.sqrt(shares))

    for side, colour, label in (("B", "#26d07c", "buys"), ("A", "#ff4d5e", "sells")):
        some = trades.filter(pc.equal(trades["side"], side))
        days, px = _days(some), _floats(some["px"])
        axes.scatter(days, px, areas(some), colour, lw=0, alpha=0.8, label=label)
    if liquidations:
        # A backstop's price can be far from the book. Its ring then sits on the edge.
        days, px = _days(liquidations), np.clip(_floats(liquidations["px"]), *prices)
        rings = 30 + 2 * areas(liquidations)
        axes.scatter(days, px, rings, "none", edgecolors="white", lw=1.2, label="liquidations")


def _draw_stops(
    axes: Axes, reader: DatasetReader, coin: str, span: _Span, prices: tuple[float, float]
) -> None:
    """Draws each waiting stop order as a line at its trigger price, with a cross if it fires."""
    columns, (first_day, last_day) = ["time", "oid", "trigger_px"], axes.get_xlim()
    waiting: dict[int, tuple[float, float]] = {}
    lines, fired = [], []
    stored = [each for each in reader.manifest.openings if each.time / NS_PER_DAY <= first_day]
    since = stored[-1] if stored else None
    opening = reader.files("stops", since, Moment(since.time, False)) if since else []
    events = reader.files("stop_events", since, span.end)
    for table in chain(
        reader.tables(opening, coin, columns, None),
        reader.tables(events, coin, [*columns, "kind", "cause"], span.end),
    ):
        px = _floats(table["trigger_px"])
        table = table.append_column("day", pa.array(_days(table))).append_column("px", pa.array(px))
        is_visible = (px >= prices[0]) & (px <= prices[1])
        for row in table.drop_columns("time").filter(is_visible).to_pylist():
            if row.get("kind") != "remove":
                waiting[row["oid"]] = (row["px"], row["day"])
                continue
            lines.append((*waiting.pop(row["oid"], (row["px"], first_day)), row["day"]))
            if row["cause"] == "triggered":
                fired.append((row["day"], row["px"]))
    lines += [(*each, last_day) for each in waiting.values()]
    if lines := sorted(lines, key=lambda line: line[1] - line[2])[:_MOST_MARKERS]:
        axes.hlines(*zip(*lines, strict=True), color="#d67bff", lw=0.6, alpha=0.5, label="stops")
    if fired:
        days, levels = zip(*fired[:: 1 + len(fired) // _MOST_MARKERS], strict=True)
        axes.scatter(days, levels, s=22, c="#d67bff", marker="x", lw=1, label="stops fired")


def _shade_unreliable(axes: Axes, reader: DatasetReader, coin: str) -> None:
    """Shades the times at which the coin's book is inexact or the input has a gap."""

    def shade(first_ns: int, last_ns: int, label: str, **looks: Any) -> None:  # noqa: ANN401
        axes.axvspan(first_ns / NS_PER_DAY, last_ns / NS_PER_DAY, lw=0, label=label, **looks)

    manifest = reader.manifest
    for span in manifest.inexact:
        if span.coin in (None, coin):
            colour = "#ff9f1c" if span.quality == "damaged" else "#9ad1ff"
            shade(span.first.time, span.last.time, span.quality, color=colour, alpha=0.18)
    for gap in manifest.gaps:
        if gap.after_time and gap.before_time and (gap.is_in_books or gap.is_in_fills):
            looks = {"facecolor": "black" if gap.is_in_books else "none", "edgecolor": "#8a8a8a"}
            shade(gap.after_time, gap.before_time, "gap", hatch="//", **looks)
    if any(not gap.after_time for gap in manifest.gaps) or manifest.version == 1:
        untimed = sum(not gap.after_time for gap in manifest.gaps)
        axes.set_title(f"{manifest.quality} at the end; {untimed} gaps without a time", loc="right")


def _largest(kept: pa.Table, more: pa.Table) -> pa.Table:
    """Returns up to `_MOST_MARKERS` rows from both tables, choosing the largest sizes."""
    both = pa.concat_tables([kept, more]) if len(kept) else more
    return both.sort_by([("sz", "descending")])[:_MOST_MARKERS]


def _days(table: pa.Table) -> Floats:
    return whole_numbers(table["time"]) / NS_PER_DAY


def _floats(column: pa.ChunkedArray) -> Floats:
    return np.asarray(column.cast(pa.float64()).fill_null(0))
