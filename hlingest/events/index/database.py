"""Reads and writes the index's SQLite file, from one thread. No failure of it stops the daemon.

Rows are written inside an open transaction, where queries see them at once. The transaction is
committed every few seconds, together with the coverage. So rows that a crash or a full disk loses
are not covered either, and are read from the node's files again.
"""

import contextlib
import sqlite3
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar, cast

from pydantic import ValidationError

from hlingest.errors import HlingestError, cause_of
from hlingest.events.coverage import Coverage
from hlingest.events.index.retention import delete_unreachable_candles, make_room, shrink
from hlingest.events.index.rows import IndexEntry, IndexRow
from hlingest.events.index.schema import (
    FILE_NAME,
    MIGRATIONS,
    SLICES_INDEX,
    VERSION,
    IndexProgress,
    StreamProgress,
)
from hlingest.events.index.writes import SCRATCH_TABLES, write_rows
from hlingest.node.paths import Stream
from hlingest.node.problems import Problem
from hlingest.node.times import NS_PER_MS

T = TypeVar("T")

TEMPORARY_BYTES = 256 << 20
_CACHE_KIB = 16 << 10
_LOG_BYTES = 8 << 20  # SQLite's write-ahead log is cut back to this
_TIDY_S = 3600
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class IndexFailedError(HlingestError):
    """Raised when the history index cannot be read or written just now."""


class _DamagedError(Exception):
    """Raised when the file is not a history index, or its record of progress is unreadable."""


