# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""The compiled scanner, order tables and encoders, as one unit so that C can inline across them.

The included files share these terms.

A "word" is a recurring string, such as a coin or a status name, stored once and known by its number
(words.pxi).

An "entry" is an order as a C struct, and its "extra" is what does not fit there (entries.pxi).
"Details" are the rare fields of variable length (details.pxi).

A "record" is an event as a C struct. A "whole" event does not fit one, and is kept as a Python
object (batches.pxi).

A "wide" is a 128-bit integer, and a "chunk" is eight bytes of text read as one integer
(basics.pxi). "Room" is an array's capacity.

A "note" is the name of a counter to increment, for an unknown field or an event that took the slow
path. An argument named `slowly` is the Python fallback for unusual items.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_CheckExact, PyBytes_FromStringAndSize
from cpython.ref cimport PyObject, Py_XDECREF, Py_XINCREF
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DecodeASCII
from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, qsort, realloc
from libc.string cimport memchr, memcmp, memcpy, memmove, memset, strlen

from zlib import crc32

import orjson
from pydantic_core import from_json

from hlingest.book.diffs import apply_diffs
from hlingest.book.overlay import EarlyChange
from hlingest.book.stop_table import StopChange
from hlingest.book.table import CHECKED_LEVELS, Change, ChangeKind, Fault
from hlingest.node.events import IMMEDIATE_TIFS, OPEN, REJECTIONS, TRIGGERED, Diff, Order, Status
from hlingest.node.markets import OUTCOME_BASE
from hlingest.node.times import format_time
from hlingest.node.unknown_fields import encodable

include "basics.pxi"
include "containers.pxi"
include "words.pxi"
include "details.pxi"
include "entries.pxi"
include "batches.pxi"
include "table/changes.pxi"
include "encode/text.pxi"
include "scan/tokens.pxi"
include "scan/values.pxi"
include "scan/fields.pxi"
include "scan/orders.pxi"
include "scan/fills.pxi"
include "scan/scanner.pxi"
include "table/sides.pxi"
include "table/store.pxi"
include "table/levels.pxi"
include "table/histories.pxi"
include "table/table.pxi"
include "table/stops.pxi"
include "table/placings.pxi"
include "table/open_books.pxi"
include "encode/json.pxi"
include "encode/wire.pxi"
include "encode/books.pxi"
include "scan/updates.pxi"
include "encode/columns.pxi"
include "encode/shard_batches.pxi"
