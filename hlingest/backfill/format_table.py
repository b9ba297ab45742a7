"""Lists the output formats, each of which is a module in `formats/`."""

from typing import TYPE_CHECKING, Literal, NamedTuple


class OutputFormat(NamedTuple):
    """The facts about an output format that are needed without importing its module."""

    extra: str | None  # the optional dependencies that it needs
    omits_damaged_books: bool  # or else it writes their rows like any others


# By the name that `--format` takes, which is also the module's. Modules are imported on demand,
# since their dependencies are heavy.
FORMATS = {
    "parquet": OutputFormat(extra="parquet", omits_damaged_books=False),
    "tardis": OutputFormat(extra=None, omits_damaged_books=False),
    "hftbacktest": OutputFormat(extra="parquet", omits_damaged_books=True),
    "nautilus": OutputFormat(extra="nautilus", omits_damaged_books=True),
}

if TYPE_CHECKING:
    Format = str
else:
    Format = Literal[tuple(FORMATS)]  # so that the command line and the manifest check the name
