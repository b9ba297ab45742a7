"""The list of commands."""

from typing import Annotated

import typer

from hlingest import __version__
from hlingest.cli.archive import archive
from hlingest.cli.backfill import backfill
from hlingest.cli.datasets import book, plot
from hlingest.cli.demo import demo
from hlingest.cli.doctor import doctor
from hlingest.cli.publish import publish
from hlingest.cli.replay import replay
from hlingest.cli.run import run
from hlingest.cli.simulate import simulate
from hlingest.cli.status import status
from hlingest.cli.watch import watch
from hlingest.memory import tune_memory

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    run,
    doctor,
    archive,
    publish,
    replay,
    backfill,
    book,
    plot,
    watch,
    status,
    simulate,
    demo,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"hlingest {__version__}")
        raise typer.Exit


@app.callback()
def _before(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Order books from a Hyperliquid node's files."""
    tune_memory()
