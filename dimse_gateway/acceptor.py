"""The life of one incoming connection: admission, negotiation, its requests one by one, and its end."""

import logging
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import closing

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
# Instruments that call together then find the first one's agreement in the cache.
_negotiating = threading.Lock()


class Acceptor:
    # As last read, for the wait before a caller has said who it is: silence must cost no query.
    connect_timeout: float = NetworkSettings().connect_timeout

    def __init__(self, sock: socket.socket, address: str, stopping: threading.Event) -> None:
        self.address = address
        self.is_admitted = False
        self._held: negotiation.Kinds = frozenset()
        self._socket, self._stopping = sock, stopping

    def run(self) -> None:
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
        kind, body = self._transport.read()
        if kind != Pdu.ASSOCIATE_RQ or len(body) < negotiation.FIXED_PART:
            raise Violation("The peer did not start with an association request.", AbortReason.UNEXPECTED_PDU)
        return bytes(body)

    def _admit(self, request: bytes) -> None:
        called, calling = (_title(request[start : start + 16]) for start in (4, 20))
        try:
            if not request[1] & 1:
                raise Rejected(admission.PROTOCOL_NOT_SUPPORTED, "It speaks another version of the protocol.")
            try:
                with pool.reading():
                    live_index.check()
                    settings, found = NetworkSettings.load(), Node.objects.filter(ae_title=calling).first()
                    if is_station := called not in settings.local_titles and Station.is_titled(called):
                        # A station only answers echoes, which anybody may send.
                        found = Node(ae_title=calling, **dict.fromkeys(sop_classes.PERMISSIONS, False))
                    intake = Intake(Actor(calling, Door.DIMSE, self.address), found.duplicates) if found else None
                    self._held = frozenset(HeldKind.objects.values_list("sop_class_uid", "syntax"))
            except Error:
                raise Rejected(admission.CONGESTION, "The database did not answer.") from None
            except NotLive:
                raise Rejected(admission.CONGESTION, "The database is not the archive's live index.") from None
            Acceptor.connect_timeout = settings.connect_timeout
            node = admission.check(found, settings.archive_title if is_station else called, self.address, settings)
            needs_tls = node.uses_tls or (settings.requires_tls and not self._is_local())
            if objection := tls.objection(self._socket, needs_tls, node.certificate_name):
                raise Rejected(admission.CALLING_TITLE_UNKNOWN, objection)
            assert intake
            with admission.place_at(called, settings.max_associations):
                self.is_admitted = True
                released = self._associate(request, node, called, settings, intake)
            # Only now, so that a peer that calls again at once finds its place free.
            if released:
                self._transport.send(pdu(Pdu.RELEASE_RP))
        except Rejected as rejection:
            association_log.refused(calling, self.address, str(rejection))
            self._transport.send(pdu(Pdu.ASSOCIATE_RJ, bytes((0, *rejection.codes))))

    def _is_local(self) -> bool:
        return self.address == plain_address(self._socket.getsockname()[0])

    def _associate(self, request: bytes, node: Node, called: str, settings: NetworkSettings, intake: Intake) -> bool:
        """Whether it ended with the peer asking for release."""
        record = association_log.Record(node.ae_title, called, self.address)
        permissions = frozenset(name for name in sop_classes.PERMISSIONS if getattr(node, name))
        fixed, items = request[: negotiation.FIXED_PART], request[negotiation.FIXED_PART :]
        self._transport.timeout = settings.network_timeout
        try:
            with _negotiating:
                agreement = negotiation.negotiate(items, permissions, self._held)
            record.implementation = agreement.peer_implementation
            for rejection in agreement.rejections[: association_log.MAX_NOTES // 2]:
                record.note(rejection)
            self._transport.send(pdu(Pdu.ASSOCIATE_AC, b"\0\1" + fixed[2:] + agreement.reply))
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


def _title(field: bytes) -> str:
    return association_log.printable(association_items.text(field))


def _serve(association: Association, request: Message) -> None:
    command = request.command
    if command.field == Operation.C_CANCEL or command.field & RESPONSE:
        return  # For something that has already ended.
    association.record.requests[command.name] += 1
    try:
        _check(request)
        is_worklist = request.context.abstract_syntax == sop_classes.WORKLIST
        (worklist.find if is_worklist else _HANDLERS[command.field])(association, request)
    except Ended:
        raise
    except Exception as error:
        status, comment = statuses.for_error(error), str(error)
        if status is None:
            logger.exception("%s from %s failed unexpectedly.", command.name, association.node)
            status, comment = (
                statuses.PROCESSING_FAILURE,
                "An unexpected error. The archive's log has the details.",
            )
        subject = f" of {command.sop_instance_uid}" if command.field == Operation.C_STORE else ""
        association.record.problem(f"{command.name}{subject} got status {status:04X}. {comment}")
        request.sink.close()
        association.respond(request, status, comment=comment)


def _check(request: Message) -> None:
    command, context = request.command, request.context
    service = sop_classes.service_of(context.abstract_syntax)
    if command.field not in _HANDLERS:
        raise Failure(statuses.UNRECOGNIZED_OPERATION, "The archive does not know this command.")
    if command.sop_class_uid != context.abstract_syntax:
        raise Failure(statuses.NO_SUCH_SOP_CLASS, "Its SOP class is not that of its presentation context.")
    if not service or command.field not in service.operations:
        raise Failure(statuses.UNRECOGNIZED_OPERATION, "This SOP class has no such operation.")
    if not context.serves and command.field != Operation.N_EVENT_REPORT:
        raise Failure(statuses.NOT_AUTHORIZED, "This context was agreed for receiving only.")
