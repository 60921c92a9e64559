"""C-STORE (PS3.4 annex B)."""

from dimse_gateway import statuses
from dimse_gateway.association import Association
from dimse_gateway.channel import Message
from dimse_gateway.upload import Upload
from forum.archive.signals import Outcome


def store(association: Association, request: Message) -> None:
    if not isinstance(request.sink, Upload):
        raise statuses.Failure(statuses.UNABLE_TO_PROCESS, "It has no data set.")
    is_retrieved = request.command.move_originator in association.settings.local_titles
    receipt = association.intake.store(request.sink.finished(), is_retrieved=is_retrieved)
    if receipt.outcome != Outcome.STORED and not is_retrieved:
        request.sink.close()
        association.record.note(f"C-STORE of {receipt.sop_instance_uid}: {receipt.outcome.value}.")
    association.respond(request, statuses.SUCCESS)
