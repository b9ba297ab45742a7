"""Works out a file's stream and layout, from its folder's name or else from its first lines."""

import re
from itertools import pairwise
from typing import NamedTuple

from hlingest.errors import InputError, printable
from hlingest.node.encoding import foreign_encoding
from hlingest.node.paths import FOLDERS, Break, Chunk, HourFile, Layout, Stream
from hlingest.tail.archive import Opener, read_files

_HEIGHT = re.compile(rb'"block_number":\s*([0-9]+)')
_NOT_ONE_EVENT = re.compile(rb'"events":\s*\[\s*\]|\}\s*,\s*\{\s*"(?:time|user)"|\}\s*\]\s*,\s*\[')
# The payments inside one event look like several events to the pattern above.
_NOT_ONE_MISC_EVENT = re.compile(rb'"events":\s*\[\s*\]|\}\s*,\s*\{\s*"time"')
# The JSON keys by which a stream is recognised.
_SIGNS = {
    b'"raw_book_diff"': Stream.DIFFS,
    b'"status"': Stream.STATUSES,
    b'"tid"': Stream.FILLS,
    b'"inner"': Stream.MISC_EVENTS,
}
_OLD_TRADES_SIGN = b'"side_info"'
_SNIFF_BYTES = 16 << 20


class FileKind(NamedTuple):
    """The layout and the stream of one of the node's files."""

    layout: Layout | None  # None if unclear: each line has one event and a height of its own
    stream: Stream | None  # None for `node_trades`, the stream that came before the fills


OLD_TRADES = FileKind(Layout.PLAIN, None)
_BY_FOLDER = {
    name: FileKind(*kind) for name, kind in FOLDERS.items() if kind[1] is not Stream.TWAPS
}
_BY_FOLDER["node_trades"] = OLD_TRADES


def kind_by_name(path: str) -> FileKind | None:
    """Returns the layout and stream that a folder in the path names, or None if none does."""
    folders = reversed(path.partition("::")[0].split("/")[:-1])
    return next((_BY_FOLDER[part] for part in folders if part in _BY_FOLDER), None)


def kind_by_content(file: HourFile, opener: Opener) -> FileKind:
    """Works out a file's layout and stream from its first lines.

    If the file is not a stream that can be used, raises an `InputError` that says what it is.
    """
    head = b""
    for chunk in read_files([file], opener):
        if isinstance(chunk, Break) and not head:
            raise InputError(chunk.cause)
        head += chunk.data if isinstance(chunk, Chunk) else b""
        is_known = any(sign in head for sign in (*_SIGNS, _OLD_TRADES_SIGN))
        if len(head) > _SNIFF_BYTES or is_known or head.startswith((b"PAR1", b"PK")):
            break
    if head.startswith(b"PK\x03\x04") or head[257:262] == b"ustar":
        raise InputError("an archive inside another, or one not named .zip or .tar")
    if cause := foreign_encoding(head):
        raise InputError(cause)
    if b'"twap_id"' in head and b'"executedNtl"' in head:
        raise InputError("it holds TWAP statuses")
    if _OLD_TRADES_SIGN in head:
        return OLD_TRADES
    found = [(head.find(sign), stream) for sign, stream in _SIGNS.items() if sign in head]
    if not found or (min(found)[1] is Stream.STATUSES and b'"order"' not in head):
        begins = f"it begins: {printable(head, 60)}" if head else "it is empty"
        raise InputError(f"no statuses, diffs, fills or misc_events in it ({begins})")
    stream = min(found)[1]
    if not (heights := _HEIGHT.findall(head)):
        return FileKind(Layout.PLAIN, stream)
    is_misc = stream is Stream.MISC_EVENTS
    if (_NOT_ONE_MISC_EVENT if is_misc else _NOT_ONE_EVENT).search(head):
        return FileKind(Layout.BY_BLOCK, stream)
    steps = {int(second) - int(first) for first, second in pairwise(heights)}
    # Most blocks have no misc_events, so by block there would have been an empty one.
    is_streaming = 0 in steps or (is_misc and bool(steps - {1}))
    return FileKind(Layout.STREAMING if is_streaming else None, stream)
