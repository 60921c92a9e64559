"""Accepts connections, and gives each a thread."""

import logging
import resource
import select
import socket
import threading
import time
from contextlib import suppress

from dimse_gateway import admission
from dimse_gateway.acceptor import Acceptor
from forum import pool, writer
from forum.archive import files
from forum.nodes.models import NetworkSettings

logger = logging.getLogger(__name__)

# Connections that have not been admitted yet. One noisy address cannot take every place.
MAX_STRANGERS = 1024
MAX_STRANGERS_PER_ADDRESS = 256
STOP_SECONDS = 5


class Server:
    def __init__(self, listener: socket.socket) -> None:
        self.stopping = threading.Event()
        self._listener = listener
        self._threads: dict[Acceptor, threading.Thread] = {}

    @property
    def is_idle(self) -> bool:
        return not self._threads

    def run(self) -> None:
        _allow_many_files()
        files.sweep()
        with pool.reading():
            Acceptor.connect_timeout = NetworkSettings.load().connect_timeout
        self._listener.setblocking(False)
        while not self.stopping.is_set():
            if select.select([self._listener], [], [], 0.5)[0]:
                self._accept()
        deadline = time.monotonic() + STOP_SECONDS
        for thread in list(self._threads.values()):
            thread.join(max(0, deadline - time.monotonic()))
        writer.finish()

    def _accept(self) -> None:
        try:
            sock, peer = self._listener.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:
            logger.error("A connection could not be accepted: %s", error.strerror)
            self.stopping.wait(0.5)
            return
        address = admission.plain_address(peer[0])
        strangers = [other.address for other in list(self._threads) if not other.is_admitted]
        if len(strangers) >= MAX_STRANGERS or strangers.count(address) >= MAX_STRANGERS_PER_ADDRESS:
            logger.warning("%s: dropped, because too many connections have not said who they are.", address)
            sock.close()
            return
        acceptor = None
        try:
            acceptor = Acceptor(sock, address, self.stopping)
            self._threads[acceptor] = threading.Thread(target=self._serve, args=[acceptor], daemon=True)
            self._threads[acceptor].start()
        except (OSError, RuntimeError) as error:
            logger.error("%s: dropped: %s", address, error)
            if acceptor:
                del self._threads[acceptor]
            sock.close()

    def _serve(self, acceptor: Acceptor) -> None:
        try:
            acceptor.run()
        finally:
            del self._threads[acceptor]


def _allow_many_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        wanted = 16_384 if hard == resource.RLIM_INFINITY else min(hard, 16_384)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
