"""C-MOVE and C-GET (PS3.4 C.4.2 and C.4.3)."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

from django.db.models import Exists, F, OuterRef, Q, TextField, Value
from django.db.models.functions import Concat

from dimse_gateway import sop_classes, statuses, storage_scu
from dimse_gateway.association import Association
from dimse_gateway.channel import Message
from dimse_gateway.commands import Command, Operation
from dimse_gateway.requestor import CallFailed, Proposal
from dimse_gateway.statuses import Failure
from dimse_gateway.storage_scu import Sender
from forum.access import audit
from forum.access.models import Action
from forum.archive import identity, outgoing
from forum.archive.attributes import Level
from forum.archive.errors import InvalidValue, Unavailable
from forum.archive.indexing import Fields
from forum.archive.models import FormerIdentity, Instance, Patient, Study
from forum.archive.querying import conditions, matching
from forum.db import pool, writer
from forum.imaging import charsets, encoder, return_keys, tags, uids
from forum.imaging.dataset import DataSet
from forum.nodes.models import Node

# Rows are read shortly before they are sent, so that a long retrieval sees corrections.
ROWS_AT_ONCE = 100
# Progress reports that follow each other faster than this go out together.
REPORT_SECONDS = 0.1
# The list of failed UIDs has a 16-bit length in explicit VR.
MAX_FAILED_LIST = 0xFFFE

# These may single out one of two people who share an ID.
_TRAITS = {
    "name": tags.named("PatientName"),
    "birth_date": tags.named("PatientBirthDate"),
    "sex": tags.named("PatientSex"),
}
# The lowest key that has a value decides what is retrieved, whatever level is stated.
_UNIQUE_KEYS = {
    tags.SOP_INSTANCE_UID: "uid",
    tags.SERIES_INSTANCE_UID: "series__uid",
    tags.STUDY_INSTANCE_UID: "series__study__uid",
}


class Wanted(NamedTuple):
    key: int
    uid: str
    sop_class_uid: str
    syntax: str
    patient_key: int
    study_uid: str


class Progress:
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
        self.remaining -= len(failed)
        self._failed += failed
        self._last_problem = reason
        subject = failed[0] if len(failed) == 1 else f"{len(failed):,} instances"
        self._association.record.problem(f"{self._request.command.name} could not send {subject}. {reason}")

    def answered(self, uid: str, response: Command) -> None:
        status = response.status or 0
        warning = statuses.is_warning(status)
        self._arrived += warning or not status
        # For C-MOVE, instruments expect anything but Success to count as failed.
        if status and not (warning and self._request.command.field == Operation.C_GET):
            self.fail([uid], f"The receiver answered with status {status:04X}.")
            if response.error_comment:
                self._association.record.note(f"It said: {response.error_comment}")
            return
        self.remaining -= 1
        self._warned += warning
        self._completed += not warning

    def goes_on(self) -> bool:
        """Reports the counts so far, and looks for a cancel."""
        if self._association.is_cancelled(self._request):
            return False
        if self.remaining and (self._arrived or self._failed):
            self._respond(statuses.PENDING)
        return True

    def finish(self) -> None:
        if self.remaining:
            status = statuses.CANCEL
        elif not self._failed and not self._warned:
            status = statuses.SUCCESS
        else:
            status = statuses.SOME_SUB_OPERATIONS_FAILED if self._arrived else statuses.ALL_SUB_OPERATIONS_FAILED
        data = None
        if status != statuses.SUCCESS:
            listed = "\\".join(self._failed)
            if len(listed) > MAX_FAILED_LIST:
                listed = listed[:MAX_FAILED_LIST].rpartition("\\")[0]
            failed: DataSet = {tags.named("FailedSOPInstanceUIDList"): ("UI", listed.encode())}
            data = encoder.encode(failed, self._request.context.syntax)
        self._respond(status, data, self._last_problem)

    def _respond(self, status: int, data: bytes | None = None, comment: str = "") -> None:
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
            self._unsent, self._next_report_at = [], time.monotonic() + REPORT_SECONDS


def get(association: Association, request: Message) -> None:
    wanted, progress = _begin(association, request, association.node.ae_title)
    sender = Sender(association.channel, association.node.wants_latin1, lambda: association.await_response(request))
    if progress.goes_on():
        _send(sender, wanted, progress)
    progress.finish()


def move(association: Association, request: Message) -> None:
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
    origin: dict[str, int | str] = {
        "MoveOriginatorApplicationEntityTitle": association.node.ae_title,
        "MoveOriginatorMessageID": request.command.message_id,
    }
    before = progress.remaining
    try:
        with storage_scu.sender_to(destination, association.called_title, proposals, association.settings) as sender:
            _send(sender, share, progress, **origin)
    except CallFailed as error:
        progress.fail([item.uid for item in share[before - progress.remaining :]], str(error))


def _send(sender: Sender, wanted: list[Wanted], progress: Progress, **fields: int | str) -> None:
    with closing(sender.send_all(_instances(wanted), **fields)) as results:
        for item, result in results:
            if isinstance(result, Unavailable):
                progress.fail([item.uid], str(result))
            else:
                progress.answered(item.uid, result)
            if not progress.goes_on():
                return


def _instances(wanted: list[Wanted]) -> Iterator[tuple[Wanted, Instance | None]]:
    for start in range(0, len(wanted), ROWS_AT_ONCE):
        batch = wanted[start : start + ROWS_AT_ONCE]
        with pool.reading():
            instances = outgoing.with_owners(Instance.objects.all()).in_bulk([item.key for item in batch])
        yield from ((item, instances.get(item.key)) for item in batch)


def _begin(association: Association, request: Message, receiver: str) -> tuple[list[Wanted], Progress]:
    keys = association.identifier(request)
    service = sop_classes.service_of(request.context.abstract_syntax)
    assert service
    with pool.reading():
        instances = Instance.objects.filter(_condition(keys, by_patient=Level.PATIENT in service.levels))
        rows = instances.order_by("series", "pk").values_list(
            "pk", "uid", "sop_class_uid", "syntax", "series__study__patient", "series__study__uid"
        )
        wanted = [Wanted(*row) for row in rows]
    if not wanted:
        association.record.note(f"{request.command.name} matched nothing: {', '.join(return_keys.describe_keys(keys))}")
        raise Failure(statuses.NO_SUCH_OBJECT_INSTANCE, "Nothing in the archive matches.")

    def record() -> None:
        for (patient_key, uid), count in Counter((item.patient_key, item.study_uid) for item in wanted).items():
            detail = f"{request.command.name} to {receiver}: {count:,} of study {uid}"
            audit.record(association.actor, Action.SENT, [patient_key], detail)

    writer.run(record)
    listed = matching.key_text(keys, tags.SOP_INSTANCE_UID, charsets.of(keys)).split("\\")
    missing = sorted(set(filter(uids.is_usable, map(str.strip, listed))) - {item.uid for item in wanted})
    progress = Progress(association, request, len(wanted) + len(missing))
    if missing:
        progress.fail(missing, "The archive has no such instance.")
    return wanted, progress


def _condition(keys: DataSet, by_patient: bool) -> Q:
    charset = charsets.of(keys)
    patient_id = matching.key_text(keys, tags.PATIENT_ID, charset)
    issuer = matching.key_text(keys, tags.ISSUER_OF_PATIENT_ID, charset)
    for tag, field in _UNIQUE_KEYS.items():
        if listed := matching.key_text(keys, tag, charset):
            try:
                condition = conditions.uid(field, listed)
            except InvalidValue as error:
                raise Failure(statuses.IDENTIFIER_DOES_NOT_MATCH, f"{tags.describe(tag)}: {error}.") from None
            # An instrument may ask for its patient's study by a UID that is somebody else's here.
            condition &= _same_person(matching.key_text(keys, tags.STUDY_INSTANCE_UID, charset), field)
            return condition & _has_or_had_id(patient_id, issuer)
    if not by_patient or not patient_id:
        raise Failure(statuses.IDENTIFIER_DOES_NOT_MATCH, "The request has no unique key with a value.")
    stated = {field: matching.key_text(keys, tag, charset) for field, tag in _TRAITS.items()}
    stated |= {"patient_id": patient_id, "issuer": issuer}
    # A retired ID leads to its record only with the name and birth date that went with it.
    patient = identity.named_by(stated)
    if not patient or _is_someone_else(patient, stated):
        return Q(pk__in=[])
    return Q(series__study__patient=patient)


def _is_someone_else(patient: Patient, stated: Fields) -> bool:
    """Return whether both the name and the birth date in a request are another person's."""
    is_different = {"name", "birth_date"} <= set(identity.compare(patient, stated).differences)
    return is_different and not identity.is_or_was(patient, stated)


