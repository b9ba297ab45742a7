"""Locks the state folder, loads checkpoints from it, and writes new ones at intervals."""

import asyncio
import contextlib
import fcntl
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

import structlog

from hlingest.backend import Backend
from hlingest.daemon.feed import BooksFeed
from hlingest.daemon.recovery.slices import write_in_slices
from hlingest.daemon.recovery.snapshots import read_into
from hlingest.engine.state import Spares
from hlingest.errors import InputError, LimitError, UsageError
from hlingest.files import publish
from hlingest.node.problems import Problem
from hlingest.serve.monitor import Monitor
from hlingest.serve.view import View
from hlingest.store.checkpoint import (
    CURRENT_NAME,
    PREVIOUS_NAME,
    Checkpoint,
    CheckpointLoader,
    encode_checkpoint,
)
from hlingest.tail.local import LocalDisk

log = structlog.get_logger()


class StateDir:
    """The `--state-dir` folder, which holds the two newest checkpoints and a lock file."""

    def __init__(self, folder: Path, backend: Backend, monitor: Monitor) -> None:
        self.token = ""  # random, and the same for every run on this folder
        self._folder = folder
        self._current = folder / CURRENT_NAME
        self._previous = folder / PREVIOUS_NAME
        self._backend = backend
        self._monitor = monitor

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Locks the folder against other daemons during the `with` block, or raises `UsageError`.

        It also sets `token`, a random id of the folder that is kept in the lock file.
        """
        with contextlib.ExitStack() as stack:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context((self._folder / "lock").open("a+b", buffering=0))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise UsageError(f"another hlingest is using --state-dir {self._folder}") from None
            except OSError as error:
                cause = f"cannot use --state-dir {self._folder}: {error.strerror}"
                raise UsageError(cause) from error
            with contextlib.suppress(OSError):  # a full disk is no reason not to start
                if not os.pread(lock.fileno(), 1, 0):
                    lock.write(secrets.token_bytes(8))
            self.token = os.pread(lock.fileno(), 8, 0).hex()
            yield

    async def load(self) -> Checkpoint | None:
        """Returns the newest intact checkpoint, or None if there is none.

        Corrupt ones are reported and renamed. Raises `UsageError` if a checkpoint exceeds the
        limits, or may not be read.
        """
        for path in (self._current, self._previous):
            loader = CheckpointLoader(self._backend, str(path))
            try:
                await read_into(loader.feed, LocalDisk(""), str(path))
                checkpoint = loader.finish()
                self._monitor.checkpoint_time = path.stat().st_mtime
            except FileNotFoundError:
                continue
            except (LimitError, PermissionError) as error:
                raise UsageError(f"cannot load the checkpoint: {error}") from error
            except (InputError, OSError) as error:
                self._set_aside(path, str(error))
                continue
            self._monitor.note(*loader.tally.drain())
            log.info("checkpoint loaded", file=str(path), height=checkpoint.state.height)
            return checkpoint
        return None

    async def save(self, checkpoint: Checkpoint, spares: Spares) -> bool:
        """Writes a checkpoint to the folder, and returns whether that succeeded.

        A failure is reported, and leaves the earlier checkpoints as they are. `spares` are earlier
        copies of the books, whose memory is reused.
        """
        unfinished = self._folder / ".checkpoint.tmp"  # the lock makes it ours
        began = time.time()
        try:
            await write_in_slices(
                encode_checkpoint(checkpoint, self._backend.limits, spares), unfinished
            )
            await asyncio.to_thread(publish, unfinished, self._current, self._previous)
        except OSError as error:
            cause = f"cannot write a checkpoint, and the last one stays: {error.strerror}"
            self._monitor.report(Problem("checkpoint_failure", str(self._current), 0, cause))
            return False
        finally:
            with contextlib.suppress(OSError):
                unfinished.unlink()
        self._monitor.counts["checkpoints"] += 1
        self._monitor.checkpoint_time = began
        return True

    def _set_aside(self, path: Path, cause: str) -> None:
        """Reports a corrupt checkpoint, and renames it to end in `.corrupt`.

        Otherwise the next save would keep it as the previous checkpoint, in place of a good one.
        """
        cause = f"the checkpoint is corrupt, and is set aside ({cause})"
        self._monitor.report(Problem("checkpoint_failure", str(path), 0, cause))
        with contextlib.suppress(OSError):
            path.replace(path.with_suffix(".corrupt"))


class Checkpointer:
    """Saves the live state to the state folder, at intervals and on request."""

    def __init__(self, view: View, feed: BooksFeed, state_dir: StateDir) -> None:
        self._view = view
        self._feed = feed
        self._state_dir = state_dir
        self._saved: object = None
        self._saving = asyncio.Lock()

    async def run(self, interval_s: float) -> None:
        while True:
            await asyncio.sleep(interval_s)
            if self._progress() == self._saved:
                continue
            # Most of a copy's time goes into first touching its memory, so that is done in steps.
            spares: Spares = {}
            for coin in self._view.books.state.table.coins():
                spares[coin] = self._view.books.state.table.freeze(coin)
                await asyncio.sleep(0)
            # The rest fits between two blocks.
            await self._view.monitor.next_block(timeout_s=0.2)
            # A shutdown waits for this save, as its threads cannot be stopped half-way.
            await asyncio.shield(self.save(spares))

    async def save(self, spares: Spares | None = None) -> None:
        """Writes a checkpoint, unless nothing has changed since the last one."""
        async with self._saving:
            checkpoint, progress = self._feed.checkpoint(), self._progress()
            if checkpoint is None or progress == self._saved:
                return
            if await self._state_dir.save(checkpoint, spares or {}):
                self._saved = progress

    def _progress(self) -> object:
        """Returns a value that changes whenever there is something new to save."""
        left_files = self._feed.pipeline and self._feed.pipeline.left_files
        return self._view.books.epoch, dict(self._view.books.state.positions), left_files
