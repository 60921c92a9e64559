"""Short calls to other nodes, on pynetdicom's own associations."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pydicom import Dataset
from pynetdicom import AE, evt
from pynetdicom.association import Association
from pynetdicom.pdu import A_ASSOCIATE_RJ

from dimse_gateway import dialing, sop_classes, statuses
from dimse_gateway.dialing import CallFailed
from forum.imaging import syntaxes, uids
from forum.nodes.models import NetworkSettings, Node


@contextmanager
def associated(node: Node, our_title: str, sop_class: str, options: Sequence[Any] = ()) -> Iterator[Association]:
    dialing.check_address(node)
    settings = NetworkSettings.load()
    entity = AE(our_title)
    entity.implementation_class_uid = uids.IMPLEMENTATION_CLASS_UID
    entity.implementation_version_name = uids.IMPLEMENTATION_VERSION_NAME
    entity.connection_timeout = entity.acse_timeout = settings.connect_timeout
    entity.dimse_timeout = entity.network_timeout = settings.network_timeout
    entity.add_requested_context(sop_class, list(syntaxes.UNCOMPRESSED))
    connected: list[object] = []
    received: list[object] = []
    handlers: list[Any] = [
        (evt.EVT_CONN_OPEN, connected.append),
        (evt.EVT_PDU_RECV, lambda e: received.append(e.pdu)),
    ]
    try:
        association = entity.associate(
            node.host, node.port or 0, ae_title=node.ae_title, ext_neg=list(options), evt_handlers=handlers
        )
    except OSError:
        association = None
    if not association or not association.is_established:
        if not connected:
            # pynetdicom does not say why it could not connect, so we try for ourselves.
            dialing.connect(node, settings.connect_timeout).close()
        if received and isinstance(answer := received[0], A_ASSOCIATE_RJ):
            raise dialing.rejection(node, our_title, answer.source, answer.reason_diagnostic)
        if association and association.rejected_contexts:
            raise CallFailed(f"{node} answers, but does not accept {uids.name(sop_class)}.")
        raise CallFailed(f"Something listens at {node.host}, port {node.port}, but it gave no DICOM answer.")
    association.unbind(*handlers[1])
    try:
        yield association
    finally:
        association.release()


def check_answer(node: Node, answer: Dataset, operation: str) -> None:
    if "Status" not in answer:
        raise CallFailed(f"{node} accepted the association, but did not answer the {operation}.")
    if answer.Status != statuses.SUCCESS and not statuses.is_warning(answer.Status):
        raise CallFailed(f"{node} answered the {operation} with status {answer.Status:04X}.")


def echo(node: Node) -> None:
    with associated(node, NetworkSettings.load().archive_title, sop_classes.VERIFICATION) as association:
        check_answer(node, association.send_c_echo(), "C-ECHO")