class Database:
    """The history index's SQLite file, with a record of which events it holds.

    After an error it rolls back to the last commit, or replaces the file if that is damaged.
    """

    def __init__(self, folder: Path | None, max_bytes: int) -> None:
        """Sets up the index in `folder`. If `folder` is None, a small temporary file is used."""
        self.progress = IndexProgress()
        self.problems: list[Problem] = []  # for the caller to take
        self.generation = 0  # rises whenever rows have been lost
        self._path = folder / FILE_NAME if folder else None
        self._max_bytes = max_bytes
        self._connection: sqlite3.Connection | None = None
        self._coverage: dict[Stream, Coverage] = {}
        self._new_chain_ns = 0  # a new chain's start, until the earlier chain is put aside
        self._tidy_at = time.monotonic() + _TIDY_S

    def coverage(self, stream: Stream) -> Coverage:
        """Returns a copy of a stream's coverage, which later writes leave as it is."""
        held = self._coverage.get(stream) or Coverage(stream)
        return replace(held, ranges=list(held.ranges), gaps=list(held.gaps))

    def ask(self, question: Callable[[sqlite3.Connection], T]) -> T:
        """Calls a function with the open connection, and returns its result.

        Raises an `IndexFailedError`, after trying to recover, if the file cannot be used.
        """
        try:
            if self._new_chain_ns:
                self._begin_chain(self._new_chain_ns)
                self._new_chain_ns = 0
            return question(self._open())
        except HlingestError:
            raise
        except Exception as error:  # whatever it is, it must not stop the books
            raise IndexFailedError(self._recover(error)) from None

    def write(self, entries: list[IndexEntry], *, commits: bool) -> bool:
        """Writes those events of `entries` that the index lacks, and returns whether that worked.

        With `commits`, the open transaction is then committed.
        """
        try:
            self.ask(lambda connection: self._write(connection, entries, commits=commits))
        except IndexFailedError:
            return False
        return True

    def begin_chain(self, chain_start_ns: int) -> None:
        """Starts a new chain's history, and moves aside a file that holds an earlier chain's."""
        self._new_chain_ns = chain_start_ns
        with contextlib.suppress(IndexFailedError):  # the next use tries again
            self.ask(lambda _: None)

    def problem(self, cause: str) -> Problem:
        return Problem("index_failure", str(self._path or ""), 0, cause)

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            with contextlib.suppress(sqlite3.Error):
                connection.close()

    def _write(
        self, connection: sqlite3.Connection, entries: list[IndexEntry], *, commits: bool
    ) -> None:
        if entries and not connection.in_transaction:
            connection.execute("BEGIN")
        rows: dict[str, list[IndexRow]] = defaultdict(list)
        for entry in entries:
            self._cover(entry, rows)
        if since_ms := self.progress.fills_since_ms:
            for kind in ("fills", "funding", "ledger"):  # each has its time in second place
                rows[kind] = [row for row in rows[kind] if cast(int, row[1]) >= since_ms]
        write_rows(connection, rows)
        if commits and connection.in_transaction:
            self._commit(connection)

    def _cover(self, entry: IndexEntry, rows: dict[str, list[IndexRow]]) -> None:
        """Records a batch of events as held, and appends the rows not yet stored to `rows`."""
        coverage = self._coverage.setdefault(entry.stream, Coverage(entry.stream))
        span = entry.span
        if span.after == span.until and not any(held.holds(span.until) for held in coverage.ranges):
            coverage.insert(span)
        parts = coverage.add(span, entry.gaps)
        for kind, placed in entry.rows.items():
            if parts != [span]:
                placed = [
                    (index, row)
                    for index, row in placed
                    if any(part.holds(span.until._replace(last_index=index)) for part in parts)
                ]
            rows[kind] += [row for _, row in placed]

    def _commit(self, connection: sqlite3.Connection) -> None:
        """Deletes old rows if the file is too large, stores the coverage, and commits."""
        progress = self.progress
        progress.streams = {
            stream: StreamProgress.model_construct(ranges=each.ranges, gaps=each.gaps)
            for stream, each in self._coverage.items()
        }
        ranges = [held for each in self._coverage.values() for held in each.ranges]
        oldest_ms = min((held.after.time_ms for held in ranges), default=0)
        newest_ms = max((held.until.time_ms for held in ranges), default=0)
        # The last block's time may be wrong, but no block is from the future.
        held_ms = range(oldest_ms, min(newest_ms, time.time_ns() // NS_PER_MS) + 1)
        if time.monotonic() > self._tidy_at:
            self._tidy_at = time.monotonic() + _TIDY_S
            delete_unreachable_candles(connection, held_ms.stop)
        bound = self._max_bytes if self._path else min(self._max_bytes, TEMPORARY_BYTES)
        table_bytes = bound - min(bound // 8, 4 * _LOG_BYTES)
        make_room(connection, progress, table_bytes, held_ms)
        connection.execute("UPDATE progress SET json = ?", (progress.model_dump_json(),))
        connection.commit()
        shrink(connection, table_bytes)

    def _begin_chain(self, chain_start_ns: int) -> None:
        self._open()
        starts = (held.after for each in self._coverage.values() for held in each.ranges)
        if any(start.time_ns < chain_start_ns for start in starts):
            self._commit(self._open())
            self._put_aside("other-chain", "the node is on another chain")
        connection = self._open()
        self.progress.chain_start_ns = chain_start_ns
        self._commit(connection)

    def _open(self) -> sqlite3.Connection:
        if self._connection is None:
            # For the empty name, SQLite makes a file that it has deleted already.
            self._connection = sqlite3.connect(
                self._path or "", isolation_level=None, cached_statements=16
            )
            if (version := _prepare(self._connection)) > VERSION:
                self._report(
                    f"it has version {version}, and this hlingest reads up to {VERSION}; "
                    "it is left as it is, and history is kept in a temporary file"
                )
                self.close()
                self._path = None
                return self._open()
            self._load_progress(self._connection)
            if self._path:  # the rest of the file system may be read-only
                self._connection.execute("PRAGMA temp_store = MEMORY")
            self._connection.executescript(SCRATCH_TABLES)
        return self._connection

    def _load_progress(self, connection: sqlite3.Connection) -> None:
        self.progress = _progress_in(connection)
        self._coverage = {
            stream: Coverage(stream, each.ranges, each.gaps)
            for stream, each in self.progress.streams.items()
        }

    def _recover(self, error: Exception) -> str:
        """Rolls back to the last commit after an error, or replaces a damaged file.

        Returns a message that describes the error.
        """
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        cause = f"the history index cannot be used: {cause_of(error)}"
        self.generation += 1
        if isinstance(error, _DamagedError) or code in _DAMAGE:
            with contextlib.suppress(OSError):
                self._put_aside("damaged", cause)
                return cause
        self._report(cause)
        self._coverage = {}
        try:
            if self._path or self._connection is None:
                self.close()
            else:  # closing would delete it
                self._connection.rollback()
                self._load_progress(self._connection)
        except (sqlite3.Error, _DamagedError):
            self.close()
        return cause

    def _put_aside(self, why: str, cause: str) -> None:
        """Renames the index's file so that a new one begins.

        The old file is not deleted, since it may be the only copy of its history. `why` goes into
        its new name, and `cause` into the problem that is reported.
        """
        self.close()
        self._coverage, self.progress = {}, IndexProgress()
        self.generation += 1
        if self._path:
            aside = self._path.with_stem(f"{self._path.stem}-{why}-{time.time_ns() // 1000}")
            for suffix in ("-wal", "-shm", ""):  # an old log must never meet the new file
                with contextlib.suppress(FileNotFoundError):
                    Path(f"{self._path}{suffix}").rename(f"{aside}{suffix}")
            self._report(f"{cause}; it has been moved to {aside.name}, and a new one begins")

    def _report(self, cause: str) -> None:
        self.problems.append(self.problem(cause))


def stored_progress(folder: Path) -> IndexProgress | None:
    """Reads the record of which events the index in a state folder holds, without writing.

    Returns None if the index is missing or unreadable.
    """
    path = (folder / FILE_NAME).absolute()
    # Without a daemon there is no write-ahead log, and SQLite would want to make one.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    try:
        with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as connection:
            return _progress_in(connection)
    except (sqlite3.Error, _DamagedError):
        return None


def _prepare(connection: sqlite3.Connection) -> int:
    """Configures a connection, migrates an older file, and returns the file's format version.

    A file of a newer version is left untouched. Raises `_DamagedError` if the file is some other
    database or lacks tables.
    """
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        return version
    if not version and connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
        raise _DamagedError("it is some other database")
    connection.executescript(f"""
        PRAGMA auto_vacuum = INCREMENTAL;
        PRAGMA journal_mode = WAL;
        PRAGMA synchronous = NORMAL;
        PRAGMA journal_size_limit = {_LOG_BYTES};
        PRAGMA cache_size = -{_CACHE_KIB};
    """)
    _require_tables(connection)
    if version < VERSION:
        connection.executescript(f"""
            BEGIN;
            {"".join(MIGRATIONS[version:])}
            PRAGMA user_version = {VERSION};
            COMMIT;
        """)
    connection.execute(SLICES_INDEX)
    return VERSION


def _require_tables(connection: sqlite3.Connection) -> None:
    version = connection.execute("PRAGMA user_version").fetchone()[0]
    tables = connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
    if len(tables) < "".join(MIGRATIONS[:version]).count("CREATE TABLE"):
        raise _DamagedError("some of its tables are missing")


def _progress_in(connection: sqlite3.Connection) -> IndexProgress:
    _require_tables(connection)
    try:
        row = connection.execute("SELECT json FROM progress").fetchone()
        return IndexProgress.model_validate_json(row[0] if row else "")
    except ValidationError:
        raise _DamagedError("its record of what it holds is unreadable") from None
