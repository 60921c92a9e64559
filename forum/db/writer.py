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
    """The commit failed, or only its answer did: the rows may exist."""


class _Write:
    def __init__(self, work: Callable[[], Any], awaited: bool, disconnect: bool = False) -> None:
        self.work = work
        self.awaited = awaited
        self.disconnect = disconnect
        self.result: Any = None
        self.error: Exception | None = None
        self.done = threading.Lock()
        self.done.acquire()


class _Writer:
    def __init__(self) -> None:
        self.waiting: queue.SimpleQueue[_Write] = queue.SimpleQueue()
        self._starting = threading.Lock()
        self._thread: threading.Thread | None = None
        self._turn = threading.Lock()
        self._connection: BaseDatabaseWrapper | None = None

    def submit(self, write: _Write) -> None:
        with self._starting:
            if not self._thread:
                self._thread = threading.Thread(target=self._run, name="writer", daemon=True)
                self._thread.start()
        self.waiting.put(write)

    def write_now(self, write: _Write) -> bool:
        """In the caller's thread, if nobody else is writing: waking another costs as much as a small write."""
        if not self.waiting.empty() or not self._turn.acquire(blocking=False):
            return False
        try:
            self._write([write])
        finally:
            self._turn.release()
        return True

    def _run(self) -> None:
        while True:
            batch = [self.waiting.get()]
            with self._turn:
                while len(batch) < MAX_BATCH and not self.waiting.empty():
                    batch.append(self.waiting.get())
                self._write(batch)

    def _write(self, batch: list[_Write]) -> None:
        self._connection = self._connection or pool.new_connection()
        with pool.using(self._connection):
            _write_all(batch)
            if any(write.disconnect for write in batch):
                _drop_connection()
        for write in batch:
            write.done.release()


def _write_all(batch: list[_Write]) -> None:
    error = _commit(batch)
    # One bad write must not fail the others, and a connection may only have gone stale.
    may_pass_alone = len(batch) > 1 or isinstance(error, (InterfaceError, OperationalError))
    again = error is not None and may_pass_alone and not isinstance(error, CommitUncertain)
    for write in batch:
        write.error = _commit([write]) if again else error
        if write.error and not write.awaited:
            logger.error("A background write failed: %s", type(write.error).__name__)


def _commit(batch: list[_Write]) -> Exception | None:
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


def _forget_thread() -> None:
    global _writer
    _writer = _Writer()


os.register_at_fork(after_in_child=_forget_thread)


def run(work: Callable[[], T]) -> T:
    """Runs `work` in a transaction, and returns once that is committed.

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
    """For records that are worth keeping but not worth waiting for."""
    if _writer.waiting.qsize() < MAX_BACKLOG:
        _writer.submit(_Write(work, awaited=False))


def finish() -> None:
    """Waits for what is queued, and closes the connections of the process."""
    write = _Write(lambda: None, awaited=True, disconnect=True)
    _writer.submit(write)
    write.done.acquire()
    pool.close_idle()
