"""Looks for an order's last status in the node's files. Statuses are too many to index."""

import asyncio
import contextlib
import re
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator
from typing import Any

import orjson

from hlingest.backend import Backend
from hlingest.events.errors import NotYetError, UncoveredError
from hlingest.node.convert import to_status
from hlingest.node.events import Status
from hlingest.node.paths import FilePosition, HourFile, Layout, Stream
from hlingest.tail.compression import CorruptFileError
from hlingest.tail.disk import Disk
from hlingest.tail.line_chunks import backwards, bare_size, forwards
from hlingest.tail.misdated import up_to_written

_MAX_WAITING = 16
_OPENED = re.compile(rb'"status":\s*"open",\s*"order":\s*\{[^{}]*?"oid":\s*([0-9]{1,19})')


class OrderSearch:
    """A search of the recent status files for an order, run one at a time between live blocks."""

    def __init__(
        self,
        disk: Disk,
        backend: Backend,
        search_bytes: int,
        give_way: Callable[[], Awaitable[None]],
    ) -> None:
        self._disk, self._search_bytes, self._give_way = disk, search_bytes, give_way
        self._backend, self._max_line_bytes = backend, backend.limits.max_line_bytes
        self._lock, self._waiting = asyncio.Lock(), 0

    async def last_status(self, layout: Layout, user: str, order_id: int | str) -> Status | None:
        """Returns the last status of a user's order, which is named by its oid or its cloid.

        Returns None if the order is another user's, or newer than any in the files. Raises an
        `UncoveredError` if the recent files cannot tell.
        """
        budget, first_oid, newest_oid = self._search_bytes, None, 0
        async with self._turn():
            files = up_to_written(await self._disk.hours(layout.folder(Stream.STATUSES)))
            for file in reversed(files):
                if file.compressed and bare_size(file) > budget:
                    break
                found, lowest_oid = None, None
                chunks = self._newest_first(file)
                async with contextlib.aclosing(chunks):
                    async for lines in chunks:
                        await self._give_way()
                        found = self._status_in(lines, user, order_id) or found
                        if match := _OPENED.search(lines):
                            lowest_oid = min(int(match[1]), lowest_oid or int(match[1]))
                        if file.compressed or not newest_oid:
                            newest_oid = max([newest_oid, *map(int, _OPENED.findall(lines))])
                        budget -= len(lines)
                        if not file.compressed and (found or budget < 0):
                            break
                if found:
                    return found if found.order.user.lower() == user else None
                first_oid = lowest_oid or first_oid
                if isinstance(order_id, int) and first_oid and first_oid <= order_id:
                    if order_id > newest_oid:
                        return None
                    raise UncoveredError(
                        f"the files have no status of order {order_id}: it is a TWAP's slice or "
                        "another order without one, or it fell into a gap"
                    )
                if budget < 0:
                    break
        raise UncoveredError(f"order {order_id} is not open, nor in the recent statuses")

    def _newest_first(self, file: HourFile) -> AsyncGenerator[bytes, None]:
        """Yields a file's lines in chunks, newest first unless the file is compressed.

        A compressed file can only be read from its start.
        """
        if not file.compressed:
            return backwards(self._disk, file, self._max_line_bytes)
        chunks = forwards(self._disk, [file], FilePosition(file.hour, 0), self._max_line_bytes)
        return (chunk.data async for chunk in chunks)

    def _status_in(self, lines: bytes, user: str, order_id: int | str) -> Status | None:
        """Returns the order's last status among some lines, or None if they have none."""
        name, text = "oid" if isinstance(order_id, int) else "cloid", str(order_id).encode()
        found = None
        for line in _lines_with(lines, text):
            if not re.search(rb'oid":\s*"?%b\b' % re.escape(text), line):
                continue
            with contextlib.suppress(ValueError, LookupError, TypeError):
                for event in _events_in(line):
                    is_theirs = name == "oid" or event["user"].lower() == user
                    if is_theirs and event["order"].get(name) == order_id:
                        status = to_status(
                            self._backend.schema.statuses.event.validate_python(event)
                        )
                        # A modify's new order, with the same cloid, opens before the old one ends.
                        found = found if found and found.order.oid > status.order.oid else status
        return found

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        """Lets one search run at a time, and turns its read errors into `UncoveredError`.

        Raises a `NotYetError` if too many searches are waiting.
        """
        if self._waiting >= _MAX_WAITING:
            raise NotYetError("the node's files cannot be searched just now")
        self._waiting += 1
        try:
            async with self._lock:
                yield
        except (OSError, CorruptFileError) as error:
            raise UncoveredError(f"the node's files cannot be read: {error}") from error
        finally:
            self._waiting -= 1


def _lines_with(lines: bytes, text: bytes) -> Iterator[bytes]:
    end = 0
    while (at := lines.find(text, end)) >= 0:
        end = lines.find(b"\n", at) + 1 or len(lines)
        yield lines[lines.rfind(b"\n", 0, at) + 1 : end]


def _events_in(line: bytes) -> list[Any]:
    parsed = orjson.loads(line)
    return parsed["events"] if isinstance(parsed, dict) and "events" in parsed else [parsed]
