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
# The attributes by which a scheduled step names its order.
_ORDER_TAGS = (tags.STUDY_INSTANCE_UID, tags.named("AccessionNumber"), tags.named("ScheduledProcedureStepID"))


def _state(attributes: DataSet) -> State | None:
    """Return the state that a performed step reports, or None if it has no status. An unknown one is a `Failure`."""
    status = ascii_text(attributes, _STATUS).upper().replace("_", " ")
    if not status:
        return None
    if status not in _STATES:
        raise Failure(statuses.INVALID_ATTRIBUTE_VALUE, "Its status is none of the three.")
    return _STATES[status]


def create(association: Association, request: Message) -> None:
    """Answer an N-CREATE, by which an instrument reports that it has begun an exam."""
    attributes = association.identifier(request)
    uid = request.command.sop_instance_uid or uids.generate()
    if not uids.is_usable(uid):
        raise Failure(statuses.INVALID_OBJECT_INSTANCE, "Its SOP Instance UID is not a UID.")
    state = _state(attributes)
    if state != State.IN_PROGRESS:
        status = statuses.INVALID_ATTRIBUTE_VALUE if state else statuses.MISSING_ATTRIBUTE
        raise Failure(status, "A new step's status must be IN PROGRESS.")
    steps = items(attributes, tags.named("ScheduledStepAttributesSequence"))
    if len(steps) > MAX_SCHEDULED_STEPS:
        raise Failure(statuses.INVALID_ATTRIBUTE_VALUE, f"It names more than {MAX_SCHEDULED_STEPS} steps.")
    charset = charsets.of(attributes)
    scheduled = [[charsets.text(step, tag, charset) for tag in _ORDER_TAGS] for step in steps]
    patient = indexing.describe(attributes).patient
    orders = writer.run(lambda: progress.begin(uid, patient, scheduled, association.actor))
    if not orders:
        association.record.note(f"The performed step {uid} names no order of its patient.")
    association.respond(request, statuses.SUCCESS, AffectedSOPInstanceUID=uid)


def update(association: Association, request: Message) -> None:
    """Answer an N-SET, by which an instrument reports that an exam goes on, is completed or was discontinued."""
    state = _state(association.identifier(request)) or State.IN_PROGRESS
    writer.run(lambda: progress.update(request.command.sop_instance_uid, state, association.actor))
    association.respond(request, statuses.SUCCESS)
