"""The HL7 port."""

import logging
import socket
import time
from contextlib import suppress

from django.db import Error

from forum.db import pool, writer
from forum.server import tls
from forum.server.thread_server import ThreadServer
from worklist.hl7 import inbox, mllp
from worklist.hl7.errors import Code, Refusal
from worklist.hl7.models import Hl7Settings, LoggedMessage, Outcome

logger = logging.getLogger(__name__)

MAX_CONNECTIONS = 64
_STRANGER = "This address is not listed in the HL7 settings."


def _objection(sock: socket.socket | None, address: str) -> str:
    """Without a socket, only the address is judged."""
    try:
        with pool.reading():
            settings = Hl7Settings.load()
    except Error:
        return "The database did not answer."
    if not settings.admits(address):
        return _STRANGER
    return tls.objection(sock, settings.requires_tls, settings.certificate_name) if sock else ""


def _turn_away(address: str, reason: str) -> None:
    def note() -> None:
        # One row for each address, so that a stranger cannot fill the log.
        LoggedMessage.objects.filter(peer=address, digest="stranger").delete()
        LoggedMessage.objects.create(
            peer=address, outcome=Outcome.REFUSED, detail=reason, digest="stranger", is_whole=False
        )

    logger.warning("%s: %s", address, reason)
    writer.run_later(note)


class Server(ThreadServer):
    def has_room(self, address: str) -> bool:
        return len(self.threads) < MAX_CONNECTIONS

    def serve(self, sock: socket.socket, address: str) -> None:
        if reason := _objection(None, address):
            _turn_away(address, reason)
            return
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        try:
            secured = tls.accepted(sock, timeout=None)
        except OSError as error:
            _turn_away(address, tls.words_for(error))
            return
        with secured:
            self._converse(secured, address)

    def _converse(self, sock: socket.socket, address: str) -> None:
        try:
            for data in mllp.messages(sock, self.stopping):
                if reason := _objection(sock, address):
                    _turn_away(address, reason)
                    return
                for answer in inbox.answer(data, address):
                    sock.sendall(mllp.frame(answer))
        except mllp.Broken as error:
            problem = Refusal(Code.SEGMENT_SEQUENCE_ERROR, ("MSH", 1, 0), str(error))
            for answer in inbox.answer(error.head, address, problem):
                sock.sendall(mllp.frame(answer))
            # Closing with unread input would reset the connection before the sender has read why.
            sock.shutdown(socket.SHUT_WR)
            deadline = time.monotonic() + 2
            with suppress(OSError):
                while sock.recv(1 << 16) and time.monotonic() < deadline:
                    pass
