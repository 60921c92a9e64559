"""Storage commitment, push model (PS3.4 annex J). The report is a job, and goes on a new association."""

import logging
from collections.abc import Iterator

from django.dispatch import Signal
from pynetdicom import build_role

from dimse_gateway import requestor, scu, sop_classes, statuses
from dimse_gateway.association import Association
from dimse_gateway.channel import Message
from dimse_gateway.commands import Operation
from dimse_gateway.statuses import Failure
from forum.archive.errors import FileLost, StoreAway, Unavailable
from forum.archive.models import Instance
from forum.archive.storage import files, nearline
from forum.db import writer
from forum.imaging import tags, uids
from forum.imaging.builder import Values
from forum.imaging.dataset import ascii_text, items
from forum.jobs import pause, queue
from forum.jobs.models import Job
from forum.nodes.models import NetworkSettings, Node

logger = logging.getLogger(__name__)

REPORT = "commitment report"
REQUEST_ACTION = 1
# The event types of a report.
ALL_COMMITTED = 1
SOME_FAILED = 2
# After this many attempts, files are read again only once the node is seen to be back.
EAGER_ATTEMPTS = 3
_ROWS_AT_ONCE = 500

# Sent in a transaction, with `node` and `report`, when a node reports on a commitment request of ours.
# A receiver returns whether it was waiting for that report.
reported = Signal()

pause.answering_kinds.add(REPORT)

_TRANSACTION_UID = tags.named("TransactionUID")


def request_commitment(association: Association, request: Message) -> None:
    """Answer an N-ACTION that asks us to commit to instances, and queue the job that sends the report."""
    if request.command.action_type != REQUEST_ACTION:
        raise Failure(statuses.NO_SUCH_ACTION, "The only action type is 1.")
    if request.command.sop_instance_uid != sop_classes.STORAGE_COMMITMENT_INSTANCE:
        raise Failure(statuses.NO_SUCH_OBJECT_INSTANCE, "It does not name the well-known SOP instance.")
    information = association.identifier(request)
    transaction_uid = ascii_text(information, _TRANSACTION_UID)
    references = [
        (ascii_text(item, tags.REFERENCED_SOP_CLASS_UID), ascii_text(item, tags.REFERENCED_SOP_INSTANCE_UID))
        for item in items(information, tags.named("ReferencedSOPSequence"))
    ]
    limit = association.settings.max_references
    if len(references) > limit:
        raise Failure(statuses.PROCESSING_FAILURE, f"It names more than {limit:,} instances.")
    all_uids = [transaction_uid, *(uid for reference in references for uid in reference)]
    if not references or not all(map(uids.is_usable, all_uids)):
        raise Failure(statuses.INVALID_ARGUMENT_VALUE, "It needs a Transaction UID and references with both UIDs.")
    if not association.node.is_reachable:
        raise Failure(statuses.PROCESSING_FAILURE, f"The archive has no host and port for {association.node}.")

    noun = "instances" if len(references) > 1 else "instance"
    summary = f"Commitment report to {association.node} on {len(references):,} {noun}"
    payload = {
        "node": association.node.pk,
        "our_title": association.called_title,
        "transaction_uid": transaction_uid,
        "references": references,
    }
    writer.run(lambda: queue.add(REPORT, summary, payload))
    association.respond(request, statuses.SUCCESS, ActionTypeID=REQUEST_ACTION)


@queue.handles(REPORT)
def send_report(job: Job) -> None:
    """Check the files that a node asked us to commit to, and send it the report on a new association.

    The files are checked anew at each attempt, so that a late report is still true.
    """
    node = Node.objects.filter(pk=job.payload["node"]).first()
    if not node:
        raise queue.TryAgain("Its node has been deleted.")
    try:
        if job.attempts > EAGER_ATTEMPTS:
            requestor.connect(node, NetworkSettings.load().connect_timeout).close()
        report = _build_report(job)
        event = SOME_FAILED if report["FailedSOPSequence"] else ALL_COMMITTED
        sop_class = sop_classes.STORAGE_COMMITMENT
        instance_uid = sop_classes.STORAGE_COMMITMENT_INSTANCE
        with scu.to(node, sop_class, job.payload["our_title"], [build_role(sop_class, scp_role=True)]) as call:
            call.ask(Operation.N_EVENT_REPORT, report, AffectedSOPInstanceUID=instance_uid, EventTypeID=event)
    except requestor.CallFailed as error:
        raise queue.TryAgain(str(error)) from None


def take_report(association: Association, request: Message) -> None:
    """Answer the N-EVENT-REPORT with which a node reports on a commitment request of ours, and signal `reported`."""
    report = association.identifier(request)
    answers = writer.run(lambda: reported.send(Node, node=association.node, report=report))
    if not any(was_awaited for _, was_awaited in answers):
        association.record.problem("Its commitment report was ignored: we await none from it in that transaction.")
    association.respond(request, statuses.SUCCESS, EventTypeID=request.command.event_type)


def _build_report(job: Job) -> Values:
    """Return the report's data set, which lists the instances that we commit to and those that failed."""
    listed = [
        {"ReferencedSOPClassUID": sop_class, "ReferencedSOPInstanceUID": uid, "FailureReason": reason}
        for sop_class, uid, reason in _verdicts(job.payload["references"])
    ]
    committed = [item for item in listed if item["FailureReason"] is None]
    return {
        "TransactionUID": job.payload["transaction_uid"],
        "RetrieveAETitle": job.payload["our_title"] if committed else None,
        "ReferencedSOPSequence": committed or None,
        "FailedSOPSequence": [item for item in listed if item["FailureReason"] is not None] or None,
    }


def _verdicts(references: list[list[str]]) -> Iterator[tuple[str, str, int | None]]:
    """Yield each reference's SOP class and instance UID, with its failure reason or None."""
    for start in range(0, len(references), _ROWS_AT_ONCE):
        batch = references[start : start + _ROWS_AT_ONCE]
        stored = Instance.objects.in_bulk([uid for _, uid in batch], field_name="uid")
        for sop_class, uid in batch:
            yield sop_class, uid, _failure_reason(sop_class, stored.get(uid))


def _failure_reason(sop_class: str, instance: Instance | None) -> int | None:
    """Return the status that says why we cannot commit to an instance, or None if we can."""
    if not instance:
        if uids.is_storage_class(sop_class):
            return statuses.NO_SUCH_OBJECT_INSTANCE
        return statuses.SOP_CLASS_NOT_SUPPORTED
    if instance.sop_class_uid != sop_class:
        return statuses.CLASS_INSTANCE_CONFLICT
    if not instance.path:
        # The file is offloaded, and the VNA has committed to it. The requester may delete its own copy on our word,
        # so we do not commit to a file that we know cannot be fetched back.
        is_missing = nearline.unfetchable().filter(pk=instance.pk).exists()
        return statuses.NO_SUCH_OBJECT_INSTANCE if is_missing else None
    try:
        with files.open_intact(instance, from_disk=True):
            return None
    except StoreAway as error:
        raise queue.TryAgain(str(error)) from None
    except Unavailable as error:
        logger.error("Instance %s cannot be committed to. %s", instance.uid, error)
        return statuses.NO_SUCH_OBJECT_INSTANCE if isinstance(error, FileLost) else statuses.PROCESSING_FAILURE
