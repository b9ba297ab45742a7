"""Prints the commands' tables, JSON, warnings and progress bars.

Rich's markup is off, since much of the text comes from the node's files.
"""

import orjson
from rich.console import Console
from rich.progress import (
    BarColumn,
    DownloadColumn,
    Progress,
    TextColumn,
    TimeRemainingColumn,
    TransferSpeedColumn,
)
from rich.table import Table

from hlingest.node.problems import Problem

_SHOWN_PROBLEMS = 10

out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True, soft_wrap=True)


def progress_bar() -> Progress:
    return Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        DownloadColumn(),
        TransferSpeedColumn(),
        TimeRemainingColumn(),
        console=err,
        transient=True,
        disable=not err.is_terminal,
    )


def print_fields(fields: dict[str, object]) -> None:
    """Prints names and values as a table of two columns, with thousands separators in counts."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    for name, value in fields.items():
        is_count = type(value) is int and name not in ("height", "epoch")
        table.add_row(name.replace("_", " "), f"{value:,}" if is_count else str(value))
    out.print(table)


def print_json(fields: dict[str, object]) -> None:
    print(orjson.dumps(fields).decode())


def print_problems(problems: list[Problem], errors: int) -> None:
    """Prints the first few problems found in the input as warnings.

    If some are left out, a last line gives `errors`, the total number of errors.
    """
    for problem in problems[:_SHOWN_PROBLEMS]:
        err.print(f"warning: {problem}")
    if len(problems) > _SHOWN_PROBLEMS:
        err.print(f"warning: more are not shown; {errors:,} errors in all")
