"""The HL7 listener, which checks who is calling and answers each message on the connection."""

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
_NOT_LISTED = "This address is not listed in the HL7 settings."
_DRAIN_SECONDS = 2


def _objection(sock: socket.socket | None, address: str) -> str:
    """Return why this peer may not send messages, or "" if it may. Without a socket, TLS is not checked."""
    try:
        with pool.reading():
            settings = Hl7Settings.load()
    except Error:
        return "The database did not answer."
    if not settings.admits(address):
        return _NOT_LISTED
    return tls.objection(sock, settings.requires_tls, settings.certificate_name) if sock else ""


def _log_turned_away(address: str, reason: str) -> None:
    """Log that a connection was refused, in the process's log and in the message log."""

    def write_entry() -> None:
        # One row for each address, so that a stranger cannot fill the log.
        LoggedMessage.objects.filter(peer=address, digest="stranger").delete()
        LoggedMessage.objects.create(
            peer=address, outcome=Outcome.REFUSED, detail=reason, digest="stranger", is_whole=False
        )

    logger.warning("%s: %s", address, reason)
    writer.run_later(write_entry)


def _drain(sock: socket.socket) -> None:
    """Stop sending, and discard what the peer still sends for a moment.

    Closing with unread input would reset the connection before the sender has read why.
    """
    sock.shutdown(socket.SHUT_WR)
    deadline = time.monotonic() + _DRAIN_SECONDS
    with suppress(OSError):
        while sock.recv(1 << 16) and time.monotonic() < deadline:
            pass


class Server(ThreadServer):
    """The MLLP server, with a thread for each connection."""

    def has_room(self, address: str) -> bool:
        return len(self.threads) < MAX_CONNECTIONS

    def serve(self, sock: socket.socket, address: str) -> None:
        """Serve one connection: check its address, accept TLS if the peer starts it, and answer its messages."""
        reason = _objection(None, address)
        if reason:
            _log_turned_away(address, reason)
            return
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        try:
            secured = tls.accepted(sock, timeout=None)
        except OSError as error:
            _log_turned_away(address, tls.words_for(error))
            return
        with secured:
            self._answer_messages(secured, address)

    def _answer_messages(self, sock: socket.socket, address: str) -> None:
        """Answer each message until the connection ends. The settings are checked anew for each one."""
        try:
            for data in mllp.messages(sock, self.stopping):
                reason = _objection(sock, address)
                if reason:
                    _log_turned_away(address, reason)
                    return
                for answer in inbox.answer(data, address):
                    sock.sendall(mllp.frame(answer))
        except mllp.Broken as error:
            reason = _objection(sock, address)
            if reason:
                _log_turned_away(address, reason)
                return
            problem = Refusal(Code.SEGMENT_SEQUENCE_ERROR, ("MSH", 1, 0), str(error))
            for answer in inbox.answer(error.head, address, problem):
                sock.sendall(mllp.frame(answer))
            _drain(sock)
