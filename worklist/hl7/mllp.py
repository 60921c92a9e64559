"""MLLP, the framing of HL7 on a TCP connection: each message goes between a start byte and two end bytes."""

import socket
import threading
import time
from collections.abc import Iterator

MAX_MESSAGE = 8 << 20
STALL_SECONDS = 60

_START = b"\x0b"
_END = b"\x1c"
_RECEIVE_SIZE = 1 << 16
_NEVER = threading.Event()


class Broken(Exception):
    """An error after which the connection cannot go on. `head` holds the first bytes of the unfinished message."""

    def __init__(self, message: str, head: bytes | bytearray = b"") -> None:
        super().__init__(message)
        self.head = bytes(head[:4096])


def frame(data: bytes) -> bytes:
    """Return a message with MLLP's start and end bytes around it."""
    return _START + data + _END + b"\r"


def messages(sock: socket.socket, stopping: threading.Event = _NEVER, idle: float = float("inf")) -> Iterator[bytes]:
    """Yield each message that arrives, without its frame, until the peer closes or `stopping` is set.

    Raise `Broken` if a message has no frame, is too large or stalls, or if none begins within `idle` seconds. By
    default that wait has no limit, because an EMR may keep its connection open, and silent, for days.
    """
    # Wake up each second, to look at `stopping` and the deadline.
    sock.settimeout(1)
    buffer = bytearray()
    # How much of the buffer is known to hold no end byte. It is 0 at the start of each message.
    searched = 0
    deadline = time.monotonic() + idle
    while True:
        if buffer and not searched:
            buffer = buffer.lstrip(b"\r\n\0 ")
            if buffer:
                deadline = time.monotonic() + STALL_SECONDS
        if buffer and not buffer.startswith(_START):
            raise Broken("The message has no MLLP frame around it.", buffer)
        end = buffer.find(_END, searched)
        size = end if end >= 0 else len(buffer)
        if size > MAX_MESSAGE:
            raise Broken(f"The message is larger than {MAX_MESSAGE >> 20} MB.", buffer[1:])
        if end >= 0:
            # A sender that gave up on a message starts again with a new start byte.
            yield bytes(buffer[buffer.rindex(_START, 0, end) + 1 : end])
            del buffer[: end + 1]
            searched = 0
            deadline = time.monotonic() + idle
            continue
        searched = len(buffer)
        if time.monotonic() > deadline:
            raise Broken("The message did not come in time.", buffer[1:])
        try:
            chunk = sock.recv(_RECEIVE_SIZE)
        except TimeoutError:
            if stopping.is_set():
                return
            continue
        if not chunk:
            return
        buffer += chunk
