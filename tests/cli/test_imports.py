"""A command that starts from cold imports only what it uses."""

import sys
from pathlib import Path

from tests.support.process import hlingest

DATASET = Path(__file__).parents[2] / "fixtures/backfill-v2/parquet"
LISTING = """
import atexit, sys
before = set(sys.modules)
atexit.register(lambda: print(*sys.modules.keys() - before, file=sys.stderr))
from hlingest.cli import main
main()
"""
SERVERS = {"aiohttp", "grpc", "google", "nats", "prometheus_client", "watchfiles"}
EXTRAS = {"dask", "distributed", "fsspec", "matplotlib", "nautilus_trader", "s3fs"}


def run_cold(*arguments):
    """What it printed, the other packages that it imported, and the parts of hlingest."""
    done = hlingest(*arguments, command=[sys.executable, "-c", LISTING])
    assert done.returncode == 0, done.stderr
    names = [each.split(".") for each in done.stderr.splitlines()[-1].split()]
    parts = {name[1] for name in names if name[0] == "hlingest" and name[1:]}
    assert "cli" in parts
    return done.stdout, {name[0] for name in names} - {"hlingest"}, parts


def test_the_version_needs_only_the_standard_library():
    shown, packages, parts = run_cold("--version")
    assert shown.startswith("hlingest 0.")
    assert packages <= sys.stdlib_module_names - {"asyncio"}
    assert parts <= {"cli", "errors", "node"}


def test_help_needs_only_typer():
    shown, packages, parts = run_cold("--help")
    assert shown.startswith("Usage: hlingest")
    of_typer = {"annotated_doc", "click", "shellingham", "typer", "typing_extensions"}
    assert packages <= sys.stdlib_module_names - {"asyncio"} | of_typer
    assert parts <= {"backfill", "cli", "credentials", "errors", "extras", "memory", "node"}


def test_book_loads_no_server_and_no_other_extra():
    shown, packages, parts = run_cold("book", DATASET, "BTC", "--at", 1005)
    assert "exact" in shown and "pyarrow" in packages
    assert not packages & (SERVERS | EXTRAS | {"pydantic_settings"})
    assert not parts & {"archiver", "bus", "client", "config", "daemon", "doctor", "publish"}
    assert not parts & {"serve", "sim", "v1"}
