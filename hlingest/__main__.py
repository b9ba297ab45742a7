"""Runs the command line for `python -m hlingest`."""

from hlingest.cli import main

if __name__ == "__main__":
    main()
