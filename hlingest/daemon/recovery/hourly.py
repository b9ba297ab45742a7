"""Keeps a snapshot for each hourly file, from which that hour can be replayed alone."""

import asyncio
import contextlib
from collections.abc import Collection, Iterator
from pathlib import Path

import structlog

from hlingest.book.quality import Quality
from hlingest.daemon.recovery.slices import write_in_slices
from hlingest.engine.state import State
from hlingest.errors import UsageError
from hlingest.files import publish
from hlingest.node.paths import hour_of, snapshot_name
from hlingest.node.problems import Problem
from hlingest.read.blocks import Block
from hlingest.serve.monitor import Monitor
from hlingest.store.dump import dump

log = structlog.get_logger()


class HourlySnapshots:
    """Writes at most one snapshot of the books to `snapshot_dir` for each hourly file.

    It is taken at the hour's first block where the books are exact, which can be mid-hour or never.
    """

    def __init__(self, folder: Path, only_coins: Collection[str], monitor: Monitor) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(f"cannot use snapshot_dir {folder}: {error.strerror}") from error
        self._folder = folder
        self._only_coins = only_coins
        self._monitor = monitor
        self._hour = 0  # the last hour for which a snapshot was begun or found
        self._writing: asyncio.Task[None] | None = None

    async def before_block(self, state: State, block: Block) -> None:
        """Starts writing the hour's snapshot in the background, if the hour has none yet.

        `state` is the books just before `block` is applied. Nothing is written unless the block's
        statuses and diffs come from files of the same hour, and all books are exact, apart from
        coins that no snapshot can repair.
        """
        if not (block.statuses and block.diffs) or block.diffs.end.hour == self._hour:
            return
        hour = hour_of(block.statuses.path)
        if hour != hour_of(block.diffs.path) or not _is_exact(state):
            return
        self._hour, path = hour, self._folder / snapshot_name(hour)
        with contextlib.suppress(OSError):
            if path.exists():
                return
        await self.finish()  # one copy of the books at a time
        chunks = dump(state.height, state.freeze(), only_coins=self._only_coins)
        self._writing = asyncio.create_task(self._write(chunks, path))

    async def finish(self) -> None:
        """Waits for the snapshot that is being written, if there is one."""
        if self._writing:
            await asyncio.shield(self._writing)

    async def _write(self, chunks: Iterator[bytes], path: Path) -> None:
        unfinished = self._folder / ".snapshot.tmp"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            await write_in_slices(chunks, unfinished)
            await asyncio.to_thread(publish, unfinished, path)
            self._monitor.counts["hourly_snapshots"] += 1
            log.info("hourly snapshot written", file=str(path))
        except OSError as error:
            cause = f"cannot write the hour's snapshot: {error.strerror}"
            self._monitor.report(Problem("checkpoint_failure", str(path), 0, cause))
            with contextlib.suppress(OSError):
                unfinished.unlink()


def _is_exact(state: State) -> bool:
    """Returns whether all books are exact, apart from coins that no snapshot can repair.

    Those coins keep their quality label in the snapshot file.
    """
    qualities = state.qualities
    return qualities.shared is Quality.EXACT and qualities.single.keys() <= state.incurable
