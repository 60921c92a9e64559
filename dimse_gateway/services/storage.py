"""C-STORE (PS3.4 annex B)."""

from dimse_gateway import statuses
from dimse_gateway.association import Association
from dimse_gateway.channel import Message
from dimse_gateway.commands import Command
from dimse_gateway.incoming_dataset import Upload
from forum.archive.ingest import Receipt
from forum.archive.signals import Outcome
from forum.imaging import uids


def store(association: Association, request: Message) -> None:
    """Answer a C-STORE by storing its data set.

    The status is a warning if the data set's UIDs are not the command's.
    """
    if not isinstance(request.sink, Upload):
        raise statuses.Failure(statuses.UNABLE_TO_PROCESS, "It has no data set.")
    is_retrieved = request.command.move_originator in association.settings.local_titles
    receipt = association.intake.store(request.sink.finished(), is_retrieved=is_retrieved)
    if receipt.outcome != Outcome.STORED and not is_retrieved:
        request.sink.close()
        association.record.note(f"C-STORE of {receipt.sop_instance_uid}: {receipt.outcome.value}.")
    mismatch = _mismatch(request.command, receipt)
    if mismatch:
        stored_as = f"It is stored as {receipt.sop_instance_uid}, {uids.name(receipt.sop_class_uid)}."
        association.record.problem(f"C-STORE of {request.command.sop_instance_uid}: {mismatch} {stored_as}")
    status = statuses.DATA_SET_DOES_NOT_MATCH if mismatch else statuses.SUCCESS
    association.respond(request, status, comment=mismatch)


def _mismatch(command: Command, receipt: Receipt) -> str:
    """Say which UID of the data set is not the command's. The sender would look for the instance in vain."""
    if command.sop_instance_uid and command.sop_instance_uid != receipt.sop_instance_uid:
        return "The data set has another SOP Instance UID than the command."
    if command.sop_class_uid != receipt.sop_class_uid:
        return "The data set has another SOP Class UID than the command."
    return ""
