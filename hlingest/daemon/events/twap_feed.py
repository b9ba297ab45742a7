"""Follows the TWAP statuses. They are few, so all their files are read."""

import asyncio
import contextlib
from collections.abc import Iterator

from pydantic import ValidationError

from hlingest.daemon.events.fill_search import events_in_line
from hlingest.daemon.node_files import NodeFiles
from hlingest.errors import printable
from hlingest.node.paths import Break, Chunk, Layout, Position, Stream, hour_start_s
from hlingest.node.problems import Problem, describe
from hlingest.node.times import NS_PER_MS, parse_time
from hlingest.node.twaps import FOLDER, TWAP_STATUS, TwapStatus
from hlingest.read.lines import LineBuffer, Span
from hlingest.serve.hub import Hub
from hlingest.serve.past.memory import News
from hlingest.tail.locate import time_key

_LOOK_S = 2
_POLL_S = 0.5
_EMPTY_BLOCK = b'"events":[]}'


class TwapFeed:
    def __init__(self, hub: Hub, files: NodeFiles) -> None:
        self._hub, self._view, self._files = hub, hub.view, files

    async def run(self) -> None:
        while True:
            output = self._view.monitor.output
            with contextlib.suppress(OSError):
                if output and Stream.FILLS in output.streams:
                    await self._follow(output.layout)
            await asyncio.sleep(_LOOK_S if output else _POLL_S / 5)

    async def _follow(self, layout: Layout) -> None:
        view, disk = self._view, self._files.disk
        folder = layout.folder(Stream.FILLS).replace(Stream.FILLS, FOLDER)
        if folder not in await disk.folders() or not (hours := await disk.hours(folder)):
            return
        twaps, bell, since_ms = view.past.twaps, disk.bell(), 0
        follower = self._files.follower(folder, Position(hours[0].hour, 0), bell)
        lines = LineBuffer(view.limits.max_line_bytes)
        try:
            while (
                view.past.twaps is twaps
                and view.monitor.output
                and view.monitor.output.layout is layout
            ):
                rings_seen = bell.rings
                if chunk := await follower.read():
                    lines.feed(chunk)
                    if isinstance(chunk, Chunk) and not since_ms:
                        since_ms = (time_key(chunk.data) or 0) // NS_PER_MS
                    news = [each for each in self._statuses(lines) if twaps.add_status(each)]
                    if news and twaps.since_ms is not None:
                        users = {each["state"]["user"].lower() for each in news}
                        self._hub.publish_news(News((), users, news))
                    await view.monitor.give_way()
                    continue
                if follower.at_end and twaps.since_ms is None:
                    twaps.since_ms = since_ms or hour_start_s(hours[0].hour) * 1000
                    self._hub.publish_news(
                        News((), {each.state["user"].lower() for each in twaps.running()})
                    )
                await bell.wait(rings_seen, _POLL_S)
        finally:
            await follower.close()

    def _statuses(self, lines: LineBuffer) -> Iterator[TwapStatus]:
        while lines.spans:
            span = lines.spans.popleft()
            if isinstance(span, Break):
                self._report(span.file.path, span.offset, span.cause, b"")
                continue
            offset = span.offset(span.start)
            for line in span.data[span.start : span.end].split(b"\n"):
                if line.strip() and not line.endswith(_EMPTY_BLOCK):
                    yield from self._parse(span, offset, line)
                offset += len(line) + 1

    def _parse(self, span: Span, offset: int, line: bytes) -> Iterator[TwapStatus]:
        try:
            events = list(events_in_line(line))
        except (ValueError, TypeError):
            self._report(span.file.path, offset, "not a line of JSON events", line)
            return
        for event in events:
            try:
                status = TWAP_STATUS.validate_python(event)
            except ValidationError as error:
                self._report(span.file.path, offset, describe(error), line)
                continue
            is_old_chain = (
                "time" in status and parse_time(status["time"]) < self._view.state.chain_start_ns
            )
            if self._view.limits.allows(status["state"]["coin"]) and not is_old_chain:
                yield status

    def _report(self, path: str, offset: int, cause: str, line: bytes) -> None:
        """Under a kind of its own, which does not trip the books' breaker."""
        self._view.monitor.report(
            Problem("bad_twap", printable(path, 1000), offset, cause, printable(line))
        )
