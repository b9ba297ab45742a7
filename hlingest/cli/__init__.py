"""The command line."""

import sys

from hlingest import __version__
from hlingest.errors import HlingestError, UsageError
from hlingest.node.guard import forbidden_word


def main() -> None:
    try:
        _spare_the_node()
        if sys.argv[1:] == ["--version"]:  # typer loads pydantic to parse even this
            print_version()
            return
        from hlingest.cli.app import app

        app(prog_name="hlingest")
    except HlingestError as error:
        print(f"hlingest: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)


def print_version() -> None:
    print(f"hlingest {__version__}")


def _spare_the_node() -> None:
    """Before the slow imports, as every moment counts."""
    if sys.argv[1:2] in (["run"], ["doctor"], ["archive"], ["publish"]) and (
        word := forbidden_word(sys.orig_argv)
    ):
        raise UsageError(
            f"'{word}' is in this command line, and the node kills itself when it sees that; "
            "put the setting in a config file (--config) or a HLINGEST_* variable"
        )
