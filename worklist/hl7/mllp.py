"""MLLP: each message goes between a start byte and two end bytes."""

import socket
import threading
import time
from collections.abc import Iterator

MAX_MESSAGE = 8 << 20
STALL_SECONDS = 60

_START, _END = b"\x0b", b"\x1c"
_NEVER = threading.Event()


class Broken(Exception):
    """The stream cannot go on. `head` is how its last message began."""

    def __init__(self, message: str, head: bytes | bytearray = b"") -> None:
        super().__init__(message)
        self.head = bytes(head[:4096])


def frame(data: bytes) -> bytes:
    return _START + data + _END + b"\r"


def messages(sock: socket.socket, stopping: threading.Event = _NEVER, idle: float = float("inf")) -> Iterator[bytes]:
    """Until the peer closes. An EMR may keep its connection open, and silent, for days."""
    sock.settimeout(1)
    held, searched, deadline = bytearray(), 0, time.monotonic() + idle
    while True:
        if held and not searched:
            held = held.lstrip(b"\r\n\0 ")
            deadline = time.monotonic() + STALL_SECONDS if held else deadline
        if held and not held.startswith(_START):
            raise Broken("The message has no MLLP frame around it.", held)
        end = held.find(_END, searched)
        if (end if end >= 0 else len(held)) > MAX_MESSAGE:
            raise Broken(f"The message is larger than {MAX_MESSAGE >> 20} MB.", held[1:])
        if end >= 0:
            # A sender that gave up on a message starts again with a new start byte.
            yield bytes(held[held.rindex(_START, 0, end) + 1 : end])
            del held[: end + 1]
            searched, deadline = 0, time.monotonic() + idle
            continue
        searched = len(held)
        if time.monotonic() > deadline:
            raise Broken("The message did not come in time.", held[1:])
        try:
            chunk = sock.recv(1 << 16)
        except TimeoutError:
            if stopping.is_set():
                return
            continue
        if not chunk:
            return
        held += chunk
