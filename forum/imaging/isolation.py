"""Runs functions in helper processes, because a native decoder can crash or hang on a bad file."""

import os
import pickle
import resource
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import ParamSpec, TypeVar, cast

from forum.imaging.errors import Undecodable

P = ParamSpec("P")
T = TypeVar("T")

MAX_HELPERS = min(4, max(2, (os.cpu_count() or 2) // 2))
MAX_SECONDS = 60
MAX_MEMORY = 6 << 30

_slots = threading.BoundedSemaphore(MAX_HELPERS)
_idle: list["_Helper"] = []
os.register_at_fork(after_in_child=_idle.clear)


class _Helper:
    """A child process that runs `_serve`, and our connection to it."""

    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            # Decoders print header values, and logs must hold no patient data.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
        self.connection = Connection(ours.detach())

    def ask(self, request: bytes) -> object:
        """Send a pickled call, and return the answer. Raise `Undecodable` if the process crashes or takes too long."""
        try:
            self.connection.send_bytes(request)
            if not self.connection.poll(MAX_SECONDS):
                raise Undecodable(f"Decoding took more than {MAX_SECONDS} seconds.")
            return self.connection.recv()
        except (EOFError, OSError):
            raise Undecodable("The decoder crashed on it.") from None

    def kill(self) -> None:
        self.connection.close()
        self.process.kill()
        self.process.wait()


def _take_helper() -> _Helper:
    """Return an idle helper that is still alive, or else start a new one."""
    while True:
        try:
            helper = _idle.pop()
        except IndexError:
            return _Helper()
        if helper.process.poll() is None:
            return helper


def isolated(function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Call `function` in a helper process, and return its result.

    Whatever goes wrong in it, even a crash or a hang, is raised here as `Undecodable`.
    """
    request = pickle.dumps((function, args, kwargs))
    with _slots:
        helper = _take_helper()
        try:
            answer = helper.ask(request)
        except BaseException:
            helper.kill()
            raise
        _idle.append(helper)
    if isinstance(answer, Undecodable):
        raise answer
    return cast(T, answer)


def guarded(function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Call `function` in this process, and raise any error as `Undecodable`.

    Use it in place of `isolated` for work that no native decoder takes part in.
    """
    try:
        return function(*args, **kwargs)
    except Undecodable:
        raise
    except Exception:
        # A library's message may quote the file.
        raise Undecodable("It is damaged, or in a form that cannot be decoded.") from None


def _serve() -> None:
    """Run as a helper: limit this process's memory, and answer calls until the parent closes the connection."""
    if sys.platform == "linux":
        _, hard_limit = resource.getrlimit(resource.RLIMIT_AS)
        is_unlimited = hard_limit < 0
        soft_limit = MAX_MEMORY if is_unlimited else min(hard_limit, MAX_MEMORY)
        resource.setrlimit(resource.RLIMIT_AS, (soft_limit, hard_limit))
    connection = Connection(0)  # The parent's socket is our standard input.
    while True:
        try:
            function, args, kwargs = connection.recv()
        except EOFError:
            return
        try:
            connection.send(guarded(function, *args, **kwargs))
        except Undecodable as error:
            connection.send(error)


if __name__ == "__main__":
    _serve()
