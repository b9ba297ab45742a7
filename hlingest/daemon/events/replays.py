"""Reads events from the node's files again, for subscribers who are behind."""

import asyncio
import time

from hlingest.backend import Backend
from hlingest.daemon.events.silences import explain_silence
from hlingest.daemon.node_files import NodeFiles, Tap
from hlingest.engine.events import status_block
from hlingest.engine.fills import FillEngine, Fills
from hlingest.engine.state import State
from hlingest.node.paths import HourFile, Layout, Position, Stream
from hlingest.node.times import NS_PER_MS
from hlingest.read.blocks import Block as Joined
from hlingest.read.heights import Start
from hlingest.read.layouts import open_blocks
from hlingest.read.tally import Tally
from hlingest.serve.events.cursor import BEFORE, Cursor
from hlingest.serve.events.log import Block, OtherChainError, OutOfRangeError
from hlingest.serve.view import View
from hlingest.tail.locate import chain_height_key, height_key, key_at, locate, time_key
from hlingest.tail.misdated import up_to_written

_IDLE_S = 1  # a replay that gets nowhere for this long gives its place to one that waits
_POLL_S = 0.02


class _Replay:
    def __init__(self) -> None:
        self.taps: dict[Stream, Tap] = {}
        self.moved_at = time.monotonic()
        self.is_in_use = False

    async def next(self) -> Block | None:
        raise NotImplementedError

    async def _pull(self, streams: list[Stream]) -> bool:
        """False at the end of the files, after a short wait."""
        was_read = False
        for stream in streams:
            was_read |= await self.taps[stream].pull()
        if was_read:
            self.moved_at = time.monotonic()
        else:
            await asyncio.sleep(_POLL_S)
        return was_read

    def _is_at_end(self, streams: list[Stream]) -> bool:
        return all(self.taps[stream].follower.at_end for stream in streams)


class _FillReplay(_Replay):
    def __init__(self, backend: Backend, layout: Layout, start: State) -> None:
        super().__init__()
        self._engine = FillEngine(
            backend, layout, Start(start.height, 0, False, start.chain_start_ns)
        )
        self.readers = {Stream.FILLS: self._engine.reader}

    async def next(self) -> Block | None:
        engine = self._engine
        fills = engine.next()
        if (
            fills is None
            and not await self._pull([Stream.FILLS])
            and self._is_at_end([Stream.FILLS])
        ):
            engine.reader.at_end_of_files(quiet=True)
        engine.tally.drain()  # the live feed counts these lines
        return fills


class _StatusReplay(_Replay):
    def __init__(
        self, backend: Backend, layout: Layout, start: State, streams: list[Stream]
    ) -> None:
        super().__init__()
        self._backend = backend
        self._tally = Tally()
        self._source = open_blocks(backend, layout, streams, start, self._tally)
        self.readers = dict(self._source.readers)

    async def next(self) -> Block | None:
        source, block = self._source, None
        if source.peek():
            block = source.pop()
        elif not await self._pull(wanted := source.wanted()) and self._is_at_end(wanted):
            source.at_end_of_files(quiet=True)
            # Heights without statuses have no line, yet the subscriber has to get past them.
            block = Joined(height, 0, 0) if (height := source.complete_to()) > 0 else None
        self._tally.drain()
        if block is None or block.recap:
            return None
        statuses = block.statuses.events if block.statuses else self._backend.statuses.batch([])
        diffs = block.diffs.events if block.diffs else self._backend.diffs.batch([])
        return status_block(block, statuses, diffs)


