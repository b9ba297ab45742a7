"""The `hlingest` command line.

Read `app.py` first: it lists the commands, most of which have a file of their own. Shared options
are in `options.py`, and terminal output in `display/`.
"""

import sys

from hlingest import __version__
from hlingest.errors import HlingestError, UsageError
from hlingest.node.guard import forbidden_word


def main() -> None:
    """Runs the command line, and turns an `HlingestError` into a message and an exit code."""
    try:
        _refuse_words_that_kill_the_node()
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


def _refuse_words_that_kill_the_node() -> None:
    """Raises `UsageError` if the command line has a word that would make the node kill itself.

    The node watches the command lines of other processes for such words, and may look at any
    moment. So this check runs before the slow imports, to end this process as soon as possible.
    """
    if sys.argv[1:2] in (["run"], ["doctor"], ["archive"], ["publish"]) and (
        word := forbidden_word(sys.orig_argv)
    ):
        raise UsageError(
            f"'{word}' is in this command line, and the node kills itself when it sees that; "
            "put the setting in a config file (--config) or a HLINGEST_* variable"
        )
