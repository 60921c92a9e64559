"""One spare thread for each process, which computes while its caller waits for the disk."""

import os
import queue
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
U = TypeVar("U")


class _Spare:
    """The spare thread, with its queues. Only the caller that holds the lock `taken` may use it."""

    def __init__(self) -> None:
        self.taken = threading.Lock()
        self.tasks: queue.SimpleQueue[Callable[[], Any]] = queue.SimpleQueue()
        self.outcomes: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
        self.thread = threading.Thread(target=self._run, name="spare", daemon=True)

    def _run(self) -> None:
        while True:
            self.outcomes.put(_outcome(self.tasks.get()))


def _outcome(task: Callable[[], Any]) -> tuple[Any, BaseException | None]:
    """Run a task, and return its result and None, or None and what it raised."""
    try:
        return task(), None
    except BaseException as error:
        return None, error


_spare = _Spare()


def _forget_thread() -> None:
    """Give a forked child a spare thread of its own, since the parent's does not run there."""
    global _spare
    _spare = _Spare()


os.register_at_fork(after_in_child=_forget_thread)


def run(compute: Callable[[], T], wait: Callable[[], U]) -> tuple[T, U]:
    """Run `compute` on the spare thread while this thread runs `wait`, and return both results.

    If the spare thread is taken, they run here, one after the other. `compute` must not use the database.
    """
    if not _spare.taken.acquire(blocking=False):
        return compute(), wait()
    if _spare.thread.ident is None:
        _spare.thread.start()
    _spare.tasks.put(compute)
    wait_result, wait_error = _outcome(wait)
    compute_result, compute_error = _spare.outcomes.get()
    # This is not in a `finally`: after an interruption, the next caller would get this caller's outcome.
    _spare.taken.release()
    error = compute_error or wait_error
    if error:
        raise error
    return compute_result, wait_result
