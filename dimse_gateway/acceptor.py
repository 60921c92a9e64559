"""The life of one incoming connection: admission, negotiation, its requests one by one, and its end."""

import logging
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

from django.db import Error

from dimse_gateway import admission, association_items, association_log, negotiation, sop_classes, statuses
from dimse_gateway.admission import Rejected
from dimse_gateway.association import Association
from dimse_gateway.channel import Channel, Message
from dimse_gateway.commands import RESPONSE, Operation
from dimse_gateway.link.models import Station
from dimse_gateway.services import commitment, find, performed_step, retrieve, storage, verification, worklist
from dimse_gateway.statuses import Failure
from dimse_gateway.transport import AbortReason, Ended, Pdu, PeerGone, Transport, Violation, pdu
from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive.errors import NotLive
from forum.archive.ingest import Intake
from forum.archive.models import HeldKind
from forum.archive.storage import live_index
from forum.db import pool
from forum.nodes.models import NetworkSettings, Node
from forum.server import tls
from forum.server.thread_server import plain_address

logger = logging.getLogger(__name__)

_HANDLERS: dict[int, Callable[[Association, Message], None]] = {
    Operation.C_ECHO: verification.echo,
    Operation.C_STORE: storage.store,
    Operation.C_FIND: find.find,
    Operation.C_MOVE: retrieve.move,
    Operation.C_GET: retrieve.get,
    Operation.N_ACTION: commitment.request_commitment,
    Operation.N_EVENT_REPORT: commitment.take_report,
    Operation.N_CREATE: performed_step.create,
    Operation.N_SET: performed_step.update,
}
# We negotiate one request at a time, so that instruments that call together find the first agreement in the cache.
_negotiating = threading.Lock()

# Where the AE titles are in the body of an A-ASSOCIATE-RQ (PS3.8 table 9-11).
_CALLED_TITLE = slice(4, 20)
_CALLING_TITLE = slice(20, 36)
_PROTOCOL_VERSION = b"\0\1"


class _Caller(NamedTuple):
    """What the database says about an incoming call.

    `node` and `intake` are None for an unregistered caller, unless it calls a station.
    """

    settings: NetworkSettings
    node: Node | None
    intake: Intake | None
    calls_a_station: bool