class FileReplays:
    """Implements `Replays`. At most `max_replays` are open, and one takes a step at a time."""

    def __init__(self, files: NodeFiles, backend: Backend, view: View) -> None:
        self._files = files
        self._backend = backend
        self._view = view
        self._open: dict[object, _Replay] = {}
        self._closing: set[asyncio.Task[None]] = set()
        self._stepping = asyncio.Lock()

    async def next(
        self, owner: object, stream: Stream, after: Cursor, *, with_diffs: bool
    ) -> Block | None:
        if owner not in self._open and not await self._begin(owner, stream, after, with_diffs):
            await asyncio.sleep(_POLL_S)
            return None
        if (replay := self._open.get(owner)) is None:
            return None
        replay.is_in_use = True
        try:
            async with self._stepping:
                await self._view.monitor.give_way()
            block = await replay.next()
            if isinstance(block, Fills):
                await explain_silence(self._files.disk, block, self._backend.limits)
        finally:
            replay.is_in_use = False
            if self._open.get(owner) is not replay:
                self._discard(replay)
        if any(tap.reader.other_chain_ns for tap in replay.taps.values()):
            raise OtherChainError
        return block

    def close(self, owner: object) -> None:
        if (replay := self._open.pop(owner, None)) and not replay.is_in_use:
            self._discard(replay)

    def _discard(self, replay: _Replay) -> None:
        for tap in replay.taps.values():
            self._closing.add(task := asyncio.create_task(tap.follower.close()))
            task.add_done_callback(self._closing.discard)

    async def _begin(self, owner: object, stream: Stream, after: Cursor, with_diffs: bool) -> bool:
        """False if it has to wait for a place, or for the files."""
        output = self._view.monitor.output
        if len(self._open) >= self._view.delivery.max_replays:
            idlest = min(self._open, key=lambda each: self._open[each].moved_at)
            if time.monotonic() - self._open[idlest].moved_at < _IDLE_S:
                return False
            self.close(idlest)
        if output is None:
            return False
        layout = output.layout
        if not (layout.promises.heights or after.time_ns):
            raise OutOfRangeError("the node's files have no heights; begin at a time")
        if not layout.promises.heights:
            after = after._replace(height=0)
        start = State(self._backend.table(), chain_start_ns=self._view.state.chain_start_ns)
        # From the cursor's own block, whose time shows whether it is of this chain.
        start.height = after.height - 1 if after.height else None
        streams = [stream, Stream.DIFFS] if with_diffs and layout.promises.heights else [stream]
        replay: _FillReplay | _StatusReplay = (
            _FillReplay(self._backend, layout, start)
            if stream is Stream.FILLS
            else _StatusReplay(self._backend, layout, start, streams)
        )
        self._open[owner] = replay
        try:
            for each, reader in replay.readers.items():
                position = await self._locate(layout, each, after, start)
                replay.taps[each] = self._files.tap(
                    layout, reader, position, self._files.disk.bell()
                )
                replay.taps[each].lacking_hours = await self._lacking_hours(layout, each)
        except OSError:
            self.close(owner)
            return False
        return True

    async def _locate(
        self, layout: Layout, stream: Stream, after: Cursor, start: State
    ) -> Position:
        disk = self._files.disk
        files = up_to_written(await disk.hours(layout.folder(stream)))
        oldest = await self._oldest(layout, stream, files)
        if oldest is None or after.is_before(oldest):
            has = f"the oldest is {oldest.describe()}" if oldest else "there are none"
            raise OutOfRangeError(
                f"the files of the {stream.label} do not reach {after.describe()}: {has}"
            )
        if start.height is None:
            return await locate(disk, files, time_key, after.time_ns - NS_PER_MS)
        key = chain_height_key(start.chain_start_ns, None)
        return await locate(disk, files, key, start.height)

    async def oldest(self, stream: Stream) -> Cursor | None:
        """Where its files begin."""
        if (output := self._view.monitor.output) is None:
            return None
        files = up_to_written(await self._files.disk.hours(output.layout.folder(stream)))
        return await self._oldest(output.layout, stream, files)

    async def _oldest(self, layout: Layout, stream: Stream, files: list[HourFile]) -> Cursor | None:
        if not files:
            return None
        firsts = [files[0]]
        if not layout.promises.marked_ends:  # the blocks before its first line may have been empty
            statuses = await self._files.disk.hours(layout.folder(Stream.STATUSES))
            firsts += [file for file in statuses if file.hour == files[0].hour]
        disk, found = self._files.disk, []
        for file in firsts:
            if time_ns := await key_at(disk, file, 0, time_key):
                height = await key_at(disk, file, 0, height_key) if layout.promises.heights else 0
                is_earlier_chain = time_ns < self._view.state.chain_start_ns
                found.append(Cursor(1 if is_earlier_chain else height or 0, time_ns, BEFORE))
        return min(found, default=Cursor(0, 0, BEFORE))

    async def _lacking_hours(self, layout: Layout, stream: Stream) -> set[int]:
        """Where no heights would show it, the other streams' files tell which are gone."""
        if layout.promises.marked_ends:
            return set()
        hours = {
            each: {
                file.hour for file in await self._files.disk.hours(layout.folder(each)) if file.size
            }
            for each in Stream
        }
        return set().union(*hours.values()) - hours[stream]
