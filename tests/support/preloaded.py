"""What `forked` does once for all its commands."""

import pandas  # noqa: F401  (pyarrow imports it)

import hlingest.backfill.formats.book_rows
import hlingest.backfill.formats.candles
import hlingest.backfill.query.book
import hlingest.backfill.run
import hlingest.cli.app  # noqa: F401
from hlingest.node.schema import Limits, schema_for

schema_for(Limits())
