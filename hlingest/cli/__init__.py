"""The command line."""

import sys

from hlingest.errors import HlingestError, UsageError


def main() -> None:
    try:
        from hlingest.cli.app import app

        app(prog_name="hlingest")
    except HlingestError as error:
        print(f"hlingest: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
