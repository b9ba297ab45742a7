"""The imports that `forked` does once for all its commands."""

import contextlib
import gc
import importlib
import os

from hlingest.config import load_settings
from hlingest.errors import UsageError
from hlingest.node.schema import Limits, schema_for

# Not `cli.display`, which looks at the terminal as it is imported.
MODULES = [
    "anyio._backends._asyncio",  # for watchfiles
    "hlingest.archiver.run",
    "hlingest.backend.compiled",
    "hlingest.backfill.formats.book_rows",
    "hlingest.backfill.formats.candles",
    "hlingest.backfill.formats.order_columns",
    "hlingest.backfill.query.book",
    "hlingest.backfill.run",
    "hlingest.cli.app",
    "hlingest.client",
    "hlingest.daemon.app",
    "hlingest.doctor.examination",
    "hlingest.offline.replay",
    "hlingest.publish.run",
    "hlingest.sim",
    "inotify_simple",
    "numpy.ma",  # numpy loads it on first use
    "pandas",  # pyarrow loads it where it is installed
    "pyarrow.acero",
    "pytest",  # each fork runs the main script's imports again
    "rich._emoji_codes",
    "rich.progress",
    "typer._adapters",
]

for name in MODULES:
    try:
        importlib.import_module(name)
    except ImportError as error:  # some installs under test lack the extras, or the compiled engine
        if (error.name or "").startswith("hlingest") and "native" not in error.name:
            raise
schema_for(Limits())
with contextlib.suppress(UsageError):  # this process has the variables of whichever test came first
    load_settings()  # fills the caches of pydantic's type checks
os.fsync = os.fstat  # no test cuts the power, and the commands that start from cold still sync
gc.collect()
gc.freeze()  # or a fork's first collection would copy every page
gc.unfreeze = lambda: None  # as would the daemon's own. The daemons that start from cold do that.
