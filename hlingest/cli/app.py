"""Registers the commands with typer.

`--help` loads every command's module. So those modules import only what their signatures need, and
each command imports the rest when it runs.
"""

from typing import Annotated

import typer

from hlingest.cli import print_version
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

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # drawing the help with rich takes longer than all else together
    context_settings={"max_content_width": 120, "help_option_names": ["-h", "--help"]},
)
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
    app.command(short_help=command.__doc__)(command)  # or the list would cut it short


def _show_version(asked: bool) -> None:
    if asked:
        print_version()
        raise typer.Exit


@app.callback()
def _before(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Order books from a Hyperliquid node's files."""
    from hlingest.memory import tune_memory

    tune_memory()
