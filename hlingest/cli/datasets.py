"""The `hlingest book` and `hlingest plot` commands, which read a dataset that backfill wrote."""

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from hlingest.cli import options
from hlingest.errors import UsageError, printable
from hlingest.extras import require_extra

Dataset = Annotated[str, typer.Argument(metavar="DATASET", help="A backfill's --out.")]
Coin = Annotated[str, typer.Argument(metavar="COIN", help="Such as BTC, @107 or xyz:TSLA.")]
_HEIGHT_OR_TIME = "HEIGHT|TIME"


def book(
    context: typer.Context,
    dataset: Dataset,
    coin: Coin,
    at: Annotated[
        str, typer.Option(metavar=_HEIGHT_OR_TIME, help="After this block, or at this time.")
    ],
    dump: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write all its orders as a snapshot.")
    ] = None,
    depth: Annotated[int, typer.Option(min=1, metavar="N", help="Levels a side.")] = 10,
    as_json: options.Json = False,
) -> None:
    """Show a book as it was, from a Parquet dataset."""
    require_extra("parquet", "hlingest book")
    from decimal import Decimal

    from hlingest.backfill.query.book import book_at
    from hlingest.backfill.query.reader import DatasetReader
    from hlingest.cli.display.ladder import ladder
    from hlingest.cli.display.terminal import out as console
    from hlingest.cli.display.terminal import print_fields, print_json
    from hlingest.node.numbers import format_number
    from hlingest.node.times import format_time
    from hlingest.store.dump import write_dump

    reader = DatasetReader(dataset, options.temporary_folder(context))
    found = book_at(reader, coin, reader.moment(at, "--at", is_end=False))
    if dump and str(dump.resolve()) in map(reader.folder.real_path, reader.manifest.own_paths()):
        raise UsageError(f"--dump {dump} is one of the dataset's own files")
    if dump:
        write_dump(dump, found.height, {coin: found.freeze()}, [coin])
    summary = {
        "coin": coin,
        "height": found.height,
        "time": format_time(found.time_ns) + "Z" if found.time_ns else None,
        "quality": found.quality.label,
        "orders": len(found.resting),
        "stops": None if found.stops_unknown else len(found.stops),
    }
    bids, asks = (
        [(format_number(px), format_number(sz), n) for px, sz, n in found.levels(side, depth)]
        for side in "BA"
    )
    if as_json:
        print_json(summary | {"bids": bids, "asks": asks})
        return
    known = {name: value for name, value in summary.items() if value is not None}
    print_fields(known | {"coin": printable(coin)})
    if not dump:
        sides = [[(Decimal(px), Decimal(sz), n) for px, sz, n in side] for side in (bids, asks)]
        console.print(ladder(sides[0], sides[1]))


def plot(
    context: typer.Context,
    dataset: Dataset,
    coin: Coin,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .png, .svg or .pdf file.", show_default="COIN.png"),
    ] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar=_HEIGHT_OR_TIME, help="Begin here.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar=_HEIGHT_OR_TIME, help="End here.")
    ] = None,
) -> None:
    """Draw a coin's depth over time, with its trades, liquidations and stops."""
    require_extra("plot", "hlingest plot")
    from hlingest.backfill.formats.names import file_stem
    from hlingest.backfill.query import plot as drawing
    from hlingest.backfill.query.reader import DatasetReader
    from hlingest.files import expand_home

    reader = DatasetReader(dataset, options.temporary_folder(context))
    first = reader.moment(start, "--from", is_end=False) if start else None
    last = reader.moment(end, "--to", is_end=True) if end else None
    path = expand_home(out) if out else _free_path(file_stem(coin))
    drawing.plot(reader, coin, first, last, path)
    print(path)


def _free_path(stem: str) -> Path:
    """Returns the first of STEM.png, STEM-2.png and so on that does not exist yet.

    This keeps `plot` from overwriting a file that the user did not name with `--out`.
    """
    paths = (Path(f"{stem}-{number}.png" if number > 1 else f"{stem}.png") for number in count(1))
    return next(path for path in paths if not path.exists())
