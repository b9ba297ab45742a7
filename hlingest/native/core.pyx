# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""The scanner and the order table, as one unit so that the C compiler can inline across them."""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.ref cimport PyObject, Py_INCREF, Py_XDECREF
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DecodeASCII
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memchr, memcmp, memcpy, memmove, memset, strlen

from zlib import crc32

from hlingest.book.diffs import apply_diffs
from hlingest.book.table import CHECKED_LEVELS, Change, ChangeKind, Fault
from hlingest.node.events import IMMEDIATE_TIFS, OPEN, TRIGGERED, Diff, Order, Status
from hlingest.node.times import spell_time

include "basics.pxi"
include "words.pxi"
include "entries.pxi"
include "batches.pxi"
include "table/changes.pxi"
include "encode/text.pxi"
include "scan/tokens.pxi"
include "scan/scanner.pxi"
include "table/sides.pxi"
include "table/store.pxi"
include "table/stories.pxi"
include "table/table.pxi"
include "encode/json.pxi"
include "encode/wire.pxi"
include "encode/columns.pxi"
include "encode/parcels.pxi"
