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
        try:
            self.connection.send_bytes(request)
            if not self.connection.poll(MAX_SECONDS):
                raise Undecodable(f"Decoding took more than {MAX_SECONDS} seconds.")
            return self.connection.recv()
        except (EOFError, OSError):
            raise Undecodable("The decoder crashed on it.") from None

    def end(self) -> None:
        self.connection.close()
        self.process.kill()
        self.process.wait()


def _take_helper() -> _Helper:
    while True:
        try:
            helper = _idle.pop()
        except IndexError:
            return _Helper()
        if helper.process.poll() is None:
            return helper


def isolated(function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Whatever goes wrong in `function` comes back as `Undecodable`."""
    request = pickle.dumps((function, args, kwargs))
    with _slots:
        helper = _take_helper()
        try:
            answer = helper.ask(request)
        except BaseException:
            helper.end()
            raise
        _idle.append(helper)
    if isinstance(answer, Undecodable):
        raise answer
    return cast(T, answer)


def guarded(function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """As `isolated`, but in this process: for work that no native decoder takes part in."""
    try:
        return function(*args, **kwargs)
    except Undecodable:
        raise
    except Exception:
        # A library's message may quote the file.
        raise Undecodable("It is damaged, or in a form that cannot be decoded.") from None


def _serve() -> None:
    if sys.platform == "linux":
        hard = resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY if hard < 0 else min(hard, MAX_MEMORY), hard))
    connection = Connection(0)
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
