"""gunicorn's threaded worker, with timeouts. Its own has none, so a few stalled clients would take every thread."""

import socket
import time
from contextlib import suppress
from typing import Any

from gunicorn.workers.gthread import ThreadWorker

HEADER_SECONDS = 8
STALL_SECONDS = 60

# The connections whose request has not come yet, each with its deadline.
_awaited: dict[Any, float] = {}


class Worker(ThreadWorker):  # type: ignore[misc]
    def handle(self, conn: Any) -> Any:
        _awaited[conn] = time.monotonic() + HEADER_SECONDS
        try:
            return super().handle(conn)
        finally:
            _awaited.pop(conn, None)

    def handle_request(self, req: Any, conn: Any) -> Any:
        _awaited.pop(conn, None)
        conn.sock.settimeout(STALL_SECONDS)
        with suppress(TimeoutError):
            return super().handle_request(req, conn)
        return False

    def notify(self) -> None:
        """Called about once a second."""
        super().notify()
        for conn, deadline in _awaited.copy().items():
            if time.monotonic() > deadline:
                with suppress(OSError):
                    # Below any TLS, whose state belongs to the other thread.
                    socket.socket.shutdown(conn.sock, socket.SHUT_RDWR)
