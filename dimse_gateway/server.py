"""Listens on the DICOM port, and gives each connection a thread."""

import resource
import socket
from contextlib import suppress

from dimse_gateway.acceptor import Acceptor
from dimse_gateway.models import Gateway
from forum.archive.storage import files
from forum.db import pool, writer
from forum.nodes.models import NetworkSettings
from forum.server.thread_server import ThreadServer

# Limits on connections that have not been admitted yet. The second keeps one address from taking every place.
MAX_STRANGERS = 1024
MAX_STRANGERS_PER_ADDRESS = 256
_WANTED_OPEN_FILES = 16_384


class Server(ThreadServer):
    """The DICOM gateway, which runs an `Acceptor` for each connection."""

    def __init__(self, listener: socket.socket) -> None:
        super().__init__(listener)
        self._acceptors: set[Acceptor] = set()

    def run(self) -> None:
        _allow_many_files()
        files.sweep()
        with pool.reading():
            Acceptor.connect_timeout = NetworkSettings.load().connect_timeout
        writer.run(self.announce)
        super().run()

    def announce(self) -> None:
        """Record in the database where this gateway listens, so that link stations can find it."""
        machine = socket.gethostname()
        host, port = self._listener.getsockname()[:2]
        Gateway.objects.filter(machine=machine).delete()
        Gateway.objects.create(machine=machine, host="" if host in ("0.0.0.0", "::") else host, port=port)

    def has_room(self, address: str) -> bool:
        """Return whether another connection from this address may wait for admission."""
        strangers = [other.address for other in list(self._acceptors) if not other.is_admitted]
        return len(strangers) < MAX_STRANGERS and strangers.count(address) < MAX_STRANGERS_PER_ADDRESS

    def serve(self, sock: socket.socket, address: str) -> None:
        acceptor = Acceptor(sock, address, self.stopping)
        self._acceptors.add(acceptor)
        try:
            acceptor.run()
        finally:
            self._acceptors.discard(acceptor)


def _allow_many_files() -> None:
    """Raise this process's limit on open files, as far as the system lets us."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        wanted = _WANTED_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _WANTED_OPEN_FILES)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
