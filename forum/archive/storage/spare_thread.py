"""One spare thread for each process, which computes while its caller waits for the disk."""

import os
import queue
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
U = TypeVar("U")


class _Spare:
    def __init__(self) -> None:
        self.taken = threading.Lock()
        self.tasks: queue.SimpleQueue[Callable[[], Any]] = queue.SimpleQueue()
        self.outcomes: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
        self.thread = threading.Thread(target=self._run, name="spare", daemon=True)

    def _run(self) -> None:
        while True:
            self.outcomes.put(_outcome(self.tasks.get()))


def _outcome(task: Callable[[], Any]) -> tuple[Any, BaseException | None]:
    try:
        return task(), None
    except BaseException as error:
        return None, error


_spare = _Spare()


def _forget_thread() -> None:
    global _spare
    _spare = _Spare()


os.register_at_fork(after_in_child=_forget_thread)


def run(compute: Callable[[], T], wait: Callable[[], U]) -> tuple[T, U]:
    """Both at once if the thread is free, and else in turn. `compute` must not use the database."""
    if not _spare.taken.acquire(blocking=False):
        return compute(), wait()
    if _spare.thread.ident is None:
        _spare.thread.start()
    _spare.tasks.put(compute)
    waited, waiting_error = _outcome(wait)
    computed, error = _spare.outcomes.get()
    # Not after an interruption, which would leave this outcome for the next caller.
    _spare.taken.release()
    if error := error or waiting_error:
        raise error
    return computed, waited