def _has_or_had_id(patient_id: str, issuer: str) -> Q:
    """Match the instances of a patient who has this ID, or had it. An instrument keeps the ID of its exam."""

    def has_id(prefix: str) -> Q:
        condition = conditions.text(f"{prefix}patient_id", patient_id) if patient_id else Q()
        return condition & Q(**{f"{prefix}issuer__in": [issuer, ""]}) if issuer else condition

    if not patient_id and not issuer:
        return Q()
    # An identity that may be another person's leads only to the studies that it lists.
    leads_there = Q(study_uids=None)
    for field in ("series__study__uid", "series__study__received_uid"):
        leads_there |= Q(listed__contains=_between_backslashes(OuterRef(field))) & ~Q(study_uids="")
    formers = FormerIdentity.objects.alias(listed=_between_backslashes(F("study_uids")))
    had_id = formers.filter(has_id(""), leads_there, holder=OuterRef("series__study__patient"))
    return has_id("series__study__patient__") | Q(Exists(had_id))


def _between_backslashes(text: F) -> Concat:
    return Concat(Value("\\"), text, Value("\\"), output_field=TextField())


def _same_person(study_uid: str, deciding_field: str) -> Q:
    """A Study UID beside a lower key decides nothing, but must not be another patient's."""
    named = Study.objects.filter(Q(uid=study_uid) | Q(received_uid=study_uid))
    if deciding_field == _UNIQUE_KEYS[tags.STUDY_INSTANCE_UID] or not study_uid or not named.exists():
        return Q()
    return Q(series__study__patient__in=named.values("patient"))