class Acceptor:
    """Serves one incoming connection, from its TLS handshake until it is closed."""

    # The setting as last read. It limits the wait for a caller's first request, so a silent caller costs no query.
    connect_timeout: float = NetworkSettings().connect_timeout

    def __init__(self, sock: socket.socket, address: str, stopping: threading.Event) -> None:
        self.address = address
        self.is_admitted = False
        self._held_kinds: negotiation.Kinds = frozenset()
        self._socket = sock
        self._stopping = stopping

    def run(self) -> None:
        """Serve the connection until it ends, and close it. An error is logged, and aborts the association."""
        try:
            self._socket = tls.accepted(self._socket, Acceptor.connect_timeout)
        except OSError as error:
            if isinstance(error, ssl.SSLError):
                association_log.refused("", self.address, tls.words_for(error))
            return
        self._transport = Transport(self._socket, Acceptor.connect_timeout, self._stopping)
        try:
            self._transport.await_input(self._transport.timeout)
            self._admit(self._read_request())
        except PeerGone:
            pass  # Monitors connect and leave.
        except Violation as error:
            logger.warning("%s: %s", self.address, error)
            self._transport.abort(error.reason)
        except Exception:
            logger.exception("%s: the association failed unexpectedly.", self.address)
            self._transport.abort()
        finally:
            self._transport.close(linger=True)

    def _read_request(self) -> bytes:
        """Read the first PDU, which must be an A-ASSOCIATE-RQ, and return its body."""
        kind, body = self._transport.read()
        if kind != Pdu.ASSOCIATE_RQ or len(body) < negotiation.FIXED_PART:
            raise Violation("The peer did not start with an association request.", AbortReason.UNEXPECTED_PDU)
        return bytes(body)

    def _admit(self, request: bytes) -> None:
        """Serve the association if the caller may have one. Otherwise reject it, and record why."""
        called = _ae_title(request[_CALLED_TITLE])
        calling = _ae_title(request[_CALLING_TITLE])
        try:
            speaks_version_1 = request[1] & 1
            if not speaks_version_1:
                raise Rejected(admission.PROTOCOL_NOT_SUPPORTED, "It speaks another version of the protocol.")
            settings, known_node, intake, calls_a_station = self._look_up(calling, called)
            Acceptor.connect_timeout = settings.connect_timeout
            title_to_check = settings.archive_title if calls_a_station else called
            node = admission.check(known_node, title_to_check, self.address, settings)
            self._check_tls(node, settings)
            assert intake
            with admission.place_at(called, settings.max_associations):
                self.is_admitted = True
                wants_release = self._associate(request, node, called, settings, intake)
            # We confirm the release after giving up the place, so that a peer that calls again at once finds it free.
            if wants_release:
                self._transport.send(pdu(Pdu.RELEASE_RP))
        except Rejected as rejection:
            association_log.refused(calling, self.address, str(rejection))
            self._transport.send(pdu(Pdu.ASSOCIATE_RJ, bytes((0, *rejection.codes))))

    def _look_up(self, calling: str, called: str) -> _Caller:
        """Read all that admission and negotiation need from the database. Raise `Rejected` if it cannot be used."""
        try:
            with pool.reading():
                live_index.check()
                settings = NetworkSettings.load()
                node = Node.objects.filter(ae_title=calling).first()
                calls_a_station = called not in settings.local_titles and Station.is_titled(called)
                if calls_a_station:
                    # A station only answers echoes, which anybody may send.
                    node = Node(ae_title=calling, **dict.fromkeys(sop_classes.PERMISSIONS, False))
                intake = Intake(Actor(calling, Door.DIMSE, self.address), node.duplicates) if node else None
                self._held_kinds = frozenset(HeldKind.objects.values_list("sop_class_uid", "syntax"))
        except Error:
            raise Rejected(admission.CONGESTION, "The database did not answer.") from None
        except NotLive:
            raise Rejected(admission.CONGESTION, "The database is not the archive's live index.") from None
        return _Caller(settings, node, intake, calls_a_station)

    def _check_tls(self, node: Node, settings: NetworkSettings) -> None:
        """Raise `Rejected` if the connection lacks the TLS or the certificate that this node must use."""
        needs_tls = node.uses_tls or (settings.requires_tls and not self._is_local())
        objection = tls.objection(self._socket, needs_tls, node.certificate_name)
        if objection:
            raise Rejected(admission.CALLING_TITLE_UNKNOWN, objection)

    def _is_local(self) -> bool:
        """Return whether the caller is on this machine."""
        return self.address == plain_address(self._socket.getsockname()[0])

    def _associate(self, request: bytes, node: Node, called: str, settings: NetworkSettings, intake: Intake) -> bool:
        """Accept the association and serve its requests. Return whether it ended with the peer asking for release."""
        record = association_log.Record(node.ae_title, called, self.address)
        permissions = frozenset(name for name in sop_classes.PERMISSIONS if getattr(node, name))
        fixed_part = request[: negotiation.FIXED_PART]
        items = request[negotiation.FIXED_PART :]
        self._transport.timeout = settings.network_timeout
        try:
            with _negotiating:
                agreement = negotiation.negotiate(items, permissions, self._held_kinds)
            record.implementation = agreement.peer_implementation
            for rejection in agreement.rejections[: association_log.MAX_NOTES // 2]:
                record.note(rejection)
            # After the protocol version, the answer repeats the fixed part of the request.
            self._transport.send(pdu(Pdu.ASSOCIATE_AC, _PROTOCOL_VERSION + fixed_part[2:] + agreement.reply))
            channel = Channel(self._transport, agreement.contexts, agreement.peer_max_length)
            with closing(Association(channel, node, called, settings, intake, record)) as association:
                while message := association.next_request():
                    with closing(message.sink):
                        _serve(association, message)
                    record.save()
        except Ended as error:
            record.problem(str(error))
            if isinstance(error, Violation):
                self._transport.abort(error.reason)
            return False
        finally:
            record.save(ended=True)
        return True


def _ae_title(field: bytes) -> str:
    """Return the AE title in a field of the request, without padding and safe to log."""
    return association_log.printable(association_items.text(field))


def _serve(association: Association, request: Message) -> None:
    """Run the handler of one request. If it raises an error, answer with the status for that error."""
    command = request.command
    if command.field == Operation.C_CANCEL or command.field & RESPONSE:
        return  # It belongs to an operation that has already ended.
    association.record.requests[command.name] += 1
    try:
        _check_allowed(request)
        if request.context.abstract_syntax == sop_classes.WORKLIST:
            worklist.find(association, request)
        else:
            _HANDLERS[command.field](association, request)
    except Ended:
        raise
    except Exception as error:
        status = statuses.for_error(error)
        comment = str(error)
        if status is None:
            logger.exception("%s from %s failed unexpectedly.", command.name, association.node)
            status = statuses.PROCESSING_FAILURE
            comment = "An unexpected error. The archive's log has the details."
        subject = f" of {command.sop_instance_uid}" if command.field == Operation.C_STORE else ""
        association.record.problem(f"{command.name}{subject} got status {status:04X}. {comment}")
        request.sink.close()
        association.respond(request, status, comment=comment)


def _check_allowed(request: Message) -> None:
    """Raise `Failure` unless we know the request's operation, and its presentation context allows it."""
    command = request.command
    context = request.context
    service = sop_classes.service_of(context.abstract_syntax)
    if command.field not in _HANDLERS:
        raise Failure(statuses.UNRECOGNIZED_OPERATION, "The archive does not know this command.")
    if command.sop_class_uid != context.abstract_syntax:
        raise Failure(statuses.NO_SUCH_SOP_CLASS, "Its SOP class is not that of its presentation context.")
    if not service or command.field not in service.operations:
        raise Failure(statuses.UNRECOGNIZED_OPERATION, "This SOP class has no such operation.")
    if not context.serves and command.field != Operation.N_EVENT_REPORT:
        raise Failure(statuses.NOT_AUTHORIZED, "This context was agreed for receiving only.")
