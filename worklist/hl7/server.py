"""The HL7 port."""

import logging
import socket
import time
from contextlib import suppress

from django.db import Error

from forum import pool, writer
from forum.thread_server import ThreadServer
from worklist.hl7 import inbox, mllp
from worklist.hl7.errors import Code, Refusal
from worklist.hl7.models import Hl7Settings, LoggedMessage, Outcome

logger = logging.getLogger(__name__)

MAX_CONNECTIONS = 64
_STRANGER = "This address is not listed in the HL7 settings."


def _admits(address: str) -> bool:
    try:
        with pool.reading():
            return Hl7Settings.load().admits(address)
    except Error:
        return False


def _note_stranger(address: str) -> None:
    """One row for each address, so that a stranger cannot fill the log."""
    LoggedMessage.objects.filter(peer=address, digest="stranger").delete()
    LoggedMessage.objects.create(
        peer=address, outcome=Outcome.REFUSED, detail=_STRANGER, digest="stranger", is_whole=False
    )


class Server(ThreadServer):
    def has_room(self, address: str) -> bool:
        return len(self.threads) < MAX_CONNECTIONS

    def serve(self, sock: socket.socket, address: str) -> None:
        if not _admits(address):
            logger.warning("%s: %s", address, _STRANGER)
            writer.run_later(lambda: _note_stranger(address))
            return
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        try:
            for data in mllp.messages(sock, self.stopping):
                if not _admits(address):
                    return
                sock.sendall(mllp.frame(inbox.receive(data, address)))
        except mllp.Broken as error:
            problem = Refusal(Code.SEGMENT_SEQUENCE_ERROR, ("MSH", 1, 0), str(error))
            sock.sendall(mllp.frame(inbox.receive(error.head, address, problem)))
            # Closing with unread input would reset the connection before the sender has read why.
            sock.shutdown(socket.SHUT_WR)
            deadline = time.monotonic() + 2
            with suppress(OSError):
                while sock.recv(1 << 16) and time.monotonic() < deadline:
                    pass
