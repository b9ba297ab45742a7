"""Finds one user's fills, or one order's status, in the node's files.

Only the lines that hold the wanted text are parsed, which is a hundred times quicker than a replay.
"""

import asyncio
import contextlib
import re
from collections.abc import AsyncGenerator, AsyncIterator
from itertools import pairwise

import orjson

from hlingest.backend import Backend
from hlingest.daemon.events.fill_search import FillSearch, events_in_line, lines_with
from hlingest.daemon.events.replays import FileReplays
from hlingest.node.convert import to_status
from hlingest.node.events import Status
from hlingest.node.paths import HourFile, Layout, Position, Stream, hour_start_s
from hlingest.node.schema import ValidFill
from hlingest.node.times import NS_PER_MS
from hlingest.serve.past.files import FoundFills, NotYetError, UncoveredError
from hlingest.serve.past.recent_fills import PER_USER
from hlingest.serve.view import View
from hlingest.tail.compression import CorruptFileError
from hlingest.tail.disk import Disk
from hlingest.tail.locate import locate, time_key
from hlingest.tail.misdated import up_to_written
from hlingest.tail.pieces import backwards, bare_size, forwards

_KEPT_USERS = 8
_MAX_WAITING = 16
_OPENED = re.compile(rb'"status":\s*"open",\s*"order":\s*\{[^{}]*?"oid":\s*([0-9]{1,19})')


class FileSearches:
    """Implements `Searches`, one at a time, and gives way to live blocks."""

    def __init__(self, disk: Disk, replays: FileReplays, backend: Backend, view: View) -> None:
        self._disk, self._replays, self._view = disk, replays, view
        self._backend, self._max_line_bytes = backend, backend.limits.max_line_bytes
        self._searches: dict[tuple[str, Layout], FillSearch] = {}
        self._lock, self._waiting = asyncio.Lock(), 0

    async def oldest_fills_ms(self) -> int | None:
        with contextlib.suppress(OSError):
            oldest = await self._replays.oldest(Stream.FILLS)
            if oldest and oldest.time_ns:
                return max(oldest.time_ns, self._view.state.chain_start_ns) // NS_PER_MS
        return None

    async def fills(self, user: str, start_ms: int | None, end_ms: int | None) -> FoundFills:
        async with self._turn() as layout:
            files = up_to_written(await self._disk.hours(layout.folder(Stream.FILLS)))
            if (oldest_ms := await self.oldest_fills_ms()) is None:
                raise UncoveredError("there are no fills yet; the node needs --write-fills")
            if start_ms is not None and start_ms < oldest_ms:
                return FoundFills([], oldest_ms, [])
            since_ms = max(oldest_ms, self._reach_ms(files)) if start_ms is None else start_ms
            search = self._searches.pop((user, layout), None)
            is_of_use = search and (search.since_ms <= since_ms <= search.time_ms + 1)
            if not (search and (is_of_use or (start_ms is None and len(search.fills) >= PER_USER))):
                start = await locate(self._disk, files, time_key, (since_ms - 1) * NS_PER_MS)
                search = FillSearch(self._backend, layout, user, since_ms, start)
            self._searches[user, layout] = search
            if len(self._searches) > _KEPT_USERS:
                del self._searches[next(iter(self._searches))]
            await self._go_on(search, files, start_ms, end_ms)
            fills: list[ValidFill] = orjson.loads(b"[%b]" % b",".join(search.fills.values()))
            return FoundFills(fills, search.since_ms, search.gaps)

    async def last_status(self, user: str, order_id: int | str) -> Status | None:
        budget, first_oid, newest_oid = self._view.delivery.search_bytes, None, 0
        async with self._turn() as layout:
            for file in reversed(
                up_to_written(await self._disk.hours(layout.folder(Stream.STATUSES)))
            ):
                if file.compressed and bare_size(file) > budget:
                    break
                found, lowest = None, None
                pieces = self._newest_first(file)
                async with contextlib.aclosing(pieces):
                    async for piece in pieces:
                        await self._view.monitor.give_way()
                        found = self._status_in(piece, user, order_id) or found
                        if match := _OPENED.search(piece):
                            lowest = min(int(match[1]), lowest or int(match[1]))
                        if file.compressed or not newest_oid:
                            newest_oid = max([newest_oid, *map(int, _OPENED.findall(piece))])
                        budget -= len(piece)
                        if not file.compressed and (found or budget < 0):
                            break
                if found:
                    return found if found.order.user.lower() == user else None
                first_oid = lowest or first_oid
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
        """A compressed file can only be read from its start."""
        if not file.compressed:
            return backwards(self._disk, file, self._max_line_bytes)
        chunks = forwards(self._disk, [file], Position(file.hour, 0), self._max_line_bytes)
        return (chunk.data async for chunk in chunks)

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[Layout]:
        if (output := self._view.monitor.output) is None or self._waiting >= _MAX_WAITING:
            raise NotYetError("the node's files cannot be searched just now")
        self._waiting += 1
        try:
            async with self._lock:
                yield output.layout
        except (OSError, CorruptFileError) as error:
            raise UncoveredError(f"the node's files cannot be read: {error}") from error
        finally:
            self._waiting -= 1

    def _reach_ms(self, files: list[HourFile]) -> int:
        budget = self._view.delivery.search_bytes
        for older, newer in reversed(list(pairwise(files))):
            if (budget := budget - bare_size(newer)) < bare_size(older):
                return hour_start_s(newer.hour) * 1000
        return 0

    async def _go_on(
        self,
        search: FillSearch,
        files: list[HourFile],
        start_ms: int | None,
        end_ms: int | None,
    ) -> None:
        budget = self._view.delivery.search_bytes
        chunks = forwards(self._disk, files, search.position, self._max_line_bytes)
        async with contextlib.aclosing(chunks):
            async for chunk in chunks:
                if start_ms is not None and search.has_enough(start_ms, end_ms):
                    return
                if budget < 0:
                    raise NotYetError("the fills are being searched; ask again")
                await self._view.monitor.give_way()
                search.read(chunk)
                budget -= len(chunk.data)

    def _status_in(self, lines: bytes, user: str, order_id: int | str) -> Status | None:
        name, text = "oid" if isinstance(order_id, int) else "cloid", str(order_id).encode()
        found = None
        for line in lines_with(lines, text):
            if not re.search(rb'oid":\s*"?%b\b' % re.escape(text), line):
                continue
            with contextlib.suppress(ValueError, LookupError, TypeError):
                for event in events_in_line(line):
                    is_theirs = name == "oid" or event["user"].lower() == user
                    if is_theirs and event["order"].get(name) == order_id:
                        status = to_status(
                            self._backend.schema.statuses.event.validate_python(event)
                        )
                        # A modify's new order, with the same cloid, opens before the old one ends.
                        found = found if found and found.order.oid > status.order.oid else status
        return found
