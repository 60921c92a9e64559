"""Modality Performed Procedure Step (PS3.4 F.7)."""

from dimse_gateway import statuses
from dimse_gateway.association import Association
from dimse_gateway.channel import Message
from dimse_gateway.statuses import Failure
from forum.archive import indexing
from forum.db import writer
from forum.imaging import charsets, tags, uids
from forum.imaging.dataset import DataSet, ascii_text, items
from worklist import progress
from worklist.models import State

MAX_SCHEDULED_STEPS = 100

_STATUS = tags.named("PerformedProcedureStepStatus")
_STATES = {"IN PROGRESS": State.IN_PROGRESS, "COMPLETED": State.COMPLETED, "DISCONTINUED": State.DISCONTINUED}
_NAMING = (tags.STUDY_INSTANCE_UID, tags.named("AccessionNumber"), tags.named("ScheduledProcedureStepID"))


def _state(attributes: DataSet) -> State | None:
    if not (status := ascii_text(attributes, _STATUS).upper().replace("_", " ")):
        return None
    if status not in _STATES:
        raise Failure(statuses.INVALID_ATTRIBUTE_VALUE, "Its status is none of the three.")
    return _STATES[status]


def create(association: Association, request: Message) -> None:
    attributes, uid = association.identifier(request), request.command.sop_instance_uid or uids.generate()
    if not uids.is_usable(uid):
        raise Failure(statuses.INVALID_OBJECT_INSTANCE, "Its SOP Instance UID is not a UID.")
    if (state := _state(attributes)) != State.IN_PROGRESS:
        status = statuses.INVALID_ATTRIBUTE_VALUE if state else statuses.MISSING_ATTRIBUTE
        raise Failure(status, "A new step's status must be IN PROGRESS.")
    steps = items(attributes, tags.named("ScheduledStepAttributesSequence"))
    if len(steps) > MAX_SCHEDULED_STEPS:
        raise Failure(statuses.INVALID_ATTRIBUTE_VALUE, f"It names more than {MAX_SCHEDULED_STEPS} steps.")
    charset = charsets.of(attributes)
    scheduled = [[charsets.text(step, tag, charset) for tag in _NAMING] for step in steps]
    patient = indexing.describe(attributes).patient
    if not writer.run(lambda: progress.begin(uid, patient, scheduled, association.actor)):
        association.record.note(f"The performed step {uid} names no order of its patient.")
    association.respond(request, statuses.SUCCESS, AffectedSOPInstanceUID=uid)


def update(association: Association, request: Message) -> None:
    state = _state(association.identifier(request)) or State.IN_PROGRESS
    writer.run(lambda: progress.update(request.command.sop_instance_uid, state, association.actor))
    association.respond(request, statuses.SUCCESS)
