"""Builds the last release beside the load, so that the two can be measured in turns."""

import subprocess
import sys

from benchmarks import load

COMMIT = "7845479"


def checkout():
    """Returns a folder in which `python -m hlingest` is that release."""

    def build(folder):
        source = subprocess.run(
            ["git", "archive", COMMIT], cwd=load.ROOT.parent, stdout=subprocess.PIPE, check=True
        )
        subprocess.run(["tar", "-x"], input=source.stdout, cwd=folder, check=True)
        compiling = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
        subprocess.run(compiling, cwd=folder, capture_output=True, check=True)

    return load.built(f"release-{COMMIT}", build)
