"""A threaded gunicorn worker that times out slow clients, and asks for a large body only if a view reads it.

gunicorn's own has no timeouts, so a few stalled clients would take every thread. It also invites and reads bodies
that nobody wants.
"""

import socket
import time
from contextlib import suppress
from typing import Any

from gunicorn.workers.gthread import ThreadWorker

HEADER_SECONDS = 8
STALL_SECONDS = 60
# An unread body that is smaller is read off by gunicorn, which keeps the connection open.
DRAINED_BYTES = 64 << 10
# How much of a refused body is thrown away, so that a client which is still sending can read the answer.
LINGER_SECONDS = 2
LINGER_BYTES = 8 << 20

# The connections whose request has not come yet, each with its deadline.
_header_deadlines: dict[Any, float] = {}


class _BodyReader:
    """A reader of a request's body that sends `100 Continue` only when the body is first read.

    It lets the connection stay open only once all of the body has been read.
    """

    def __init__(self, req: Any, sock: socket.socket) -> None:
        self._req = req
        self._sock = sock
        self._reader = req.body.reader
        self._owes_continue = req._expected_100_continue
        self._original_must_close = req.must_close
        self.is_finished = False
        req._expected_100_continue = False
        req.must_close = True

    def read(self, size: int) -> bytes:
        if self._owes_continue:
            self._owes_continue = False
            self._sock.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        data: bytes = self._reader.read(size)
        if len(data) < size or _bytes_left(self._reader) == 0:
            self.is_finished = True
            self._req.must_close = self._original_must_close
        return data


def _bytes_left(reader: Any) -> int | None:
    """Return how much of the announced length is unread, or None for a chunked body."""
    return getattr(reader, "length", None)


def _linger(sock: socket.socket) -> None:
    """End a connection that has unread input. Closing it at once would reset it before the answer is read."""
    deadline = time.monotonic() + LINGER_SECONDS
    discarded = 0
    with suppress(OSError):
        socket.socket.shutdown(sock, socket.SHUT_WR)
        while discarded < LINGER_BYTES and time.monotonic() < deadline:
            sock.settimeout(max(0, deadline - time.monotonic()))
            data = socket.socket.recv(sock, 1 << 16)
            if not data:
                break
            discarded += len(data)
    # Otherwise gunicorn would wait once more, in the thread that accepts connections.
    _shut_down(sock)


def _shut_down(sock: socket.socket) -> None:
    """Shut a connection down in both directions, which wakes any thread that is reading from it."""
    with suppress(OSError):
        # The plain socket's method bypasses any TLS, whose state may belong to another thread.
        socket.socket.shutdown(sock, socket.SHUT_RDWR)


class Worker(ThreadWorker):  # type: ignore[misc]
    """The worker class that `forum serve` gives gunicorn."""

    def handle(self, conn: Any) -> Any:
        """Serve a connection's next request, whose headers must arrive within `HEADER_SECONDS`."""
        _header_deadlines[conn] = time.monotonic() + HEADER_SECONDS
        try:
            return super().handle(conn)
        finally:
            _header_deadlines.pop(conn, None)

    def handle_request(self, req: Any, conn: Any) -> Any:
        """Answer a request whose headers have arrived, and return whether the connection stays open."""
        _header_deadlines.pop(conn, None)
        conn.sock.settimeout(STALL_SECONDS)
        body = None
        size = _bytes_left(req.body.reader)
        if size is None or size >= DRAINED_BYTES or (size and req._expected_100_continue):
            body = req.body.reader = _BodyReader(req, conn.sock)
        try:
            stays_open = super().handle_request(req, conn)
        except TimeoutError:
            return False
        if body and not body.is_finished:
            _linger(conn.sock)
        return stays_open

    def notify(self) -> None:
        """Report that the worker is alive, and cut off connections whose headers are overdue.

        gunicorn calls this about once a second.
        """
        super().notify()
        for conn, deadline in _header_deadlines.copy().items():
            if time.monotonic() > deadline:
                _shut_down(conn.sock)
