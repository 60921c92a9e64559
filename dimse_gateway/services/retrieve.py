"""C-MOVE and C-GET (PS3.4 C.4.2 and C.4.3)."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

from dimse_gateway import sop_classes, statuses, storage_scu
from dimse_gateway.association import Association
from dimse_gateway.channel import Message
from dimse_gateway.commands import Command, Operation
from dimse_gateway.requestor import CallFailed, Proposal
from dimse_gateway.services import retrieve_matching
from dimse_gateway.statuses import Failure
from dimse_gateway.storage_scu import Sender
from forum.access import audit
from forum.access.models import Action
from forum.archive import outgoing
from forum.archive.attributes import Level
from forum.archive.errors import Unavailable
from forum.archive.models import Instance
from forum.archive.querying import matching
from forum.db import pool, writer
from forum.db.keys import PrimaryKey
from forum.imaging import charsets, encoder, return_keys, tags, uids
from forum.imaging.dataset import DataSet
from forum.nodes.models import Node

# Rows are read shortly before they are sent, so that a long retrieval sees corrections.
ROWS_AT_ONCE = 100
# Progress reports that follow each other faster than this go out together.
REPORT_SECONDS = 0.1
# The list of failed UIDs has a 16-bit length in explicit VR.
MAX_FAILED_LIST = 0xFFFE


class Wanted(NamedTuple):
    """An instance that a retrieval is to send."""

    key: PrimaryKey
    uid: str
    sop_class_uid: str
    syntax: str
    patient_key: PrimaryKey
    study_uid: str


class Progress:
    """Counts the sub-operations of one C-MOVE or C-GET, and reports the counts to the caller."""

    def __init__(self, association: Association, request: Message, total: int) -> None:
        self.remaining = total
        self._association = association
        self._request = request
        self._completed = self._warned = self._arrived = 0
        self._failed: list[str] = []
        self._last_problem = ""
        self._unsent: list[bytes] = []
        self._next_report_at = 0.0

    def fail(self, failed: Sequence[str], reason: str) -> None:
        """Count the instances with these UIDs as failed, and log the reason."""
        self.remaining -= len(failed)
        self._failed += failed
        self._last_problem = reason
        subject = failed[0] if len(failed) == 1 else f"{len(failed):,} instances"
        self._association.record.problem(f"{self._request.command.name} could not send {subject}. {reason}")

    def answered(self, uid: str, response: Command) -> None:
        """Count an instance as completed, warned of or failed, by the receiver's response to its C-STORE."""
        status = response.status or statuses.SUCCESS
        is_warning = statuses.is_warning(status)
        if status == statuses.SUCCESS or is_warning:
            self._arrived += 1
        if status == statuses.SUCCESS:
            self.remaining -= 1
            self._completed += 1
        elif is_warning and self._request.command.field == Operation.C_GET:
            self.remaining -= 1
            self._warned += 1
        else:
            # For C-MOVE, instruments expect anything but Success to count as failed.
            self.fail([uid], f"The receiver answered with status {status:04X}.")
            if response.error_comment:
                self._association.record.note(f"It said: {response.error_comment}")

    def goes_on(self) -> bool:
        """Return False if the caller has cancelled. Otherwise report the counts so far, and return True."""
        if self._association.is_cancelled(self._request):
            return False
        if self.remaining and (self._arrived or self._failed):
            self._respond(statuses.PENDING)
        return True

    def finish(self) -> None:
        """Send the final response. Unless it is Success, it lists the instances that failed."""
        if self.remaining:
            status = statuses.CANCEL
        elif not self._failed and not self._warned:
            status = statuses.SUCCESS
        elif self._arrived:
            status = statuses.SOME_SUB_OPERATIONS_FAILED
        else:
            status = statuses.ALL_SUB_OPERATIONS_FAILED
        data = None if status == statuses.SUCCESS else self._failed_list()
        self._respond(status, data, self._last_problem)

    def _failed_list(self) -> bytes:
        """Encode a data set with as many of the failed UIDs as fit in one element."""
        listed = "\\".join(self._failed)
        if len(listed) > MAX_FAILED_LIST:
            listed = listed[:MAX_FAILED_LIST].rpartition("\\")[0]
        failed: DataSet = {tags.named("FailedSOPInstanceUIDList"): ("UI", listed.encode())}
        return encoder.encode(failed, self._request.context.syntax)

    def _respond(self, status: int, data: bytes | None = None, comment: str = "") -> None:
        """Send a response with the counts. A pending one may be held back, to go out together with a later one."""
        response = self._association.response(
            self._request,
            status,
            data,
            comment,
            NumberOfRemainingSuboperations=self.remaining or None,
            NumberOfCompletedSuboperations=self._completed,
            NumberOfFailedSuboperations=len(self._failed),
            NumberOfWarningSuboperations=self._warned,
        )
        self._unsent.append(response)
        if status != statuses.PENDING or time.monotonic() >= self._next_report_at:
            self._association.channel.transport.send(b"".join(self._unsent))
            self._unsent = []
            self._next_report_at = time.monotonic() + REPORT_SECONDS


