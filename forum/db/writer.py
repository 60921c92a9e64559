"""One connection for each process that does the database writes of all its threads.

Writes that wait together share a transaction, and so one sync to disk. They also never meet in SQLite's busy
handler, which sleeps, and a process needs one connection however many instruments are storing.
"""

import logging
import os
import queue
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from django.db import InterfaceError, OperationalError, connection, transaction
from django.db.backends.base.base import BaseDatabaseWrapper

from forum.db import pool

logger = logging.getLogger(__name__)
T = TypeVar("T")

MAX_BATCH = 64
# Past this backlog, writes that nobody waits for are dropped.
MAX_BACKLOG = 1000


class CommitUncertain(Exception):
    """The commit raised an error, but may have succeeded with only its answer lost. The rows may exist."""


class _Write:
    """A function to run in a transaction, and its result or error once it has run."""

    def __init__(self, work: Callable[[], Any], awaited: bool, disconnect: bool = False) -> None:
        self.work = work
        self.awaited = awaited
        self.disconnect = disconnect
        self.result: Any = None
        self.error: Exception | None = None
        # The lock is released when the write has ended, so acquiring it waits for that.
        self.done = threading.Lock()
        self.done.acquire()


class _Writer:
    """The queue of a process's writes, with the thread and the connection that commit them."""

    def __init__(self) -> None:
        self.waiting: queue.SimpleQueue[_Write] = queue.SimpleQueue()
        self._start_lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._write_lock = threading.Lock()
        self._connection: BaseDatabaseWrapper | None = None

    def submit(self, write: _Write) -> None:
        """Queue a write for the writer's thread, which starts on first use."""
        with self._start_lock:
            if not self._thread:
                self._thread = threading.Thread(target=self._run, name="writer", daemon=True)
                self._thread.start()
        self.waiting.put(write)

    def write_now(self, write: _Write) -> bool:
        """Commit a write in the caller's thread if nobody else is writing or waiting. Return whether it ran.

        Waking another thread costs as much as a small write.
        """
        if not self.waiting.empty() or not self._write_lock.acquire(blocking=False):
            return False
        try:
            self._write([write])
        finally:
            self._write_lock.release()
        return True

    def _run(self) -> None:
        """Commit the queued writes for ever, up to `MAX_BATCH` of them in each transaction."""
        while True:
            batch = [self.waiting.get()]
            with self._write_lock:
                while len(batch) < MAX_BATCH and not self.waiting.empty():
                    batch.append(self.waiting.get())
                self._write(batch)

    def _write(self, batch: list[_Write]) -> None:
        """Commit a batch on the writer's connection, and wake those who wait. The caller holds `_write_lock`."""
        self._connection = self._connection or pool.new_connection()
        with pool.using(self._connection):
            _write_all(batch)
            if any(write.disconnect for write in batch):
                _drop_connection()
        for write in batch:
            write.done.release()


def _write_all(batch: list[_Write]) -> None:
    """Commit the writes together, and set each one's `error`. After a failure, try each alone if that may help."""
    error = _commit(batch)
    # One bad write must not fail the others, and a connection may only have gone stale.
    may_pass_alone = len(batch) > 1 or isinstance(error, (InterfaceError, OperationalError))
    retry_each = error is not None and may_pass_alone and not isinstance(error, CommitUncertain)
    for write in batch:
        write.error = _commit([write]) if retry_each else error
        if write.error and not write.awaited:
            logger.error("A background write failed: %s", type(write.error).__name__)


def _commit(batch: list[_Write]) -> Exception | None:
    """Run the writes in one transaction. Return the error that ended it, or None if it was committed."""
    committing = False
    try:
        with transaction.atomic():
            for write in batch:
                write.result = write.work()
            committing = True
    except Exception as error:
        if isinstance(error, (InterfaceError, OperationalError)):
            _drop_connection()
        return CommitUncertain(str(error)) if committing else error
    return None


def _drop_connection() -> None:
    try:
        connection.close()
    except Exception:
        logger.exception("The database connection could not be closed.")


_writer = _Writer()


def _reset_after_fork() -> None:
    """Give a forked process a writer of its own, since it does not inherit the parent's thread."""
    global _writer
    _writer = _Writer()


os.register_at_fork(after_in_child=_reset_after_fork)


def run(work: Callable[[], T]) -> T:
    """Run `work` in a transaction, and return its result once that is committed.

    `work` may run more than once, and must touch nothing but the database. On any error other than
    `CommitUncertain`, nothing was written.
    """
    write = _Write(work, awaited=True)
    if not _writer.write_now(write):
        _writer.submit(write)
    write.done.acquire()
    if write.error:
        raise write.error
    return cast(T, write.result)


def run_later(work: Callable[[], object]) -> None:
    """Queue `work` to run in a transaction, and return at once. Drop it if the backlog is full.

    This is for records that are worth keeping but not worth waiting for.
    """
    if _writer.waiting.qsize() < MAX_BACKLOG:
        _writer.submit(_Write(work, awaited=False))


def finish() -> None:
    """Wait for the queued writes, and close the writer's connection and the pool's idle ones."""
    write = _Write(lambda: None, awaited=True, disconnect=True)
    _writer.submit(write)
    write.done.acquire()
    pool.close_idle()
