"""Storage commitment, push model (PS3.4 annex J). The report is a job, and goes on a new association."""

import logging
from collections.abc import Iterator

from pydicom import Dataset, config
from pydicom.dataelem import DataElement
from pynetdicom import build_role

from dimse_gateway import calls, dialing, sop_classes, statuses
from dimse_gateway.association import Association
from dimse_gateway.channel import Message
from dimse_gateway.statuses import Failure
from forum import writer
from forum.archive import files
from forum.archive.errors import FileLost, Unavailable
from forum.archive.models import Instance
from forum.imaging import tags, uids
from forum.imaging.dataset import ascii_text, items
from forum.jobs import queue
from forum.jobs.models import Job
from forum.nodes.models import NetworkSettings, Node

logger = logging.getLogger(__name__)

REPORT = "commitment report"
REQUEST_ACTION = 1
ALL_COMMITTED, SOME_FAILED = 1, 2
# After this many attempts, files are read again only once the node is seen to be back.
EAGER_ATTEMPTS = 3

_TRANSACTION_UID = tags.named("TransactionUID")


def request_commitment(association: Association, request: Message) -> None:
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
    if len(references) > (limit := association.settings.max_references):
        raise Failure(statuses.PROCESSING_FAILURE, f"It names more than {limit:,} instances.")
    named = [transaction_uid, *(uid for reference in references for uid in reference)]
    if not references or not all(map(uids.is_usable, named)):
        raise Failure(statuses.INVALID_ARGUMENT_VALUE, "It needs a Transaction UID and references with both UIDs.")
    if not association.node.is_reachable:
        raise Failure(statuses.PROCESSING_FAILURE, f"The archive has no host and port for {association.node}.")

    summary = f"Commitment report to {association.node} on {len(references):,} instance{'s' * (len(references) > 1)}"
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
    """Judges the files anew at each attempt, so that a late report is still true."""
    if not (node := Node.objects.filter(pk=job.payload["node"]).first()):
        raise queue.TryAgain("Its node has been deleted.")
    try:
        if job.attempts > EAGER_ATTEMPTS:
            dialing.connect(node, NetworkSettings.load().connect_timeout).close()
        report = _report(job)
        event = SOME_FAILED if "FailedSOPSequence" in report else ALL_COMMITTED
        sop_class = sop_classes.STORAGE_COMMITMENT
        with calls.associated(
            node, job.payload["our_title"], sop_class, [build_role(sop_class, scp_role=True)]
        ) as peer:
            answer, _ = peer.send_n_event_report(report, event, sop_class, sop_classes.STORAGE_COMMITMENT_INSTANCE)
        calls.check_answer(node, answer, "report")
    except dialing.CallFailed as error:
        raise queue.TryAgain(str(error)) from None


def _with_uids(uids_by_tag: dict[int, str]) -> Dataset:
    """They go back as they came, valid or not."""
    dataset = Dataset()
    for tag, uid in uids_by_tag.items():
        dataset.add(DataElement(tag, "UI", uid, validation_mode=config.IGNORE))
    return dataset


def _report(job: Job) -> Dataset:
    committed, failed = [], []
    for sop_class, uid, reason in _verdicts(job.payload["references"]):
        item = _with_uids({tags.REFERENCED_SOP_CLASS_UID: sop_class, tags.REFERENCED_SOP_INSTANCE_UID: uid})
        if reason is None:
            committed.append(item)
        else:
            item.FailureReason = reason
            failed.append(item)
    report = _with_uids({_TRANSACTION_UID: job.payload["transaction_uid"]})
    if committed:
        report.RetrieveAETitle = job.payload["our_title"]
        report.ReferencedSOPSequence = committed
    if failed:
        report.FailedSOPSequence = failed
    return report


def _verdicts(references: list[list[str]]) -> Iterator[tuple[str, str, int | None]]:
    for start in range(0, len(references), 500):
        batch = references[start : start + 500]
        stored = Instance.objects.in_bulk([uid for _, uid in batch], field_name="uid")
        yield from ((sop_class, uid, _failure_reason(sop_class, stored.get(uid))) for sop_class, uid in batch)


def _failure_reason(sop_class: str, instance: Instance | None) -> int | None:
    if not instance:
        return (
            statuses.NO_SUCH_OBJECT_INSTANCE if uids.is_storage_class(sop_class) else statuses.SOP_CLASS_NOT_SUPPORTED
        )
    if instance.sop_class_uid != sop_class:
        return statuses.CLASS_INSTANCE_CONFLICT
    if not instance.path:
        return None  # The VNA has committed to it.
    try:
        with files.open_intact(instance, from_disk=True):
            return None
    except Unavailable as error:
        logger.error("Instance %s cannot be committed to. %s", instance.uid, error)
        return statuses.NO_SUCH_OBJECT_INSTANCE if isinstance(error, FileLost) else statuses.PROCESSING_FAILURE