def get(association: Association, request: Message) -> None:
    """Answer a C-GET by sending the matching instances back on the same association."""
    wanted, progress = _begin(association, request, association.node.ae_title)
    sender = Sender(association.channel, association.node.wants_latin1, lambda: association.await_response(request))
    if progress.goes_on():
        _send(sender, wanted, progress)
    progress.finish()


def move(association: Association, request: Message) -> None:
    """Answer a C-MOVE by sending the matching instances to the destination node, on associations of our own."""
    title = request.command.move_destination
    with pool.reading():
        destination = Node.objects.filter(ae_title=title).first()
    if not destination or not destination.is_reachable:
        problem = "is switched off or has no port" if destination else "is not registered"
        raise Failure(statuses.MOVE_DESTINATION_UNKNOWN, f"The destination {title} {problem}.")
    wanted, progress = _begin(association, request, title)
    for proposals, share in storage_scu.plan((item, item.sop_class_uid, item.syntax) for item in wanted):
        if not association.is_cancelled(request):
            _move_share(association, request, destination, proposals, share, progress)
    progress.finish()


def _move_share(
    association: Association,
    request: Message,
    destination: Node,
    proposals: list[Proposal],
    share: list[Wanted],
    progress: Progress,
) -> None:
    """Send the share of a C-MOVE that fits one association. If that fails, count the rest of the share as failed."""
    origin: dict[str, int | str] = {
        "MoveOriginatorApplicationEntityTitle": association.node.ae_title,
        "MoveOriginatorMessageID": request.command.message_id,
    }
    remaining_before = progress.remaining
    try:
        with storage_scu.sender_to(destination, association.called_title, proposals, association.settings) as sender:
            _send(sender, share, progress, **origin)
    except CallFailed as error:
        already_counted = remaining_before - progress.remaining
        progress.fail([item.uid for item in share[already_counted:]], str(error))


def _send(sender: Sender, wanted: list[Wanted], progress: Progress, **fields: int | str) -> None:
    """Send the instances and count each result, until all are done or the caller cancels."""
    with closing(sender.send_all(_with_instances(wanted), **fields)) as results:
        for item, result in results:
            if isinstance(result, Unavailable):
                progress.fail([item.uid], str(result))
            else:
                progress.answered(item.uid, result)
            if not progress.goes_on():
                return


def _with_instances(wanted: list[Wanted]) -> Iterator[tuple[Wanted, Instance | None]]:
    """Yield each wanted item with its instance as it is now, or with None if that has been deleted."""
    for start in range(0, len(wanted), ROWS_AT_ONCE):
        batch = wanted[start : start + ROWS_AT_ONCE]
        with pool.reading():
            instances = outgoing.with_owners(Instance.objects.all()).in_bulk([item.key for item in batch])
        for item in batch:
            yield item, instances.get(item.key)


def _begin(association: Association, request: Message, receiver: str) -> tuple[list[Wanted], Progress]:
    """Find and audit the instances that a request names, and start its progress.

    Raise `Failure` if there are none. An instance that the request lists and we do not find counts as failed from the
    start.
    """
    keys = association.identifier(request)
    service = sop_classes.service_of(request.context.abstract_syntax)
    assert service
    with pool.reading():
        condition = retrieve_matching.condition_for(keys, by_patient=Level.PATIENT in service.levels)
        instances = Instance.objects.filter(condition)
        rows = instances.order_by("series", "pk").values_list(
            "pk", "uid", "sop_class_uid", "syntax", "series__study__patient", "series__study__uid"
        )
        wanted = [Wanted(*row) for row in rows]
    if not wanted:
        association.record.note(f"{request.command.name} matched nothing: {', '.join(return_keys.describe_keys(keys))}")
        raise Failure(statuses.NO_SUCH_OBJECT_INSTANCE, "Nothing in the archive matches.")

    def audit_each_study() -> None:
        counts = Counter((item.patient_key, item.study_uid) for item in wanted)
        for (patient_key, study_uid), count in counts.items():
            detail = f"{request.command.name} to {receiver}: {count:,} of study {study_uid}"
            audit.record(association.actor, Action.SENT, [patient_key], detail)

    writer.run(audit_each_study)
    listed = matching.key_text(keys, tags.SOP_INSTANCE_UID, charsets.of(keys)).split("\\")
    asked_uids = set(filter(uids.is_usable, map(str.strip, listed)))
    missing = sorted(asked_uids - {item.uid for item in wanted})
    progress = Progress(association, request, len(wanted) + len(missing))
    if missing:
        progress.fail(missing, "The archive has no such instance.")
    return wanted, progress
