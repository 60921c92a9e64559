"""Accepts connections, and gives each a thread."""

import ipaddress
import logging
import select
import socket
import threading
import time

from forum.db import writer

logger = logging.getLogger(__name__)

STOP_SECONDS = 5
_POLL_SECONDS = 0.5


def plain_address(address: str) -> str:
    """Return a caller's address without any zone, and as IPv4 if an IPv4 caller reached an IPv6 socket."""
    parsed = ipaddress.ip_address(address.partition("%")[0])
    return str(getattr(parsed, "ipv4_mapped", None) or parsed)


class ThreadServer:
    """The base of a server with a thread for each connection. Subclasses define `has_room` and `serve`."""

    def __init__(self, listener: socket.socket) -> None:
        self.stopping = threading.Event()
        self.threads: dict[socket.socket, threading.Thread] = {}
        self._listener = listener

    def has_room(self, address: str) -> bool:
        """Return whether another connection from this address may be taken."""
        raise NotImplementedError

    def serve(self, sock: socket.socket, address: str) -> None:
        """Handle one connection to its end, in its own thread. The socket is closed afterwards."""
        raise NotImplementedError

    def run(self) -> None:
        """Accept connections until `stopping` is set. Then wait briefly for open ones, and finish the queued writes."""
        self._listener.setblocking(False)
        while not self.stopping.is_set():
            readable, _, _ = select.select([self._listener], [], [], _POLL_SECONDS)
            if readable:
                self._accept()
        deadline = time.monotonic() + STOP_SECONDS
        for thread in list(self.threads.values()):
            thread.join(max(0, deadline - time.monotonic()))
        writer.finish()

    def _accept(self) -> None:
        """Accept one connection and start its thread, or drop it if there is no room."""
        try:
            sock, peer = self._listener.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:
            logger.error("A connection could not be accepted: %s", error.strerror)
            self.stopping.wait(_POLL_SECONDS)
            return
        address = plain_address(peer[0])
        try:
            if not self.has_room(address):
                raise RuntimeError("too many connections are open")
            self.threads[sock] = threading.Thread(target=self._serve, args=[sock, address], daemon=True)
            self.threads[sock].start()
        except RuntimeError as error:
            logger.warning("%s: dropped: %s.", address, error)
            self.threads.pop(sock, None)
            sock.close()

    def _serve(self, sock: socket.socket, address: str) -> None:
        """Call `serve`, log any failure, and then close and forget the connection."""
        try:
            with sock:
                self.serve(sock, address)
        except OSError as error:
            logger.warning("%s: the connection broke: %s.", address, error.strerror or error)
        except Exception:
            logger.exception("%s: the connection failed unexpectedly.", address)
        finally:
            del self.threads[sock]
